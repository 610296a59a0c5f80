"""Sums over the pairs of residuals that are close enough for smoothing to matter.

Each residual has an interval of REACH |u| either side. A pair's bandwidth is |uⱼ − uᵢ|, at most
|uᵢ| + |uⱼ|, so only pairs whose intervals overlap count. With rows sorted by the interval's lower
end, a row's later partners follow it in one run, however far out a few u may lie.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from array_api_compat import array_namespace, is_torch_array

from cpu_fallback.arrays import Array, indices, transpose
from cpu_fallback.smoothing import bandwidth, kink, kink_derivatives

_TILE_VALUES = 2**16


class SortedRows(NamedTuple):
    residual: Array  # (series, n), finite
    low: Array  # the interval's lower end, rising within a segment; infinite where missing
    event: Array  # 1, or 0 if censored or missing
    u: Array  # (series, p, n), finite
    stop: Array  # (n,): where each row's segment ends. Pairs do not cross segments.


class NearSums(NamedTuple):
    shares: Array  # (series, p, n)
    hessian: Array


def near_pairs(rows: SortedRows) -> NearSums:
    """With t = rⱼ − rᵢ, d = uⱼ − uᵢ, s = |d| and w = eventᵢ + eventⱼ, over near pairs i < j:

    `hessian` sums w φ(t / s) / s · d d', and a row's `shares` sum w Φ(−t / s) d over its pairs.
    """
    xp, (series, terms, length) = array_namespace(rows.u), rows.u.shape
    side = _tile_side(rows)
    shares = [xp.zeros_like(rows.u[..., span]) for span in _spans(0, length, side)]
    hessian = shares[0] @ transpose(shares[0])

    def tile(first: slice, second: slice, *arrays: Array) -> tuple[Array, ...]:
        t, d, width, weight = _differences(SortedRows(*arrays), first, second)
        reversed_share, curvature = kink_derivatives(-t, width)
        pull = d * (weight * reversed_share)[:, None, ...]
        flat = (series, terms, t.shape[1] * t.shape[2])
        bent = xp.reshape(d * (weight * curvature)[:, None, ...], flat)
        return xp.sum(pull, axis=3), xp.sum(pull, axis=2), bent @ transpose(xp.reshape(d, flat))

    for first, second in _tiles(rows, side):
        of_first, of_second, part = _without_graph(tile, first, second, rows)
        shares[first.start // side] = shares[first.start // side] + of_first
        shares[second.start // side] = shares[second.start // side] + of_second
        hessian = hessian + part
    return NearSums(xp.concat(shares, axis=-1), hessian)


def near_pair_loss(rows: SortedRows, common: float) -> Array:
    """Σ w E max(−t + s Z, 0) over near pairs, as in `near_pairs` but with s² = |d|² + common²."""
    xp = array_namespace(rows.u)

    def tile(first: slice, second: slice, *arrays: Array) -> Array:
        t, _, width, weight = _differences(SortedRows(*arrays), first, second)
        return xp.sum(weight * kink(-t, bandwidth(width**2 + common**2)), axis=(1, 2))

    return sum(_without_graph(tile, *spans, rows) for spans in _tiles(rows, _tile_side(rows)))


def _tile_side(rows: SortedRows) -> int:
    """A tile is small, or no larger than the data."""
    series, terms, length = rows.u.shape
    return math.isqrt(max(min(length, _TILE_VALUES), _TILE_VALUES // max(series * terms, 1)))


def _spans(start: int, stop: int, side: int) -> Iterator[slice]:
    return (slice(k, min(k + side, stop)) for k in range(start, stop, side))


def _tiles(rows: SortedRows, side: int) -> Iterator[tuple[slice, slice]]:
    """Spans of rows and of their later partners, as far as any pair is near."""
    xp, length = array_namespace(rows.u), rows.u.shape[-1]
    high = 2 * rows.residual - rows.low
    for first in _spans(0, length, side):
        yield first, first
        for second in _spans(first.stop, length, side):
            reached = high[:, first] >= rows.low[:, second.start, None]
            if not xp.any(reached & (rows.stop[first] > second.start)):
                break
            yield first, second


def _differences(rows: SortedRows, first: slice, second: slice) -> tuple[Array, ...]:
    """t, d, s and w of a tile. The weight is 0 unless the pair is near."""
    xp, i, j = array_namespace(rows.u), (..., first, None), (..., None, second)
    ahead = indices(second.stop - second.start, rows.u) + second.start
    later = ahead > indices(first.stop - first.start, rows.u)[:, None] + first.start
    near = later & (ahead < rows.stop[first, None])
    near = near & (rows.low[j] <= 2 * rows.residual[i] - rows.low[i])
    d = rows.u[j] - rows.u[i]
    weight = xp.where(near, rows.event[i] + rows.event[j], 0.0)
    return rows.residual[j] - rows.residual[i], d, bandwidth(xp.sum(d**2, axis=1)), weight


def _without_graph(tile: Callable[..., Any], first: slice, second: slice, rows: SortedRows) -> Any:
    """Run a tile so that autograd recomputes it later, and never holds all the pairs."""
    if is_torch_array(rows.u) and any(array.requires_grad for array in rows):
        from torch.utils.checkpoint import checkpoint

        return checkpoint(tile, first, second, *rows, use_reentrant=False, preserve_rng_state=False)
    return tile(first, second, *rows)
