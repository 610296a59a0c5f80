"""Small simulated files for tests."""

from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from gpukit import datasets

TRANSFORM, UTM = Affine(30, 0, 500_000, 0, -30, 5_000_000), CRS.from_epsg(32632)
PAIR = datasets.scene_pair(shape=(96, 80))
CUBE = datasets.landscape_cube(shape=(12, 10), dates=30)


def write_raster(path, values, *, names=None, tags=None, scale=None, **profile):
    values = values[None] if values.ndim == 2 else values
    count, height, width = values.shape
    profile = {"transform": TRANSFORM, "crs": UTM} | profile
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=values.dtype, **profile
    ) as file:
        file.write(values)
        file.update_tags(**tags or {})
        if names:
            file.descriptions = names
        if scale:
            file.scales, file.offsets = [scale[0]] * count, [scale[1]] * count
    return Path(path)


def read_raster(path):
    """Physical values, with NaN for nodata."""
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        return values * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))


def labelled_cube(cube=CUBE):
    _, height, width = cube.values.shape
    coords = {
        "time": cube.time.astype("datetime64[ns]"),
        "y": TRANSFORM.f - 30 * (np.arange(height) + 0.5),
        "x": TRANSFORM.c + 30 * (np.arange(width) + 0.5),
        "spatial_ref": ((), 0, {"crs_wkt": UTM.to_wkt()}),
    }
    attrs = {"units": "m", "grid_mapping": "spatial_ref"}
    return xr.DataArray(cube.values.copy(), coords, ("time", "y", "x"), "ndvi", attrs)


def write_cube(path, cube=None, **options):
    (labelled_cube() if cube is None else cube).to_netcdf(path, engine="netcdf4", **options)
    return Path(path)
