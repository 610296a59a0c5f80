"""Sums over pairs of sites, by their distance: the raw material of a variogram."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices

_PAIRS_AT_ONCE = 2**18


class PairSums(NamedTuple):
    """Each is (rows, fields, bins)."""

    count: Array
    distance: Array
    spread: Array


def pair_sums(
    values: Array,
    sites: Array,
    edges: Array,
    *,
    rows: int,
    robust: bool,
    east: float,
    north: float,
    cosine: float,
) -> PairSums:
    """For each of the first `rows` sites, sums over its pairs with all later sites.

    `values` is (fields, n) with NaN where missing, and `sites` is (n, 3). Bin b holds distances
    above edges[b] and up to edges[b + 1]. `spread` sums squared differences, or with `robust` the
    roots of absolute ones. A pair counts if its angle to the unit vector (east, north) has at
    least this `cosine`, in size.
    """
    xp = array_namespace(values)
    fields, count = values.shape
    step = max(1, _PAIRS_AT_ONCE // max(1, fields * count))
    parts = []
    for first in range(0, rows, step):
        own = slice(first, min(first + step, rows))
        x, y, z = (sites[own, k, None] - sites[first:, k] for k in range(3))
        distance = xp.sqrt(x * x + y * y + z * z)
        order = indices(count - first, sites)
        wanted = order[: own.stop - first, None] < order
        wanted = wanted & (xp.abs(x * east + y * north) >= cosine * distance)
        gap = values[:, own, None] - values[:, None, first:]
        wanted = wanted & ~xp.isnan(gap)
        term = xp.where(wanted, xp.sqrt(xp.abs(gap)) if robust else gap * gap, 0.0)
        bins = []
        for b in range(edges.shape[0] - 1):
            inside = wanted & (distance > edges[b]) & (distance <= edges[b + 1])
            share = xp.astype(inside, values.dtype)
            sums = [xp.sum(share, axis=-1), xp.vecdot(share, distance), xp.vecdot(share, term)]
            bins.append(xp.stack(sums))
        parts.append(xp.permute_dims(xp.stack(bins), (1, 3, 2, 0)))
    joined = xp.concat(parts, axis=1)
    return PairSums(joined[0, ...], joined[1, ...], joined[2, ...])
