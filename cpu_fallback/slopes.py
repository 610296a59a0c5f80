"""The slopes between pairs of dates. Rows and their pairs are as in kendall.py."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices, nanmedian
from cpu_fallback.kendall import longest_lag

# Rows are sorted a few at a time, so that their slopes take about this many times the room of `y`.
_SLOPES_PER_VALUE = 6


class Level(NamedTuple):
    level: Array
    deviation: Array


def pair_slopes(
    y: Array, time: Array, first: Array, stop: Array, pairs: Array, cuts: Array
) -> Array:
    """The values (series, 1 or 3) that cut each row's sorted slopes after `cuts` of them.

    A whole number gives the mean of two neighbours, and k − 1/2 gives slope k, counted from 1.
    Cuts outside (0, `pairs`) give NaN, where `pairs` is the row's number of slopes.
    """
    xp = array_namespace(y)
    rows, lags = y.shape[0], longest_lag(first)
    wanted = (cuts > 0) & (cuts < pairs[:, None])
    found = xp.full_like(cuts, xp.nan)
    if not lags or not bool(xp.any(wanted)):
        return found
    y, cuts = xp.where(xp.isfinite(y), y, xp.nan), xp.where(wanted, cuts, 0.5)
    partner = indices(y.shape[1], y)
    first, stop = xp.astype(first, xp.int64), xp.astype(stop, xp.int64)
    spans = [
        xp.where(
            (partner[:-lag] >= first[lag:]) & (partner[:-lag] < stop[lag:]),
            time[lag:] - time[:-lag],
            xp.nan,
        )
        for lag in range(1, lags + 1)
    ]

    def cut_sorted(y: Array, cuts: Array) -> Array:
        slopes = xp.concat([(y[:, k:] - y[:, :-k]) / t for k, t in enumerate(spans, 1)], axis=1)
        slopes = xp.where(xp.isnan(slopes), xp.inf, slopes)
        slopes = xp.sort(slopes, axis=1, stable=False)
        below, above = (
            xp.take_along_axis(slopes, xp.astype(place, xp.int64), axis=1)
            for place in (xp.ceil(cuts) - 1, xp.floor(cuts))
        )
        return xp.where(below == above, below, (below + above) / 2)

    step = max(1, rows * _SLOPES_PER_VALUE // lags)
    for start in range(0, rows, step):
        part = slice(start, min(start + step, rows))
        found[part, :] = cut_sorted(y[part, :], cuts[part, :])
    return xp.where(wanted, found, xp.nan)


def median_level(y: Array, time: Array, slope: Array) -> Level:
    """The median of y − slope time, and the median distance from it; NaN if there is none."""
    xp = array_namespace(y)
    rest = xp.where(xp.isfinite(y), y, xp.nan) - slope[:, None] * time
    level = nanmedian(rest)
    found = (level, nanmedian(xp.abs(rest - level[:, None])))
    return Level(*(xp.where(xp.isfinite(level), values, xp.nan) for values in found))
