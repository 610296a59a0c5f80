"""A user's `--mask` raster."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from affine import Affine

from gpukit._files.grid import Grid, Window
from gpukit._files.rasters import open_scene
from gpukit._files.scene import Scene


def open_mask(path: Path) -> Scene:
    """Its stored numbers count, whatever it declares as nodata: masks often declare 0 or 1."""
    mask = open_scene(path, nodata=None)
    if len(mask.bands) != 1:
        raise ValueError(f"the mask {path} must have one band; it has {len(mask.bands)}")
    return replace(
        mask, bands=(replace(mask.bands[0], fills=(), scale=1, offset=0),), has_mask=False
    )


def read_mask(mask: Scene, window: Window, grid: Grid, step: int = 1) -> np.ndarray:
    """True where pixels are left out. Those that the mask does not cover are kept."""
    grids = [grid]
    if grid.transform and grid.crs and grid.crs.is_geographic:  # longitudes run from -180 or from 0
        grids += [
            replace(grid, transform=Affine.translation(turn, 0) @ grid.transform)
            for turn in (-360, 360)
        ]
    return np.any([np.nan_to_num(mask.read(window, g, step).values[0]) for g in grids], axis=0)
