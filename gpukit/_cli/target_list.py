"""A user's `--target-list`: places on the reference that are known not to change."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio import warp
from rasterio._err import CPLE_BaseError

from gpukit._cli.console import note
from gpukit._files.grid import Grid
from gpukit._files.tables import Table, read_table

MOST_TARGETS = 20_000
_FORMS = (("x", "y"), ("row", "column"), ("longitude", "latitude"))
_SHORT_FORMS = (("row", "col"), ("lon", "lat"), ("long", "lat"))


@dataclass(frozen=True)
class TargetList:
    path: Path
    grid: Grid  # the reference's
    places: np.ndarray  # (2, k): columns and rows of that grid, where 0.5 is a pixel's centre

    @classmethod
    def read(cls, path: Path, grid: Grid) -> "TargetList":
        form, table = _read(path)
        for line in table.notes:
            note(f"{path}: {line}")
        frame = table.frame[list(form)].replace([np.inf, -np.inf], np.nan).dropna()
        if len(frame) > MOST_TARGETS:
            raise ValueError(f"{path} lists {len(frame):,} targets; the limit is {MOST_TARGETS:,}")
        if any(dtype.kind not in "iuf" for dtype in frame.dtypes):
            raise ValueError(f"{path}: {' and '.join(form)} must hold numbers")
        if blank := len(table.frame) - len(frame):
            note(f"{path}: {blank:,} rows lack a position, and are left out")
        first, second = frame.to_numpy(float).T
        if form[0] == "row":
            return cls(path, grid, np.stack([second, first]) + 0.5)
        if grid.transform is None or (form[0] != "x" and grid.crs is None):
            raise ValueError(f"the reference is not georeferenced, so {path} needs row and column")
        if form[0] != "x":
            for name, values, most in (("latitude", second, 90), ("longitude", first, 360)):
                if np.abs(values).max(initial=0) > most:
                    raise ValueError(f"{path} has a {name} of {values[np.abs(values).argmax()]:g}")
            try:
                first, second = map(np.array, warp.transform("EPSG:4326", grid.crs, first, second))
            except CPLE_BaseError:
                raise ValueError(
                    f"{path} lists a place that the reference's projection does not cover; "
                    "are longitude and latitude swapped?"
                ) from None
        return cls(path, grid, np.stack(~grid.transform @ (first, second)))

    def pixels_in(self, grid: Grid) -> np.ndarray:
        """The distinct (k, 2) rows and columns of `grid` that hold a target."""
        columns, rows = self.places
        if self.grid.transform and grid.transform:
            xs, ys = self.grid.transform @ (columns, rows)
            if self.grid.crs and grid.crs and self.grid.crs != grid.crs:
                xs, ys = map(np.array, warp.transform(self.grid.crs, grid.crs, xs, ys))
            columns, rows = ~grid.transform @ (xs, ys)
        pixels = np.floor(np.column_stack([rows, columns]))
        inside = ((pixels >= 0) & (pixels < (grid.height, grid.width))).all(axis=1)
        if not inside.any():
            raise ValueError(
                f"no target of {self.path} lies where the scenes overlap; x and y must be in the "
                "reference's coordinates"
            )
        if outside := int((~inside).sum()):
            note(f"{outside:,} of {inside.size:,} targets lie outside the scenes' overlap")
        return np.unique(pixels[inside].astype(np.int64), axis=0)


def _read(path: Path) -> tuple[tuple[str, str], Table]:
    forms = (*_FORMS, *_SHORT_FORMS)
    names = list(dict.fromkeys(name for form in forms for name in form))
    table = read_table(path, names, optional=names)
    for form in forms:
        if set(form) <= set(table.frame):
            return form, table
    wanted = ", or ".join(" and ".join(form) for form in _FORMS)
    raise ValueError(f"{path} must have the columns {wanted}")


def lattice_cells(pixels: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    """A cell of its own for each pixel, at or just after its place on a lattice of that step."""
    wanted = pixels[:, 0] // step * shape[1] + pixels[:, 1] // step
    order, rank = np.argsort(wanted, kind="stable"), np.arange(len(pixels))
    cells = np.empty_like(wanted)
    room = shape[0] * shape[1] - len(pixels)
    cells[order] = np.minimum(np.maximum.accumulate(wanted[order] - rank), room) + rank
    return np.column_stack(np.divmod(cells, shape[1]))
