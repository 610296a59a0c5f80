"""The Mann-Kendall test for a monotonic trend."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.kendall import kendall_score, serial_inflation
from cpu_fallback.order import gaps_last
from cpu_fallback.status import Status
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._pixel_test import PixelTest
from gpukit._record import as_record
from gpukit._result import output
from gpukit._theil_sen import normal_test, slopes_at
from gpukit._timeline import Block, Timeline, identified

_INFLATING = ("hamed-rao", "yue-wang")
_WHITENING = ("prewhiten", "trend-free-prewhiten")
CORRECTIONS = (*_INFLATING, *_WHITENING, "hirsch-slack")
_SIGNIFICANT = 1.959963984540054  # Hamed and Rao keep the correlations that pass a 5% test


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MannKendall(PixelTest):
    """The Mann-Kendall test of each pixel. Each array has the shape of one date of the cube.

    Attributes
    ----------
    statistic, variance
        S, the pairs of dates that rise less those that fall, and its variance with no trend.
    z, pvalue
        S as a normal deviate, and the two-sided p-value.
    tau
        S over the number of pairs.
    slope
        Sen's: the median slope of the pairs, per year for dates, or per unit of `time`.
    count, status
        Dates used, and a `Status`. CONSTANT has S = 0. BOUNDARY has no p-value, since the
        correction left no positive variance. TOO_FEW and SINGULAR have no results.
    """

    variance: Array = output("variance of the statistic")
    z: Array = output("statistic as a normal deviate")
    tau: Array = output("Kendall's tau")
    slope: Array = output("Sen's slope", units="{slope}")

    _SUMMARISED = ("z", "tau", "slope")


def mann_kendall(
    cube: Any,
    time: Any = None,
    *,
    seasons: int | None = None,
    correction: str | None = None,
    lags: int | None = None,
    harmonics: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> MannKendall:
    """Test each pixel of a cube for a monotonic trend.

    S = Σ sign(yⱼ − yᵢ) over all tᵢ < tⱼ. Its variance allows for ties in values and in times.

    Parameters
    ----------
    cube : array (time, ...)
        NaN, infinite and masked values are left out per pixel.
    time : array (time,)
        Dates or numbers, in any order. The default is the cube's own coordinate or index, or else
        0, 1, 2, ..., divided by `seasons`.
    seasons : int
        Pair only dates in the same season of different years: 12 for calendar months, 4 for
        quarters. Numbers for `time` are taken as years.
    correction : str
        For autocorrelation. "hamed-rao" and "yue-wang" raise the variance, by the correlations of
        the detrended ranks or values. "prewhiten" tests yᵢ − r yᵢ₋₁, and "trend-free-prewhiten"
        sets the trend aside while it does that. With `seasons`, "hirsch-slack" allows for
        correlation between the seasons of a year. That and "prewhiten" hold their level best.
    lags : int
        The most lags that "hamed-rao" or "yue-wang" use; by default all, as published, though
        a few flag fewer false trends. Lags count a pixel's values, whatever the time between.
    harmonics : int
        Pairs of seasonal terms to remove first, fitted as by `gpukit.trend`.
    axis, dim, engine, memory
        As in `gpukit.trend`.

    Examples
    --------
    A slow rise that a strong season hides from the plain test:

    >>> years = np.arange(96) / 12
    >>> values = 0.1 * years + 3 * np.sin(2 * np.pi * years)
    >>> [bool(mann_kendall(values, years, seasons=s).pvalue < 0.01) for s in (None, 12)]
    [False, True]
    """
    if seasons is not None:
        seasons = whole_number("seasons", seasons, minimum=1, maximum=366)
    _check_correction(correction, seasons, lags)
    record = as_record(cube, time, harmonics=harmonics, axis=axis, dim=dim, per_unit=seasons or 1)
    timeline = Timeline.of(record, paired=True, seasons=seasons)
    if seasons and not (timeline.stop > timeline.first).any():
        raise ValueError(f"none of the {seasons} seasons has dates in two different years")
    if seasons and seasons > 1 and not timeline.first.any() and record.dates is None:
        raise ValueError("the times all fall in one season; with seasons, numbers must be years")
    test = _Test(
        correction,
        timeline.order.size if lags is None else int(lags),
        _steps(record.years[timeline.order]),
        _calendar(timeline) if correction == "hirsch-slack" else None,
    )
    values, name = timeline.map(test, record, engine=engine, memory=memory, wide=bool(correction))
    details = [f"{seasons} seasons"] * bool(seasons) + [f"{correction}"] * bool(correction)
    method = ", ".join(["Mann-Kendall test", *details])
    return MannKendall._build(record.labels, **values, engine=name, method=method)


def _check_correction(correction: str | None, seasons: int | None, lags: int | None) -> None:
    if correction is not None:
        one_of("correction", correction, CORRECTIONS)
        if correction == "hirsch-slack" and not seasons:
            raise ValueError("correction='hirsch-slack' needs seasons")
        if correction != "hirsch-slack" and seasons:
            raise ValueError(
                f"with seasons, correction must be 'hirsch-slack'; got {correction!r}. To use that "
                "one, remove the season with harmonics instead"
            )
    if lags is not None:
        whole_number("lags", lags, minimum=1)
        if correction not in _INFLATING:
            raise ValueError(f"lags needs correction='hamed-rao' or 'yue-wang'; got {correction!r}")


def _steps(time: np.ndarray) -> np.ndarray:
    """Times counted from one step before the first.

    Detrending ties the median pair but for rounding. With this origin it rounds as in other tools.
    """
    return time - time[0] + (time[1] - time[0] if time.size > 1 else 0)


def _calendar(timeline: Timeline) -> np.ndarray:
    """The position (year, season) of each date in the timeline, or −1 where there is none."""
    position = np.arange(timeline.order.size)
    if (timeline.stop != position).any():
        raise ValueError(
            "correction='hirsch-slack' takes one date at most for each season of a year; "
            "use more seasons, or take each season's median first"
        )
    year, season = (np.unique(k, return_inverse=True)[1] for k in (timeline.cycle, timeline.first))
    table = np.full((year.max() + 1, season.max() + 1), -1)
    table[year, season] = position
    return table


@dataclass(frozen=True)
class _Test:
    correction: str | None
    lags: int
    steps: np.ndarray
    calendar: np.ndarray | None

    def __call__(self, engine: Engine, block: Block) -> Arrays:
        xp, y = array_namespace(block.y), block.y
        score = raw = engine.run(kendall_score, y, block.first, block.stop)
        slope = slopes_at(engine, block, raw)[:, 0]
        variance = score.variance
        if self.calendar is not None:
            variance = _hirsch_slack(y, engine.put(self.calendar))
        elif self.correction:
            steps = engine.put(self.steps.astype("f4" if y.dtype == xp.float32 else "f8"))
            line = 0.0 if self.correction == "prewhiten" else slope[:, None] * steps
            if self.correction in _WHITENING:
                white = _whitened(engine, y - line) + line
                score = engine.run(kendall_score, white, block.first, block.stop)
                variance = score.variance
            else:
                ranked = self.correction == "hamed-rao"
                variance = variance * engine.run(
                    serial_inflation, y - line, lags=self.lags, ranked=ranked, critical=_SIGNIFICANT
                )

        constant, variance = raw.unequal == 0, variance * block.inflation
        # Yue and Wang's factor can be zero but for rounding.
        unusable = ~(variance > 1e-9 * raw.variance)
        status = block.status(
            (raw.pairs == 0, Status.SINGULAR),
            (constant, Status.CONSTANT),
            (unusable, Status.BOUNDARY),
        )
        variance = xp.where(constant, 0.0, xp.where(unusable, xp.nan, variance))
        z, pvalue = normal_test(
            score.score, xp.where(constant, 1.0, variance), continuity=self.calendar is None
        )
        floats = {"statistic": score.score, "variance": variance, "z": z, "pvalue": pvalue}
        floats |= {"tau": score.score / score.pairs, "slope": slope}
        known = identified(status)
        return {k: xp.where(known, v, xp.nan) for k, v in floats.items()} | {"status": status}


def _whitened(engine: Engine, y: Array) -> Array:
    """Each value less r times the one before it, where r is the correlation at lag 1."""
    xp = array_namespace(y)
    present = xp.isfinite(y)
    seen = xp.cumulative_sum(xp.astype(present, xp.int64), axis=1)
    n = xp.astype(seen[:, -1], y.dtype)
    factor = engine.run(serial_inflation, y, lags=1, ranked=False, critical=0.0)
    r = (factor - 1) * n / (2 * (n - 1))  # from factor = 1 + 2 (1 − 1/n) r
    previous = xp.take_along_axis(gaps_last(y), xp.where(seen > 1, seen - 2, 0), axis=1)
    white = y - r[:, None] * xp.take_along_axis(y, previous, axis=1)
    return xp.where(present & (seen > 1), white, xp.nan)


def _hirsch_slack(y: Array, calendar: Array) -> Array:
    """The variance of the seasons' summed scores over all orders of whole years.

    With aᵢⱼ the score between years i and j, it is (Σᵢ<ⱼ aᵢⱼ² + Σᵢ (Σⱼ aᵢⱼ)²) / 3.
    """
    xp = array_namespace(y)
    padded = xp.concat(
        [xp.full_like(y[:, :1], xp.nan), xp.where(xp.isfinite(y), y, xp.nan)], axis=1
    )
    table = xp.take(padded, xp.reshape(calendar + 1, (-1,)), axis=1)
    table = xp.reshape(table, (y.shape[0], *calendar.shape))
    totals, squares = xp.zeros_like(table[..., 0]), xp.zeros_like(y[:, 0])
    for lag in range(1, calendar.shape[0]):
        later, earlier = table[:, lag:, :], table[:, :-lag, :]
        signs = xp.astype(later > earlier, xp.int8) - xp.astype(later < earlier, xp.int8)
        between = xp.astype(xp.sum(signs, axis=2), y.dtype)
        squares = squares + xp.sum(between**2, axis=1)
        totals[:, lag:] += between
        totals[:, :-lag] -= between
    return (squares + xp.sum(totals**2, axis=1)) / 3
