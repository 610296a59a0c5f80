"""Time series of images on disk: NetCDF, Zarr or a list of scenes, read window by window."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpukit._files.grid import Grid, Window, shape_of
from gpukit._files.scene import Scene


class Reader(Protocol):
    """One variable of a cube. Readers hold paths, not open files, so workers can take them."""

    def read(self, dates: np.ndarray, window: Window) -> tuple[np.ndarray, Counter[str]]:
        """Values (date, y, x) with NaN for those left out, and their counts by reason."""


@dataclass(frozen=True)
class Variable:
    name: str
    units: str
    width: str  # the float type that it is read in
    block: tuple[int, int, int]  # the dates, rows and columns that are stored together
    reader: Reader


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Cube:
    files: tuple[Path, ...]
    grid: Grid
    time: np.ndarray
    variables: tuple[Variable, ...]
    dims: tuple[str, str] = ("y", "x")
    coords: dict[str, Coordinate] = field(default_factory=dict)
    mapping: dict[str, Any] = field(default_factory=dict)  # the attributes of CF's grid mapping
    notes: tuple[str, ...] = ()


def leave_out(values: np.ndarray, masked: np.ndarray | None) -> tuple[np.ndarray, Counter[str]]:
    present = np.isfinite(values)
    counts = Counter(missing=values.size - int(np.count_nonzero(present)))
    if masked is not None:
        counts["masked"] = int(np.count_nonzero(present & masked))
        np.copyto(values, np.nan, where=masked)
    return values, counts


@dataclass(frozen=True)
class SceneReader:
    """One band of each scene, on one grid."""

    scenes: tuple[Scene, ...]
    grid: Grid
    width: str

    def read(self, dates: np.ndarray, window: Window) -> tuple[np.ndarray, Counter[str]]:
        values = np.empty((len(dates), *shape_of(window)), self.width)
        obscured = np.empty(values.shape, bool)
        for k, date in enumerate(dates):
            values[k : k + 1], obscured[k] = self.scenes[date].read(window, self.grid)
        return leave_out(values, obscured)


def stack_scenes(
    scenes: Sequence[Scene], dates: Sequence[np.datetime64], like: Scene | None = None
) -> Cube:
    """A cube with a variable for each band, on the grid of `like` or else of the first scene.

    The scenes must have the same bands in one order.
    """
    first, variables = scenes[0], []
    like = like or first
    for scene in scenes:
        scene.check_covers(like.grid, like.path)
    width = np.result_type(*{scene.width for scene in scenes}).name
    for k, band in enumerate(first.bands):
        for scene in scenes:
            if band.units and scene.bands[k].units and scene.bands[k].units != band.units:
                raise ValueError(
                    f"{first.path} is in {band.units} but {scene.path} in {scene.bands[k].units}; "
                    "calibrate them to one reference first"
                )
        reader = SceneReader(tuple(s.with_bands([s.bands[k]]) for s in scenes), like.grid, width)
        name = f"band{band.name}" if band.name.isdecimal() else band.name
        variables.append(Variable(name, band.units, width, (1, *like.block), reader))
    files = tuple(file for scene in scenes for file in scene.files)
    return Cube(files, like.grid, np.array(dates), tuple(variables))
