"""Sums over each pixel's neighbours, and samples of tiles that keep those neighbours."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of, to_host, unmask

MAX_RADIUS = 16
SAMPLE_PIXELS = 2**18
_TILE, _MAX_ROUNDS = 64, 16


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


def sample_tiles(
    maps: tuple[Any, ...], radius: int
) -> Iterator[list[tuple[tuple[slice, ...], list[np.ndarray]]]]:
    """Rounds of tiles spread evenly over the maps' last two axes, each of SAMPLE_PIXELS at most.

    A tile is its own part within the maps as read, and those maps, which include a halo.
    """
    shape = tuple(maps[0].shape[-2:])
    tall = min(_TILE, shape[0])
    sides = shape if shape[0] * shape[1] <= SAMPLE_PIXELS else (tall, _TILE**2 // tall)
    rows, columns = np.indices([-(-n // side) for n, side in zip(shape, sides, strict=True)])
    # Any first part of this order is spread evenly: the steps are powers of the plastic number.
    order = np.argsort((0.7548776662 * rows + 0.5698402910 * columns + 0.5) % 1, axis=None)
    corners = np.column_stack([rows.flat[order], columns.flat[order]]) * sides
    each = SAMPLE_PIXELS // _TILE**2
    for start in range(0, min(len(corners), each * _MAX_ROUNDS), each):
        parts, tiles = [], []
        for corner in corners[start : start + each].tolist():
            spans = [(max(k - radius, 0), k, k + n) for k, n in zip(corner, sides, strict=True)]
            window = [
                slice(a, min(c + radius, n)) for (a, _, c), n in zip(spans, shape, strict=True)
            ]
            parts.append(tuple(slice(b - a, c - a) for a, b, c in spans))
            tiles.append([m[(*[slice(None)] * (len(m.shape) - 2), *window)] for m in maps])
        if any(map(is_dask_array, maps)):
            import dask

            (tiles,) = dask.compute(tiles)  # together, so that no chunk is made twice
        yield [(p, [unmask(to_host(a)) for a in t]) for p, t in zip(parts, tiles, strict=True)]
