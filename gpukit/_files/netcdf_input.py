"""Cubes in NetCDF files and Zarr stores."""

import os
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpukit._calibration.fill import detect_fill
from gpukit._files import quality
from gpukit._files.cf import find_grid, find_time, grid_mapping
from gpukit._files.cubes import Coordinate, Cube, Variable, leave_out
from gpukit._files.grid import Grid, Window

_NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
_X_NAMES = ("x", "lon", "longitude", "easting", "col", "column", "rlon")
_PROBE_VALUES, _MAX_COORDINATE = 2_000_000, 20_000_000
_NETCDF_LOCK = threading.Lock()  # a Dask worker has threads, and the NetCDF library allows none


def is_cube_file(path: Path) -> bool:
    return _is_zarr(path) or path.suffix.lower() in _NETCDF_SUFFIXES


def _is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if _is_zarr(path):
        if not find_spec("zarr"):
            raise ValueError(f"reading {path} needs Zarr; run `pip install zarr`")
        options = {"engine": "zarr", "consolidated": False}
    try:
        with (
            nullcontext() if _is_zarr(path) else _NETCDF_LOCK,
            xr.open_dataset(
                path, cache=False, decode_times=False, decode_timedelta=False, **options
            ) as dataset,
        ):
            yield dataset
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {path}: it is truncated or damaged ({reason})") from None


@dataclass(frozen=True)
class MaskRule:
    variable: str
    clear: tuple[float, ...] | None  # by default the rule of its name, or else 0

    def masked(self, values: np.ndarray) -> np.ndarray:
        if self.clear is None and self.variable.lower() in quality.RULES:
            unknown = np.isnan(values)
            fill, obscured = quality.decode(self.variable.lower(), np.nan_to_num(values))
            return fill | obscured | unknown
        return ~np.isin(values, self.clear or (0,))


@dataclass(frozen=True)
class ArrayReader:
    path: Path
    name: str
    dims: tuple[str, ...]  # time, y, x
    width: str
    mask: MaskRule | None = None
    fill: float | None = None

    def read(self, dates: np.ndarray, window: Window) -> tuple[np.ndarray, Counter[str]]:
        steps = np.diff(dates)
        times = slice(dates[0], dates[-1] + 1) if (steps == 1).all() else dates
        where = dict(zip(self.dims, (times, *window), strict=True))
        with _opened(self.path) as dataset:
            array = dataset[self.name]
            values = np.require(self._part(array, where), self.width, "W")
            for outside in _invalid(array, values):
                values[outside] = np.nan
            if self.fill is not None:
                step = array.encoding.get("scale_factor", 0)
                decoded = self.fill * step + array.encoding.get("add_offset", 0)
                values[(values == self.fill) | (np.abs(values - decoded) < abs(step) / 2)] = np.nan
            masked = None
            if self.mask:
                masked = self.mask.masked(self._part(dataset[self.mask.variable], where))
        return leave_out(values, masked)

    def _part(self, array: xr.DataArray, where: dict[str, Any]) -> np.ndarray:
        # Loaded before it is transposed: a lazy transpose reads element by element.
        part = array.variable.isel({dim: where.get(dim, 0) for dim in map(str, array.dims)}).load()
        return part.set_dims(self.dims).values


def open_cube(
    path: Path,
    *,
    variables: Sequence[str],
    mask: str | None,
    clear: tuple[float, ...] | None,
    nodata: float | str | None,
) -> Cube:
    """By default every variable over time and space, masked by a known quality variable."""
    _check_classic_length(path)
    with _opened(path) as dataset:
        time, times = find_time(dataset, path)
        layouts = {str(k): _layout(v, time) for k, v in dataset.data_vars.items()}
        cubes = [name for name, layout in layouts.items() if layout]
        notes = []
        if mask is None and (known := [n for n in cubes if n.lower() in quality.RULES]):
            mask = known[0]
            notes.append(f"masked by {mask} (see --mask-variable)")
        mask = None if mask == "none" else mask
        if clear is not None and mask is None:
            raise ValueError("--clear needs a --mask-variable")
        names = list(variables) or [
            n for n in cubes if n != mask and n.lower() not in quality.RULES
        ]
        if not names:
            raise ValueError(
                f"{path} has no variable of numbers over {time} and two more dimensions"
            )
        for name in names:
            if name not in cubes:
                raise ValueError(
                    f"{path} has no (time, y, x) variable {name!r}; it has {', '.join(cubes)}"
                )
            if layouts[name] != layouts[names[0]]:
                raise ValueError(
                    f"{name} and {names[0]} are on different grids; choose a --variable"
                )
        dims = layouts[names[0]]
        if mask and mask not in dataset.variables:
            raise ValueError(f"{path} has no variable {mask!r}; it has {', '.join(layouts)}")
        if mask and any(size > 1 and d not in dims for d, size in dataset[mask].sizes.items()):
            raise ValueError(f"the mask {mask} must lie on {dims}; it has {dataset[mask].dims}")

        grid = find_grid(dataset, dataset[names[0]], dims, path)
        found = [_variable(path, dataset[name], dims) for name in names]
        coords = {
            str(name): Coordinate(tuple(map(str, c.dims)), c.values, dict(c.attrs))
            for name, c in dataset.coords.items()
            if c.dims and set(c.dims) <= set(dims[1:]) and c.size <= _MAX_COORDINATE
        }
        mapping = grid_mapping(dataset, dataset[names[0]])
        if mapping and not grid.crs:
            notes.append(
                "its grid mapping names no CRS that GDAL knows, so a GeoTIFF will have none"
            )
        if times.dtype.kind in "iuf":
            notes.append(f"{time} holds plain numbers, not dates, so slopes are per unit of it")

    rule = MaskRule(mask, clear) if mask else None
    fills = {
        v.name: _undeclared_fill(v, grid, len(times)) if nodata == "auto" else nodata for v in found
    }
    for fill in {*fills.values()} - {None} if nodata == "auto" else ():
        where = ", ".join(name for name in fills if fills[name] == fill)
        notes.append(
            f"{fill:g} looks like undeclared fill in {where}, and is left out (see --nodata)"
        )
    found = [replace(v, reader=replace(v.reader, mask=rule, fill=fills[v.name])) for v in found]  # type: ignore[type-var]
    return Cube(
        (path,), grid, times, tuple(found), (dims[1], dims[2]), coords, mapping, tuple(notes)
    )


def _check_classic_length(path: Path) -> None:
    """The NetCDF library reads past the end of a truncated classic file as zeros."""
    if path.is_dir():
        return
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    with _opened(path) as dataset:
        stored = (
            np.dtype(v.encoding.get("dtype", "u1")).itemsize * v.size
            for v in dataset.variables.values()
        )
        needed = sum(stored)
    if os.path.getsize(path) < needed:
        raise ValueError(f"cannot read {path}: it is truncated (its data need {needed:,} bytes)")


def _layout(array: xr.DataArray, time: str) -> tuple[str, ...]:
    """(time, y, x) for a cube of numbers, which may have more dimensions of length 1; else ()."""
    space = [str(dim) for dim in array.dims if dim != time]
    while len(space) > 2 and (flat := [dim for dim in space if array.sizes[dim] == 1]):
        space.remove(flat[0])
    if time not in array.dims or len(space) != 2 or array.dtype.kind not in "iuf":
        return ()
    return (time, *(space[::-1] if space[0].lower() in _X_NAMES else space))


def _variable(path: Path, array: xr.DataArray, dims: tuple[str, ...]) -> Variable:
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    width = np.promote_types(stored, np.float32).name
    chunks = array.encoding.get("chunksizes") or array.encoding.get("chunks")
    if not chunks:
        # Contiguous data read well in windows only if time is not the fastest axis but one.
        chunks = [1] * (array.ndim - 1) + [array.shape[-1]]
        chunks[-2] = (
            array.shape[-2] if array.dims[-2] != dims[1] and array.dims[-1] != dims[0] else 1
        )
    dates, rows, columns = (chunks[array.dims.index(dim)] for dim in dims)
    name, units = str(array.name), str(array.attrs.get("units", ""))
    return Variable(
        name, units, width, (dates, rows, columns), ArrayReader(path.absolute(), name, dims, width)
    )


def _invalid(array: xr.DataArray, values: np.ndarray) -> Iterator[np.ndarray]:
    """Where values lie outside CF's valid range, which counts in stored numbers."""
    attrs, encoding = array.attrs, array.encoding
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for limit, side in ((low, -1), (high, 1)):
        if limit is not None and np.asarray(limit).dtype.kind in "iuf":
            packed = np.asarray(limit).dtype.kind in "iu" and "scale_factor" in encoding
            if packed:
                limit = (limit + side / 2) * encoding["scale_factor"] + encoding.get(
                    "add_offset", 0
                )
            yield side * values > side * float(limit)


def _undeclared_fill(variable: Variable, grid: Grid, dates: int) -> float | None:
    """Looked for in a few dates of the first rows and of the middle ones."""
    count = min(dates, max(4, _PROBE_VALUES // (grid.height * grid.width)))
    chosen = np.unique(np.linspace(0, dates - 1, count).astype(int))
    rows = min(grid.height, max(1, _PROBE_VALUES // (count * grid.width)))
    starts = sorted({0, (grid.height - rows) // 2})
    windows = [(slice(start, start + rows), slice(0, grid.width)) for start in starts]
    values = np.concatenate([variable.reader.read(chosen, window)[0] for window in windows])
    whole = bool((values == values.round()).sum() == np.isfinite(values).sum())
    return detect_fill(values.reshape(1, -1, grid.width), zero="apart" if whole else "never")
