"""Tables of points, and the grids that they are mapped on."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError

from gpukit._checks import between
from gpukit._files.grid import Grid, Window
from gpukit._files.tables import clean_text, read_table

_PLANE = [("x", "y"), ("easting", "northing")]
_SPHERE = [("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat")]
_DEFAULT_CELLS = 200
MAX_CELLS = 10**8


@dataclass(frozen=True)
class Points:
    values: np.ndarray
    coords: np.ndarray
    in_degrees: bool  # the columns' names say so
    notes: list[str]


def read_points(path: Path, column: str, coords: list[str], **reading: Any) -> Points:
    """A column of numbers, and the `coords`, or else the first pair of columns named like them."""
    if len(coords) not in (0, 2):
        raise ValueError(f"--coords must name two columns, such as x,y; got {','.join(coords)}")
    column = clean_text(column)
    pairs = [tuple(map(clean_text, coords))] if coords else _PLANE + _SPHERE
    names = list(dict.fromkeys([column, *(name for pair in pairs for name in pair)]))
    table = read_table(path, names, optional=[] if coords else names[1:], **reading)
    pair = next((pair for pair in pairs if set(pair) <= set(table.frame)), None)
    if pair is None:
        others = ", ".join([*table.frame, *table.unread][:30])
        raise ValueError(f"{path}: name the coordinates with --coords X,Y; it has {others}")
    for name in (column, *pair):
        if not pd.api.types.is_numeric_dtype(table.frame[name]):
            raise ValueError(f"{path}: the column {name!r} must hold numbers")
    numbers = table.frame[[column, *pair]].to_numpy(float, na_value=np.nan)
    in_degrees = tuple(name.casefold() for name in pair) in _SPHERE
    return Points(numbers[:, 0], numbers[:, 1:], in_degrees, table.notes)


def parse_crs(text: str) -> CRS:
    try:
        with rasterio.Env():
            return CRS.from_user_input(text)
    except (CRSError, ValueError):
        raise ValueError(f"--crs must be such as EPSG:28992 or WKT; got {text!r}") from None


def grid_like(path: Path, crs: CRS | None) -> Grid:
    if not path.is_file():
        raise ValueError(f"{path} does not exist, or is not a file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path) as dataset:
                grid = Grid.of(dataset)
    except RasterioError:
        raise ValueError(f"{path} is not a raster that can be read") from None
    if grid.transform is None:
        raise ValueError(f"{path} is not georeferenced, so it gives no grid")
    if crs and grid.crs and crs != grid.crs:
        raise ValueError(f"the points are in {crs} but {path} is in {grid.crs}; reproject one")
    return _within_limit(Grid(grid.height, grid.width, grid.transform, grid.crs or crs))


def grid_around(
    coords: np.ndarray, bounds: tuple[float, ...] | None, cell: float | None, crs: CRS | None
) -> Grid:
    """A grid from the north-west corner of `bounds`, or else on multiples of the cell's size."""
    if bounds is not None and not (
        len(bounds) == 4 and np.isfinite(bounds).all() and np.less(bounds[:2], bounds[2:]).all()
    ):
        raise ValueError(f"--bounds must be west,south,east,north; got {bounds}")
    if bounds is None and crs and crs.is_geographic:
        eastward = np.column_stack([coords[:, 0] % 360, coords[:, 1]])
        if np.ptp(eastward[:, 0]) < np.ptp(coords[:, 0]) / 2:  # they straddle the date line
            coords = eastward
    low, high = np.reshape(bounds, (2, 2)) if bounds else (coords.min(axis=0), coords.max(axis=0))
    if cell is None:
        rough = float(np.max(high - low)) / _DEFAULT_CELLS
        power = 10.0 ** math.floor(math.log10(rough))
        cell = power * max(step for step in (1, 2, 2.5, 5) if step <= rough / power + 1e-9)
    cell = between("--cell", cell, 0)
    with np.errstate(all="ignore"):
        if bounds is None:
            low, high = np.floor(low / cell) * cell, np.ceil(high / cell) * cell
        sizes = np.nan_to_num(np.ceil((high - low) / cell - 1e-6), nan=np.inf)
    width, height = map(int, np.clip(sizes, 1, 1e15))
    return _within_limit(Grid(height, width, Affine(cell, 0, low[0], 0, -cell, high[1]), crs))


def cell_centres(grid: Grid, window: Window) -> np.ndarray:
    """The coordinates (cells, 2) of a window, in reading order."""
    assert grid.transform
    rows, columns = np.mgrid[window].reshape(2, -1) + 0.5
    return np.column_stack(grid.transform @ (columns, rows))


def _within_limit(grid: Grid) -> Grid:
    if grid.height * grid.width > MAX_CELLS:
        raise ValueError(
            f"a grid of {grid.width:,} x {grid.height:,} cells is past the limit of {MAX_CELLS:,}; "
            "use a larger --cell, in the unit of the coordinates"
        )
    return grid
