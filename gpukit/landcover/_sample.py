"""A random sample of the pixels that have data."""

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.philox import uniform
from gpukit._arrays import device_of, move, to_float, to_host, unmask

_STREAM = 40


def sample_pixels(valid: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Flat positions of `size` valid pixels: one from each equal run of them, so they spread."""
    positions = np.flatnonzero(valid)
    if positions.size <= size:
        return positions
    runs, zero = np.arange(size), np.zeros(1, np.int64)
    bounds = np.arange(size + 1) * positions.size // size
    draws = uniform(seed, stream=_STREAM, series=zero, replicate=zero, draw=runs)
    return positions[bounds[:-1] + (draws * np.diff(bounds)).astype(np.int64)]


def take_pixels(image: Array, positions: np.ndarray) -> np.ndarray:
    """(..., pixels) of `image` (..., y, x), on the host in float64."""
    rows, columns = np.divmod(positions, image.shape[-1])
    xp, leading = array_namespace(image), tuple(image.shape[:-2])
    if is_dask_array(image):
        points = image.vindex[(*[slice(None)] * len(leading), rows, columns)]
        taken = np.moveaxis(to_host(points), 0, -1)
    elif isinstance(image, np.ndarray):
        taken = image[..., rows, columns]
    else:
        with device_of(image):
            flat = xp.reshape(image, (*leading, -1))
            taken = to_host(xp.take(flat, move(positions, image), axis=len(leading)))
    return to_float(taken, "float64")


def is_known(image: Array) -> Array:
    xp = array_namespace(image)
    if is_dask_array(image):
        return image.map_blocks(is_known, meta=unmask(image._meta).astype(bool))
    if np.ma.isMaskedArray(image):
        return np.isfinite(image.data) & ~np.ma.getmaskarray(image)
    return xp.isfinite(image)
