"""Peaks over a threshold."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices
from cpu_fallback.status import Status
from gpukit._arrays import as_array, float_width, is_labelled, to_float, widest_float
from gpukit._checks import between
from gpukit._engines.base import Arrays, Engine
from gpukit._labels import Labels
from gpukit._model import check_aligned
from gpukit._record import as_record
from gpukit._result import Result, output
from gpukit._series import map_series
from gpukit.extremes._clock import Clock


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Peaks(Result):
    """The largest value of each cluster of exceedances. `fit_gpd` and the tests take it whole.

    Attributes
    ----------
    excess : (..., time)
        Each peak less the threshold, and NaN at all other times.
    time : (time,)
        The known times in rising order, on the host.
    threshold, count, exceedances, observations : (...)
        `count` is of peaks; `exceedances` of all values over the threshold.
    rate : (...)
        Peaks per observed year, or per unit of a numeric time.
    status : (...)
        TOO_FEW where a series has no observations or no threshold.
    """

    excess: Array = output("excess of a peak over the threshold", "time", units="{y}")
    threshold: Array = output("threshold", units="{y}")
    count: Array = output("peaks")
    exceedances: Array = output("values over the threshold")
    observations: Array = output("values present")
    rate: Array = output("peaks per year, or per unit of time")
    status: Array = output("outcome")
    time: np.ndarray


def find_peaks(
    cube: Any,
    time: Any = None,
    *,
    threshold: Any = None,
    quantile: float | None = None,
    run: Any = None,
    block: Any = None,
    per_year: float | None = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Peaks:
    """Find the values strictly over a threshold, and keep the largest of each cluster.

    Parameters
    ----------
    cube : array (time, ...)
        NaN, infinite and masked values are missing.
    time : array (time,)
        Dates or numbers, in any order. The default is the cube's own coordinate or index, or
        else the order of its values.
    threshold, quantile
        One of them: a value (or one for each series), or a quantile of each series.
    run
        Exceedances more than this far apart, such as "72h", are in different clusters, whether
        the values between them are low or missing. A number, if the times are numbers.
    block
        Instead, each block of this length from the first time is a cluster; or each calendar
        "month" or "year". With neither, every exceedance is a peak.
    per_year : float
        How many values make a full year, for `rate`. The default is the number of dates in a
        typical calendar year, so a record of summers alone counts each summer as a year.
    axis, dim, engine, memory
        As in `gpukit.trend`.

    Examples
    --------
    The 5 and the 7 are one event:

    >>> find_peaks([5, 0, 7, 0, 0, 0, 6], threshold=4, run=2).excess
    array([nan, nan,  3., nan, nan, nan,  2.])
    """
    if (threshold is None) == (quantile is None):
        raise ValueError("give either threshold or quantile, such as quantile=0.95")
    if run is not None and block is not None:
        raise ValueError(f"give run or block, not both; got run={run!r} and block={block!r}")
    record = as_record(cube, time, harmonics=0, axis=axis, dim=dim, per_unit=1)
    values, labels = record.model.series.values, record.model.series.labels
    known = np.flatnonzero(np.isfinite(record.years))
    order = known[np.argsort(record.years[known], kind="stable")]
    clock = Clock(record.years[order], None if record.dates is None else record.dates[order])

    # Neighbouring exceedances are in one cluster unless their marks differ by more than `apart`.
    marks, apart = clock.years, -1.0
    if run is not None:
        apart = clock.duration("run", run) + clock.rounding
    elif block is not None:
        marks, apart = clock.blocks(block), 0.5
    per_year = clock.per_year() if per_year is None else between("per_year", per_year, 0)
    if quantile is None:
        check_aligned(cube, threshold, "cube and threshold")
        companions = [(per_series("threshold", threshold, values, labels), 0)]
    else:
        quantile, companions = between("quantile", quantile, 0, 1), []
    found, engine = map_series(
        partial(_peaks, order, marks - marks[0], apart, quantile, per_year),
        values,
        companions,
        row_bytes=96 * values.shape[-1],
        engine=engine,
        memory=memory,
    )
    times = clock.years if clock.dates is None else clock.dates
    return Peaks._build(labels.with_axes(time=times), **found, time=times, engine=engine)


def per_series(name: str, value: Any, values: Array, labels: Labels) -> Array:
    """One number for all series of `values` (..., n), or one for each."""
    if is_labelled(value) and labels.dims is not None and set(value.dims) <= set(labels.dims):
        absent = [dim for dim in labels.dims if dim not in value.dims]
        value = value.expand_dims(absent).transpose(*labels.dims)
    array, batch = as_array(value, name), tuple(values.shape[:-1])
    sizes = zip(array.shape[::-1], batch[::-1], strict=False)
    if array.ndim > len(batch) or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"{name} must be one number, or one for each series {batch}; "
            f"got shape {tuple(array.shape)}"
        )
    if isinstance(value, float) and not np.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value}")
    return array


def row_quantile(values: Array, level: float) -> Array:
    """The quantile of each row, interpolated as by NumPy and skipping NaN. Allows infinities."""
    xp = array_namespace(values)
    ordered = xp.sort(xp.where(xp.isnan(values), xp.inf, values), axis=1, stable=False)
    count = xp.count_nonzero(values == values, axis=1)
    place = (
        xp.astype(xp.where(count > 0, count - 1, count), getattr(xp, widest_float(values))) * level
    )
    low, high = (
        xp.take_along_axis(ordered, xp.astype(end, xp.int64)[:, None], axis=1)[:, 0]
        for end in (xp.floor(place), xp.ceil(place))
    )
    between_them = low + xp.astype(place - xp.floor(place), values.dtype) * (high - low)
    return xp.where(count > 0, xp.where(low == high, low, between_them), xp.nan)


def _peaks(
    order: np.ndarray,
    marks: np.ndarray,
    apart: float,
    quantile: float | None,
    per_year: float,
    engine: Engine,
    y: Array,
    threshold: Array = None,
) -> Arrays:
    xp, width = array_namespace(y), float_width(y)
    y = to_float(y, width)
    if not np.array_equal(order, np.arange(y.shape[1])):
        y = xp.take(y, engine.put(order), axis=1)
    present = xp.isfinite(y)
    y, observations = xp.where(present, y, xp.nan), xp.count_nonzero(present, axis=1)
    if quantile is None:
        # In the data's own type, where a stored 0.1 does not exceed a threshold of 0.1.
        threshold = to_float(threshold, width) + xp.zeros_like(y[:, 0])
    else:
        threshold = row_quantile(y, quantile)
    usable = (observations > 0) & xp.isfinite(threshold)
    threshold = xp.where(usable, threshold, xp.nan)
    over = peak = y > threshold[:, None]
    if apart >= 0:
        peak = _cluster_maxima(y, over, engine.put(marks.astype(widest_float(y))), apart)
    count = xp.count_nonzero(peak, axis=1)
    rate = per_year * xp.astype(count, y.dtype) / xp.astype(observations, y.dtype)
    return {
        "excess": xp.where(peak, y - threshold[:, None], xp.nan),
        "threshold": threshold,
        "count": count,
        "exceedances": xp.count_nonzero(over, axis=1),
        "observations": observations,
        "rate": xp.where(usable, rate, xp.nan),
        "status": xp.astype(~usable, xp.uint8) * int(Status.TOO_FEW),
    }


def _cluster_maxima(y: Array, over: Array, marks: Array, apart: float) -> Array:
    """Which exceedances are the first largest of their cluster. Works on them alone."""
    xp, flat = array_namespace(y), array_namespace(y).reshape(over, (-1,))
    (places,) = xp.nonzero(flat)
    if places.shape[0] < 2:
        return over
    row, mark = places // y.shape[1], xp.take(marks, places % y.shape[1])
    new = (row[1:] != row[:-1]) | (mark[1:] - mark[:-1] > apart)
    cluster = xp.cumulative_sum(xp.astype(new, xp.int64), include_initial=True)
    value, place = xp.take(xp.reshape(y, (-1,)), places), indices(places.shape[0], y)
    # Each pass doubles the reach within which a value is known to be the first largest.
    before, after, reach = value, value, 1
    while reach < places.shape[0] and xp.any(same := cluster[reach:] == cluster[:-reach]):
        earlier = xp.where(same, xp.maximum(before[reach:], before[:-reach]), before[reach:])
        later = xp.where(same, xp.maximum(after[:-reach], after[reach:]), after[:-reach])
        before, after = xp.concat([before[:reach], earlier]), xp.concat([later, after[-reach:]])
        reach *= 2
    record = xp.concat([place[:1] == 0, new | (value[1:] > before[:-1])])
    peak = xp.zeros_like(flat)
    peak[flat] = record & (value >= after)
    return xp.reshape(peak, y.shape)
