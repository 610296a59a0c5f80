"""Sums over each pixel's neighbours."""

from collections.abc import Callable

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of

MAX_RADIUS = 16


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


def with_halo(work: Callable[..., Array], radius: int, *maps: Array) -> Array:
    """`work(*maps)`; for Dask, chunk by chunk with `radius` more pixels all round."""
    if not any(map(is_dask_array, maps)):
        with device_of(maps[0]), np.errstate(all="ignore"):
            return work(*maps)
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
