"""Writing tiled, compressed GeoTIFFs, window by window."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from gpukit._files.atomic import atomic_path
from gpukit._files.grid import Grid, Window
from gpukit._files.rasters import PRODUCT_TAG
from gpukit._files.scene import GDAL_OPTIONS
from gpukit._threads import thread_count

FORMAT_VERSION = 1
TILE = 256
LAYOUT = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band"}
LAYOUT |= {"compress": "deflate", "zlevel": 1, "bigtiff": "if_safer", "photometric": "minisblack"}


@dataclass(frozen=True)
class Storage:
    """How values are stored: value = offset + scale * number, for each band."""

    dtype: str
    nodata: float = np.nan
    scales: tuple[float, ...] | None = None
    offsets: tuple[float, ...] | None = None

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The numbers for (band, y, x) values, and how many had to be clipped to fit.

        Nothing wraps around, and no valid value becomes nodata.
        """
        if np.dtype(self.dtype).kind == "f":
            numbers = values.astype(self.dtype, copy=not np.isnan(self.nodata))
            if not np.isnan(self.nodata):
                nodata = numbers.dtype.type(self.nodata)
                # GDAL takes floats within a few units in the last place of nodata for nodata.
                gap = max(abs(self.nodata) * 1e-6, float(np.finfo(np.float32).tiny))
                with np.errstate(over="ignore"):
                    near = np.abs(numbers - nodata) < gap
                    numbers[near] = nodata - gap if nodata > 0 else nodata + gap
                numbers[np.isnan(values)] = nodata
            return numbers, 0
        exact = values.astype(np.float64)
        if self.scales and self.offsets:
            exact -= np.reshape(self.offsets, (-1, 1, 1))
            exact /= np.reshape(self.scales, (-1, 1, 1))
        exact, limits = exact.round(), np.iinfo(self.dtype)
        low, high = (
            limits.min + (self.nodata == limits.min),
            limits.max - (self.nodata == limits.max),
        )
        fitted = exact.clip(low, high)
        fitted[fitted == self.nodata] += 1
        missing = np.isnan(exact)
        clipped = np.count_nonzero((fitted != exact) & ~missing)
        return np.where(missing, self.nodata, fitted).astype(self.dtype), int(clipped)


@contextmanager
def geotiff_writer(
    path: Path,
    grid: Grid,
    storage: Storage,
    *,
    product: str,
    names: Sequence[str],
    units: Sequence[str],
    tags: Mapping[str, object],
) -> Iterator[Callable[..., None]]:
    """Yields write(window, numbers, bands). The file appears at the end, if it is whole."""
    profile = {"height": grid.height, "width": grid.width, "count": len(names), "crs": grid.crs}
    profile |= {"transform": grid.transform, "dtype": storage.dtype, "nodata": storage.nodata}
    with atomic_path(path) as partial, warnings.catch_warnings(), rasterio.Env(**GDAL_OPTIONS):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with _write_errors(path) as guard:
            dataset = rasterio.open(
                partial, "w", driver="GTiff", num_threads=thread_count(), **profile, **LAYOUT
            )
            try:
                dataset.descriptions, dataset.units = tuple(names), tuple(units)
                if storage.scales:
                    dataset.scales, dataset.offsets = storage.scales, storage.offsets
                dataset.update_tags(
                    **tags, **{PRODUCT_TAG: product, "GPUKIT_FORMAT": FORMAT_VERSION}
                )

                def write(
                    window: Window, numbers: np.ndarray, bands: list[int] | None = None
                ) -> None:
                    with guard():
                        dataset.write(
                            numbers, bands, window=tuple((s.start, s.stop) for s in window)
                        )

                yield write
            finally:
                with guard():
                    dataset.close()
            _check_whole(partial)
    # GDAL would apply the statistics and overviews of an earlier file to the new one.
    for suffix in (".aux.xml", ".ovr"):
        path.with_name(path.name + suffix).unlink(missing_ok=True)


class _Complaints(logging.Handler):
    """rasterio only logs the errors that GDAL meets while flushing its cache."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if "GDAL signalled an error" in record.getMessage() or record.levelno >= logging.ERROR:
            self.lines.append(record.getMessage())


@contextmanager
def _write_errors(path: Path) -> Iterator[Callable]:
    """Yields a guard for GDAL's writes, which raises if one of them failed."""
    logger, complaints = logging.getLogger("rasterio"), _Complaints()
    level = logger.level
    logger.addHandler(complaints)
    logger.setLevel(logging.INFO)
    reasons: list[str] = []

    @contextmanager
    def guard() -> Iterator[None]:
        # libtiff prints the system's reason, such as a full disk, straight to standard error.
        complaints.lines.clear()
        with TemporaryFile() as printed:
            sys.stderr.flush()
            kept = os.dup(2)
            os.dup2(printed.fileno(), 2)
            try:
                yield
            finally:
                os.dup2(kept, 2)
                os.close(kept)
                printed.seek(0)
                lines = printed.read().decode(errors="replace").splitlines()
                reasons.extend(ln.split(": ", 1)[1] for ln in lines if ln.startswith("_tiff"))
        if (reasons or complaints.lines) and sys.exception() is None:
            raise RasterioError(*complaints.lines[:1])

    try:
        yield guard
    except RasterioError as error:
        reason = reasons[0].rstrip(".") if reasons else f"is the disk full? ({error})"
        raise OSError(f"cannot write {path}: {reason}") from None
    finally:
        logger.removeHandler(complaints)
        logger.setLevel(level)


def _check_whole(path: Path) -> None:
    size = path.stat().st_size
    with rasterio.open(path) as dataset:
        for band in dataset.indexes:
            for (row, column), _ in dataset.block_windows(band):
                keys = (f"BLOCK_{part}_{column}_{row}" for part in ("OFFSET", "SIZE"))
                place = [dataset.get_tag_item(key, "TIFF", bidx=band) for key in keys]
                if not all(place) or sum(map(int, place)) > size:
                    raise RasterioError("a tile is missing")
