"""Corn and soybeans in 12 Iowa counties, from 37 surveyed segments and Landsat pixel counts.

The data are those of Battese, Harter and Fuller (1988). Name the two CSV files, or set GPUKIT_DATA:

    python examples/iowa_crops.py bhf_segments.csv bhf_counties.csv
"""

import os
import sys
from pathlib import Path

import pandas as pd

from gpukit.smallarea import adaptive_fence, estimate_areas, fit_nested_error, select_by_bic

if len(sys.argv) == 3:
    paths = sys.argv[1:]
elif "GPUKIT_DATA" in os.environ:
    tables = Path(os.environ["GPUKIT_DATA"], "tables")
    paths = [tables / "bhf_segments.csv", tables / "bhf_counties.csv"]
else:
    sys.exit(__doc__)

segments = pd.read_csv(paths[0]).rename(columns={"CornPix": "corn", "SoyBeansPix": "soy"})
counties = pd.read_csv(paths[1]).rename(
    columns={"MeanCornPixPerSeg": "corn", "MeanSoyBeansPixPerSeg": "soy"}
)
segments["CountyName"] = segments["County"].map(counties.set_index("CountyIndex")["CountyName"])
sizes = counties.set_index("CountyName")["PopnSegments"]

print("1. Which pixel counts predict the surveyed hectares?\n")
for crop in ("CornHec", "SoyBeansHec"):
    formula = f"{crop} ~ corn + soy + I(corn**2) + I(soy**2) + corn:soy"
    options = {"data": segments, "groups": "CountyName"}
    print(f"{crop}: {select_by_bic(formula, **options).summary()}\n")
    for criterion, extra in (("dimension", {}), ("mspe", {"sizes": sizes})):
        fence = adaptive_fence(formula, criterion=criterion, **options, **extra)
        print(f"{fence.method}: {' + '.join(fence.selected_terms)}, p* = {fence.p_star:.2f}")
        fence.plot().savefig(f"{crop}-fence-{criterion}.png")
    print()

print("2. Hectares per segment in each county\n")
print("The county table has no means of squares, so the model is linear in both counts. One")
print("segment in Hardin repeats its neighbour's corn hectares, and is left out.\n")
clean = segments.drop(index=32)
for crop in ("CornHec", "SoyBeansHec"):
    fit = fit_nested_error(f"{crop} ~ corn + soy", data=clean, groups="CountyName")
    estimates = estimate_areas(fit, counties, sizes="PopnSegments")
    print(f"{crop}: {fit.summary()}\n\n{estimates.summary()}\n")
    estimates.plot().savefig(f"{crop}.png")

    direct = estimate_areas(fit, counties, sizes="PopnSegments", predictor="survey-regression")
    gain = 1 - estimates.se / direct.se
    print(
        f"Borrowing from other counties cuts the error by {gain[estimates.count == 1].mean():.0%} "
        f"with one segment, and by {gain[estimates.count == 5].mean():.0%} with five.\n"
    )
