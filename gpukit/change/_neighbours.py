"""Sums over each pixel's neighbours."""

import math
from collections.abc import Callable

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of, move
from gpukit._threads import spans

MAX_RADIUS = 16
_STRIP_PIXELS = 2**18


def window_sum(values: Array, radius: int, power: int = 1) -> Array:
    """Sums over the last two axes, with weights that fall in a straight line from 1 at the centre.

    The weights are raised to `power`. Beyond the edges all is zero.
    """
    for _ in range(2 if radius else 0):
        xp = array_namespace(values)
        total = xp.asarray(values, copy=True)
        for step in range(1, min(radius + 1, values.shape[-1])):
            weighted = values * (1 - step / (radius + 1)) ** power
            total[..., step:] += weighted[..., :-step]
            total[..., :-step] += weighted[..., step:]
        values = xp.matrix_transpose(total)
    return values


def window_mean(values: Array, radius: int) -> Array:
    """The weighted mean of the values that are not NaN; NaN where the centre is."""
    xp = array_namespace(values)
    known = ~xp.isnan(values)
    weight = window_sum(xp.astype(known, values.dtype), radius)
    return window_sum(xp.where(known, values, 0.0), radius) / xp.where(known, weight, xp.nan)


def _by_strips(work: Callable[..., Array], radius: int, *maps: Array) -> Array:
    xp, shape = array_namespace(maps[0]), maps[0].shape
    maps = tuple(move(m, maps[0]) for m in maps)
    if math.prod(shape) <= _STRIP_PIXELS:
        return work(*maps)
    result = xp.empty_like(maps[0])
    for rows in spans(shape[0], max(8 * radius, 1, _STRIP_PIXELS // math.prod(shape[1:]))):
        window, inner = with_margin(rows.start, rows.stop - rows.start, shape[0], radius)
        result[rows, ...] = work(*(m[window, ...] for m in maps))[inner, ...]
    return result


def with_margin(start: int, size: int, end: int, halo: int) -> tuple[slice, slice]:
    """A span of an axis widened by `halo`, and the span within that."""
    first, stop = max(start - halo, 0), min(start + size, end)
    return slice(first, min(stop + halo, end)), slice(start - first, stop - first)


def with_halo(work: Callable[..., Array], radius: int, *maps: Array) -> Array:
    """`work(*maps)`, by strips or by Dask's chunks, each with `radius` more pixels all round."""
    if not any(map(is_dask_array, maps)):
        with device_of(maps[0]), np.errstate(all="ignore"):
            return _by_strips(work, radius, *maps)
    import dask.array

    first, *others = map(dask.array.asarray, maps)
    depth = tuple(min(radius, size - 1) for size in first.shape)
    return dask.array.map_overlap(
        lambda *chunks: with_halo(work, radius, *chunks),
        first,
        *(other.rechunk(first.chunks) for other in others),
        depth=depth,
        boundary="none",
        meta=first._meta,
    )
