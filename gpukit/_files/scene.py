"""A scene on disk: its bands, and reading them as physical values on any grid."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio import warp
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from gpukit._files import quality
from gpukit._files.grid import Grid, Window, shape_of
from gpukit._threads import thread_count

# GDAL's default cache is a share of the machine's memory, whatever the budget.
GDAL_OPTIONS = {"GDAL_CACHEMAX": 96_000_000, "GDAL_PAM_ENABLED": True}
GDAL_OPTIONS |= {"CPL_VSIL_GZIP_WRITE_PROPERTIES": False}
_MAX_SOURCE_PIXELS = 4_000_000
_FINER = 2.0  # source pixels per target pixel, from which they are averaged


@contextmanager
def open_raster(path: str) -> Iterator[Any]:
    """A rasterio dataset whose errors, on opening or reading, name the file and the cause."""
    if any("\ud800" <= letter <= "\udfff" for letter in path):
        raise ValueError(f"cannot read {path}: its name is not UTF-8, so rename it")
    threads = {"GDAL_NUM_THREADS": str(thread_count())}
    try:
        with warnings.catch_warnings(), rasterio.Env(**GDAL_OPTIONS, **threads):
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path) as dataset:
                yield dataset
    except RasterioError as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        name = path.removeprefix("/vsitar/").removeprefix(f"{Path.cwd()}/")
        raise ValueError(
            f"cannot read {name}: it is truncated, damaged or not a raster ({cause})"
        ) from None


@dataclass(frozen=True)
class Band:
    """Physical value = offset + scale * stored value."""

    name: str
    path: str
    index: int = 1
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    saturation: float | None = None
    units: str = ""
    problem: str = ""  # why the band cannot be read, such as a missing file


class Pixels(NamedTuple):
    values: np.ndarray  # (band, y, x), NaN where there are no data
    obscured: np.ndarray  # (y, x): cloud, shadow or saturation, by the scene's own account


@dataclass(frozen=True)
class Scene:
    path: Path
    name: str
    files: tuple[Path, ...]
    grid: Grid
    block: tuple[int, int]  # rows and columns that are stored together
    dtype: str
    bands: tuple[Band, ...]
    other_bands: tuple[Band, ...] = ()  # read only when asked for by name
    quality: tuple[str, str] | None = None  # a path, and its rule in quality.py
    has_mask: bool = False  # an alpha band, or GDAL's own mask
    nodata: float | None = None  # as declared
    date: str | None = None
    sensor: str = ""
    notes: tuple[str, ...] = ()

    @property
    def width(self) -> str:
        """The float type that holds the stored values."""
        return np.promote_types(self.dtype, np.float32).name

    def with_bands(self, bands: Sequence[Band]) -> "Scene":
        for band in bands:
            if band.problem:
                raise ValueError(f"{self.path}: {band.problem}")
        return replace(self, bands=tuple(bands), other_bands=())

    def check_covers(self, grid: Grid, other: object) -> None:
        """Refuse unless some of this scene can be put on `grid`, which is that of `other`."""
        if self.grid.transform is None or grid.transform is None:
            if grid.offset_in(self.grid) is None:
                raise ValueError(
                    f"{self.path} is {self.grid.height} x {self.grid.width} pixels and {other} is "
                    f"{grid.height} x {grid.width}; they cannot be aligned without georeferencing"
                )
        elif grid.footprint_in(self.grid)[0] is None:
            raise ValueError(f"{self.path} and {other} do not overlap")

    def read(self, window: Window, grid: Grid | None = None, step: int = 1) -> Pixels:
        """Every `step`-th row and column of a window of `grid`, by default the scene's own."""
        grid = grid or self.grid
        offset = grid.offset_in(self.grid)
        if offset is None:
            values, obscured = self._warped(grid.part(window))
            return Pixels(values[:, ::step, ::step], obscured[::step, ::step])

        inside, place = [], []
        for span, shift, size in zip(window, offset, shape_of(self.grid.whole), strict=True):
            wanted = range(span.start + shift, span.stop + shift, step)
            first = len(range(wanted.start, min(0, wanted.stop), step))
            held = range(wanted.start + first * step, min(wanted.stop, size), step)
            inside.append(slice(held.start, held.stop))
            place.append(slice(first, first + len(held)))
        shape = tuple(-(-size // step) for size in shape_of(window))
        if shape_of((place[0], place[1])) == shape:
            return self._stored((inside[0], inside[1]), step)
        values, obscured = self._blank(shape)
        if all(span.stop > span.start for span in place):
            values[:, *place], obscured[*place] = self._stored((inside[0], inside[1]), step)
        return Pixels(values, obscured)

    def _blank(self, shape: tuple[int, ...]) -> Pixels:
        return Pixels(np.full((len(self.bands), *shape), np.nan, self.width), np.zeros(shape, bool))

    def _stored(self, window: Window, step: int = 1) -> Pixels:
        bounds = tuple((span.start, span.stop) for span in window)
        shape = tuple(-(-size // step) for size in shape_of(window))
        values = np.empty((len(self.bands), *shape), self.width)
        absent, obscured = np.zeros(shape, bool), np.zeros(shape, bool)
        if self.quality:
            with open_raster(self.quality[0]) as dataset:
                flags = dataset.read(1, window=bounds)[::step, ::step]
            absent, obscured = quality.decode(self.quality[1], flags)

        planes = iter(values)
        for path, group in groupby(self.bands, key=lambda band: band.path):
            bands = list(group)
            with open_raster(path) as dataset:
                stored = dataset.read([band.index for band in bands], window=bounds)
                if self.has_mask:
                    absent = dataset.dataset_mask(window=bounds)[::step, ::step] == 0
            for band, numbers, plane in zip(bands, stored[:, ::step, ::step], planes, strict=False):
                scaled = (band.scale, band.offset) != (1, 0)
                plane[...] = numbers * np.float64(band.scale) + band.offset if scaled else numbers
                plane[absent] = np.nan
                for fill in band.fills:
                    with np.errstate(over="ignore"):
                        plane[numbers == fill] = np.nan
                if band.saturation is not None:
                    obscured |= numbers == band.saturation
        return Pixels(values, obscured)

    def _warped(self, target: Grid) -> Pixels:
        """Nearest neighbours keep the noise as it is; much finer pixels are averaged."""
        values, obscured = self._blank(shape_of(target.whole))
        window, density = target.footprint_in(self.grid)
        if window is None:
            return Pixels(values, obscured)
        area = target.height * target.width
        if np.prod(shape_of(window)) > _MAX_SOURCE_PIXELS and area > 1:
            for half in target.windows(area // 2):
                values[:, *half], obscured[half] = self._warped(target.part(half))
            return Pixels(values, obscured)

        source = self._stored(window)
        crs = target.crs or self.grid.crs or "EPSG:3857"  # any will do if neither has one
        placing = {
            "src_transform": self.grid.part(window).transform,
            "src_crs": self.grid.crs or crs,
        }
        placing |= {"dst_transform": target.transform, "dst_crs": crs}
        method = Resampling.average if density >= _FINER else Resampling.nearest
        with rasterio.Env(**GDAL_OPTIONS):
            for plane, out in zip(source.values, values, strict=True):
                warp.reproject(plane, out, src_nodata=np.nan, resampling=method, **placing)
            if source.obscured.any():
                share = np.zeros(obscured.shape, np.float32)
                warp.reproject(
                    source.obscured.astype(np.float32), share, resampling=method, **placing
                )
                obscured = share > 0
        return Pixels(values, obscured)
