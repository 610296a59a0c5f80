"""Kendall's score, and the effect of serial correlation on it.

Rows are (series, n), not finite where missing, and ordered by season and then by time. Position j
pairs with the positions from `first[j]`, where its season starts, up to `stop[j]`, the first of
its season with the same time.
"""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices
from cpu_fallback.order import centred_ranks, gaps_last


class Score(NamedTuple):
    score: Array  # pairs that rise less pairs that fall
    pairs: Array
    unequal: Array  # pairs that rise or fall
    variance: Array  # of the score, over all orders of each season's values
    sen_variance: Array  # without the terms that need ties in both values and times
    count: Array


def longest_lag(first: Array) -> int:
    """How far apart the two positions of a pair can be."""
    xp = array_namespace(first)
    return int(xp.max(indices(first.shape[0], first) - xp.astype(first, xp.int64)))


def kendall_score(y: Array, first: Array, stop: Array) -> Score:
    xp = array_namespace(y)
    first, stop = xp.astype(first, xp.int64), xp.astype(stop, xp.int64)
    present, position = xp.astype(xp.isfinite(y), y.dtype), indices(y.shape[1], y)
    y = xp.where(present > 0, y, xp.nan)
    rises, falls, equal = (xp.zeros_like(y, dtype=xp.int16) for _ in range(3))
    for lag in range(1, longest_lag(first) + 1):
        later, earlier, partner = y[:, lag:], y[:, :-lag], position[:-lag]
        same_season = partner >= first[lag:]
        paired = same_season & (partner < stop[lag:])
        rises[:, lag:] += xp.astype(paired & (later > earlier), xp.int16)
        falls[:, lag:] += xp.astype(paired & (later < earlier), xp.int16)
        equal[:, lag:] += xp.astype(same_season & (later == earlier), xp.int16)
    rises, falls, equal = (xp.astype(counts, y.dtype) for counts in (rises, falls, equal))

    def since(start: Array, values: Array) -> Array:
        total = xp.cumulative_sum(values, axis=1)
        return total - xp.take(total - values, start, axis=1)

    # How many earlier values share each value's season, and also its time.
    in_season, tied = (present * (since(start, present) - 1) for start in (first, stop))
    sen = (in_season * (in_season + 2) - equal * (equal + 2) - tied * (tied + 2)) / 3
    groups = (equal, tied, in_season)
    pairs = [since(first, k) for k in groups]
    triples = [since(first, k * (k - 1) / 2) for k in groups]
    joint = sum(
        weight * by_value * by_time / xp.where(every > 0, every, 1.0)
        for weight, (by_value, by_time, every) in ((1, pairs), (2 / 3, triples))
    )
    ends_season = xp.concat([first[1:] > position[:-1], first[:1] == 0])
    return Score(
        score=xp.sum(rises - falls, axis=1),
        pairs=xp.sum(in_season - tied, axis=1),
        unequal=xp.sum(rises + falls, axis=1),
        variance=xp.sum(sen + xp.where(ends_season, joint, 0.0), axis=1),
        sen_variance=xp.sum(sen, axis=1),
        count=xp.astype(xp.sum(present, axis=1), xp.int64),
    )


def serial_inflation(y: Array, *, lags: int, ranked: bool, critical: float) -> Array:
    """The factor by which autocorrelation in `y`, with its gaps closed, raises a score's variance.

    With `ranked` it is Hamed and Rao's, from the correlations of ranks that exceed `critical` / √n.
    Otherwise it is Yue and Wang's, from all correlations of the values.
    """
    xp = array_namespace(y)
    y = xp.take_along_axis(y, gaps_last(y), axis=1)
    present = xp.isfinite(y)
    n = xp.sum(xp.astype(present, y.dtype), axis=1)
    mean = xp.sum(xp.where(present, y, 0.0), axis=1) / n
    centred = centred_ranks(y) if ranked else xp.where(present, y - mean[:, None], 0.0)
    squares, total = xp.sum(centred**2, axis=1), xp.zeros_like(n)
    for lag in range(1, min(lags, y.shape[1] - 1) + 1):
        r = xp.where(squares > 0, xp.vecdot(centred[:, lag:], centred[:, :-lag]) / squares, 0.0)
        left = n - lag
        if ranked:
            weight = (left - 1) * (left - 2) / ((n - 1) * (n - 2))
            r = xp.where(r**2 * n > critical**2, weight * r, 0.0)
        total = total + left / n * r
    return xp.where(n > 2, 1 + 2 * total, xp.nan)
