"""Map a simulated field from 400 noisy sites, by kriging and by a spline."""

import numpy as np

from gpukit import spatial

rng = np.random.default_rng(0)
sites = rng.uniform(0, 1000, (400, 2))
grid = np.stack(np.meshgrid(*[np.linspace(0, 1000, 80)] * 2), axis=-1).reshape(-1, 2)

# A sum of random waves is nearly a Gaussian field; these give it a Matérn covariance.
waves = rng.normal(size=(2, 300)) / np.sqrt(rng.chisquare(3, 300)) / 60
phases = rng.uniform(0, 2 * np.pi, 300)
signal, truth = (np.cos(xy @ waves + phases).sum(axis=1) / np.sqrt(150) for xy in (sites, grid))
values = signal + rng.normal(0, 0.3, 400)

empirical = spatial.variogram(values, sites)
model = spatial.fit_variogram(empirical, model="matern")
print(model, spatial.leave_one_out(values, sites, model=model).summary(), sep="\n")

kriged = spatial.krige(values, sites, grid, model=model, neighbours=32, smooth=True)
spline = spatial.thin_plate_spline(values, sites)
for name, found in (("kriging", kriged.mean), ("spline", spline.predict(grid))):
    print(f"{name}: root mean squared error {np.sqrt(np.mean((found - truth) ** 2)):.3f}")
low, high = kriged.conf_int().T
print(f"the 95% intervals hold the truth in {np.mean((low < truth) & (truth < high)):.0%} of cells")

empirical.plot(model).savefig("variogram.png")
kriged.plot().savefig("kriging.png")
spline.plot().savefig("spline.png")
