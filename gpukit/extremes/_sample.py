"""Excesses as the estimators take them in, and as an engine works on them."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from array_api_compat import array_namespace, is_array_api_obj

from cpu_fallback.arrays import Array, indices
from cpu_fallback.status import Status
from gpukit._arrays import as_array, float_width, is_float, is_labelled, to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._labels import Labels
from gpukit._model import check_aligned
from gpukit._series import as_series, map_series
from gpukit._threads import spans, thread_count
from gpukit._time import as_times
from gpukit._timeline import varies
from gpukit.extremes._peaks import Peaks

VALUE_BYTES = 320  # for each excess, at the height of a fit in array code
_PLACE_BYTES = 32  # for each time, before the excesses are moved together


class Rows(NamedTuple):
    """Each row's excesses at its front and NaN after, in the widest float."""

    y: Array  # over `unit`
    time: Array  # (time − centre) / half, from −1 to 1
    count: Array
    unit: Array  # the mean excess
    centre: Array
    half: Array

    @classmethod
    def of(cls, y: Array, time: Array = None) -> Self:
        xp, width = array_namespace(y), widest_float(y)
        y = to_float(y, float_width(y))
        present = xp.isfinite(y)
        if time is not None:
            time = to_float(time, width)
            present = present & xp.isfinite(time)
        count = xp.count_nonzero(present, axis=1)
        if not xp.all(present):
            y, time, present = _together(y, time, present, count)
        y = to_float(y, width)
        unit = xp.sum(xp.where(present, xp.abs(y), 0.0), axis=1) / xp.astype(count, y.dtype)
        unit = xp.where(unit > 0, unit, 1.0)
        y = y / unit[:, None]
        if time is None:
            zero = xp.zeros_like(unit)
            return cls(y, xp.broadcast_to(zero[:, None], y.shape), count, unit, zero, zero + 1)
        first = xp.min(xp.where(present, time, xp.inf), axis=1)
        half = (xp.max(xp.where(present, time, -xp.inf), axis=1) - first) / 2
        centre = first + half
        time = xp.where(present, (time - centre[:, None]) / half[:, None], 0.0)
        return cls(y, time, count, unit, centre, half)

    def take(self, rows: Array) -> Self:
        xp = array_namespace(rows)
        return type(self)(*(xp.take(values, rows, axis=0) for values in self))

    def status(self, fewest: int) -> Array:
        """Why each row cannot be fitted, or OK."""
        xp = array_namespace(self.y)
        status = xp.zeros_like(self.count, dtype=xp.uint8)
        for holds, outcome in (
            (~(self.half > 0), Status.SINGULAR),
            (~varies(self.y), Status.CONSTANT),
            (self.count < fewest, Status.TOO_FEW),
            (xp.any(self.y < 0, axis=1), Status.INVALID),
        ):
            status = xp.where(holds, int(outcome), status)
        return status


def _together(y: Array, time: Array, present: Array, count: Array) -> tuple[Array, Array, Array]:
    xp = array_namespace(y)
    (places,) = xp.nonzero(xp.reshape(present, (-1,)))
    column = indices(max(int(xp.max(count)), 1), y)
    present = column < count[:, None]
    wanted = xp.where(
        present, (xp.cumulative_sum(count) - count)[:, None] + column, places.shape[0]
    )
    places = xp.take(xp.concat([places, column[:1]]), xp.reshape(wanted, (-1,)))

    def gather(values: Array) -> Array:
        flat = xp.reshape(values, (-1,))
        own = xp.take(flat, places if values.ndim == 2 else places % y.shape[1])
        return xp.where(present, xp.reshape(own, present.shape), xp.nan)

    return gather(y), None if time is None else gather(time), present


def passes(engine: Engine, total: int, item_bytes: int) -> list[slice]:
    """Spans of `total` items, each of which fits one thread's share of the memory."""
    return spans(total, max(1, engine.memory // (2 * thread_count() * item_bytes)))


def repeated(engine: Engine, rows: Rows, times: int) -> Iterator[tuple[Array, Array]]:
    """Every pair of a row and a repeat, row by row, in passes that fit the memory."""
    for span in passes(engine, rows.y.shape[0] * times, VALUE_BYTES * rows.y.shape[1]):
        flat = indices(span.stop - span.start, rows.y) + span.start
        yield flat // times, flat % times


@dataclass(frozen=True)
class Sample:
    """A batch of excesses (..., n), and their times counted from `origin`."""

    excess: Array
    labels: Labels
    time: Array = None
    origin: float = 0.0
    dates: np.ndarray | None = None  # if the times were dates
    resources: dict[str, Any] = field(default_factory=dict)

    def since_origin(self, time: Any, name: str = "time") -> np.ndarray:
        years, dates = as_times(time)
        if self.time is not None and (dates is None) != (self.dates is None):
            kind = "numbers" if self.dates is None else "dates"
            raise TypeError(f"{name} must hold {kind}, as the times of the fit do; got {time!r}")
        return years - self.origin

    def numbers(self) -> Array:
        """The place of each series in the batch, which keys its random draws."""
        batch = tuple(self.excess.shape[:-1])
        return np.arange(math.prod(batch), dtype=np.int64).reshape(batch)

    def map(
        self,
        solve: Callable[..., Arrays],
        companions: Sequence[tuple[Array, int]] = (),
        *,
        timed: bool,
        row_bytes: int = 0,
    ) -> tuple[Arrays, str]:
        """`solve(engine, rows, *companions)` in blocks. Results get the input's float width,
        unless their name is private."""
        return map_series(
            partial(_solve_block, solve, timed),
            self.excess,
            [*([(self.time, 1)] if timed else []), *companions],
            row_bytes=_PLACE_BYTES * self.excess.shape[-1] + 1000 + row_bytes,
            **self.resources,
        )


def _solve_block(
    solve: Callable[..., Arrays], timed: bool, engine: Engine, y: Array, *others: Array
) -> Arrays:
    """Peaks are usually sparse, so only here is it known how many rows fit the memory."""
    xp, width = array_namespace(y), float_width(y)
    longest = int(xp.max(xp.count_nonzero(y == y, axis=1))) if y.shape[0] else 0
    parts = []
    for span in passes(engine, y.shape[0], VALUE_BYTES * max(longest, 1)) or [slice(0, 0)]:
        own = list(others)
        time: Array = own.pop(0) if timed else None
        rows = Rows.of(y[span, :], time[span, :] if timed and time.ndim == 2 else time)
        # Companions have a last axis, so that one series' are told from a batch's.
        own = [xp.broadcast_to(v, (y.shape[0], v.shape[-1]))[span, :] for v in own]
        parts.append(solve(engine, rows, *own))
    joined = {name: xp.concat([part[name] for part in parts], axis=0) for name in parts[0]}
    return {k: to_float(v, width) if is_float(v) and k[0] != "_" else v for k, v in joined.items()}


def as_sample(
    excess: Any,
    time: Any,
    *,
    timed: bool,
    origin: Any = None,
    axis: int | None,
    dim: Hashable | None,
    **resources: Any,
) -> Sample:
    """`timed` says that times are needed."""
    if isinstance(excess, Peaks):
        if time is not None or axis is not None or dim is not None:
            raise TypeError("peaks know their own times and axis; leave out time, axis and dim")
        excess, time = excess.excess, excess.time
    if is_labelled(excess) and axis is None and dim is None and "time" in excess.dims:
        dim = "time"
    if not is_labelled(excess) and (bare := as_array(excess, "excess")).shape == (0,):
        # No exceedances is an outcome, not a mistake.
        xp = array_namespace(bare)
        excess = xp.sum(to_float(bare, float_width(bare)), axis=0, keepdims=True) * xp.nan
        time = None if time is None else np.append(as_times(time)[0], 0.0)
    series = as_series(excess, "excess", axis=axis, dim=dim, default=-1)
    check_aligned(excess, time, "excess and time")
    values, labels = series.values, series.labels
    if time is None and timed:
        time = series.index
        if time is None:
            raise TypeError("a trend needs time, unless excess has a time coordinate or index")
    if time is None:
        return Sample(values, labels, resources=resources)

    if np.ndim(time) > 1 if isinstance(time, list | tuple) else getattr(time, "ndim", 1) > 1:
        time = time.transpose(*excess.dims) if is_labelled(time) and is_labelled(excess) else time
        years, dates = _own_times(time)
        if tuple(years.shape) != tuple(as_array(excess, "excess").shape):
            raise ValueError(f"time must have one axis, or the shape of excess; got {years.shape}")
        years = as_series(years, "time", axis=series.axis, dim=None, default=-1).values
    else:
        years, dates = as_times(time)
        if years.size != series.length:
            raise ValueError(
                f"time has {years.size} values, but excess has {series.length} along its time "
                "axis; name that axis with axis= or dim="
            )
    sample = Sample(values, labels, years, 0.0, dates)
    if origin is not None:
        start = sample.since_origin(origin, "origin")
        if start.size != 1 or not np.isfinite(start[0]):
            raise ValueError(f"origin must be one time; got {origin!r}")
        origin = float(start[0])
    elif dates is None or not np.isfinite(years).any():
        origin = 0.0
    else:
        origin = float(np.nanmin(years) + np.nanmax(years)) / 2
    labels = labels if dates is None else labels.with_units(per_time="year-1")
    return Sample(values, labels, years - origin, origin, dates, resources)


def _own_times(time: Any) -> tuple[Array, np.ndarray | None]:
    """Times that differ from series to series. Numbers stay in their library."""
    time = time.data if is_labelled(time) else time
    if is_array_api_obj(time) and not isinstance(time, np.ndarray):
        time = as_array(time, "time")
        return to_float(time, widest_float(time)), None
    years, dates = as_times(np.ravel(time))
    return years.reshape(np.shape(time)), dates
