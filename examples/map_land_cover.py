"""Map a simulated woodland from 400 ground sites, and follow its clearing over twelve years."""

import numpy as np
import xarray as xr

from gpukit import datasets, landcover

truth = datasets.woodland_series()
coords = {"time": truth.time, "band": ["blue", "green", "red", "nir", "swir1", "swir2"]}
images = xr.DataArray(truth.images, coords, ("time", "band", "y", "x"))

rows, columns = np.random.default_rng(0).integers(128, size=(2, 400))
sites = dict(zip(coords["band"], truth.images[0][:, rows, columns], strict=True))
sites["cover"] = truth.cover[0, rows, columns]
formula = "cover ~ red + nir + swir1 + swir2"

cover = landcover.fit_cover(formula, data=sites, method="two-stage")
print(cover.summary())
cover.plot().savefig("cover.png")

classes = landcover.fit_sequential_logit(formula, data=sites, breaks=(20, 1))
classes.plot().savefig("classes.png")
each_year = classes.predict_image(images)
smoothed = landcover.smooth_classes(each_year, prior=classes.predict().mean(axis=0))
smoothed.plot().savefig("smoothed.png")
smoothed.plot(np.argwhere(truth.cleared)[200]).savefig("pixel.png")

seen = each_year.notnull().all("class").values
for name, label in (
    ("alone", each_year.values.argmax(axis=1)),
    ("smoothed", smoothed.label.values),
):
    print(f"Each year {name}: {np.mean((label != truth.label)[seen]):.1%} in the wrong class")

# With no sites and no calibration, the first year's map is enough to map the last year.
update = landcover.update_map(each_year[0].sel({"class": "woody"}), 0.8 * images[-1] + 15)
print(update.summary())
update.plot().savefig("update.png")
