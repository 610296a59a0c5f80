"""Time and place in the CF conventions, as NetCDF and Zarr files state them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from gpukit._files.grid import Grid
from gpukit._files.scene import open_raster


def find_time(dataset: xr.Dataset, path: Path) -> tuple[str, np.ndarray]:
    """The time dimension of a dataset opened without decoding, and its dates or numbers."""
    units = {str(d): str(dataset[d].attrs.get("units", "")) for d in dataset.dims if d in dataset}
    dated = [dim for dim, text in units.items() if re.search(" (since|as) ", text)]
    named = [dim for dim in units if dim.lower() in ("time", "t", "year", "date")]
    if not dated + named:
        dims = ", ".join(map(str, dataset.dims))
        raise ValueError(f"{path} has no time coordinate; its dimensions are {dims}")
    dim = (dated + named)[0]
    try:
        return dim, _decoded(dataset[dim].variable, units[dim])
    except (ValueError, OverflowError):
        raise ValueError(f"{path}: cannot read {dim} as dates in {units[dim]!r}") from None


def _decoded(time: xr.Variable, units: str) -> np.ndarray:
    values = time.values
    if units.startswith("day as %Y%m%d"):  # CDO's absolute time
        return pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d").to_numpy()
    if match := re.match(r"(month|year)s? since (\d+)-(\d+)", units):
        months = values * (12 if match[1] == "year" else 1) + int(match[3]) - 1
        whole = np.floor(months).astype(int)
        first = np.datetime64(f"{int(match[2]):04}-01") + whole.astype("timedelta64[M]")
        return first + ((months - whole) * 30).astype("timedelta64[D]")
    return xr.decode_cf(
        xr.Dataset({"time": ("step", values, time.attrs)}), decode_timedelta=False
    ).time.values


def grid_mapping(dataset: xr.Dataset, array: xr.DataArray) -> dict[str, Any]:
    name = (array.encoding | array.attrs).get("grid_mapping", "spatial_ref")
    return dict(dataset[name].attrs) if name in dataset else {}


def find_grid(dataset: xr.Dataset, array: xr.DataArray, dims: tuple[str, ...], path: Path) -> Grid:
    height, width = (array.sizes[dim] for dim in dims[1:])
    mapping = grid_mapping(dataset, array)
    attrs = dataset.attrs | array.attrs | mapping
    crs, pixel = _crs(attrs), None
    if crs is None and "grid_mapping_name" in mapping:
        crs, pixel = _as_gdal_reads_it(path, str(array.name))
    if crs is None and dims[2].lower() in ("lon", "longitude"):
        crs = CRS.from_epsg(4326)
    stored = "GeoTransform" in attrs and Affine.from_gdal(
        *map(float, attrs["GeoTransform"].split())
    )
    if not all(dim in dataset.coords and dataset[dim].dtype.kind in "iuf" for dim in dims[1:]):
        return Grid(height, width, stored or None, crs)

    axes = []
    for dim, fallback in zip(dims[1:], (stored.e, stored.a) if stored else (-1, 1), strict=True):
        centres = dataset[dim].values.astype(float)
        step = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else fallback
        if not np.abs(centres - centres[0] - step * np.arange(centres.size)).max() < abs(step) / 20:
            return Grid(height, width, None, crs)
        axes.append((step, centres[0] - step / 2))
    (dy, y0), (dx, x0) = axes
    # Coordinates may be in kilometres where the CRS is in metres.
    unit = 1000 if pixel and round(abs(pixel / dx)) == 1000 else 1
    return Grid(height, width, Affine.scale(unit) @ Affine(dx, 0, x0, 0, dy, y0), crs)


def _as_gdal_reads_it(path: Path, name: str) -> tuple[CRS | None, float | None]:
    """The CRS that GDAL builds from CF's parameters, and the pixel width in its units."""
    try:
        with open_raster(f'netcdf:"{path}":{name}') as dataset:
            return dataset.crs or None, dataset.transform.a
    except ValueError:
        return None, None


def _crs(attrs: dict[Any, Any]) -> CRS | None:
    for key in ("crs_wkt", "spatial_ref", "crs", "proj4", "proj4string", "epsg_code", "epsg"):
        try:
            return CRS.from_user_input(np.asarray(attrs[key]).item())
        except (KeyError, ValueError):
            continue
    return CRS.from_epsg(4326) if attrs.get("grid_mapping_name") == "latitude_longitude" else None
