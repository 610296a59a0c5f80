"""Map the trend of a simulated vegetation index, with xarray."""

import xarray as xr

import gpukit

truth = gpukit.datasets.landscape_cube()
cube = xr.DataArray(truth.values, {"time": truth.time}, ("time", "y", "x"), name="ndvi")

fit = cube.gpukit.trend(harmonics=1)
print(fit.summary())
declining = (fit.slope < 0) & (fit.pvalue < 0.001)
print(f"\n{declining.values[truth.cleared].mean():.0%} of the cleared pixels show a decline")

fit.to_xarray().to_netcdf("trend.nc")
fit.plot().savefig("trend.png")
fit.plot((10, 20)).savefig("pixel.png")
