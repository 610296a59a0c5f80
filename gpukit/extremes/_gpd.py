"""The generalised Pareto distribution (GPD), fitted by maximum likelihood."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal, transpose
from cpu_fallback.linalg import inverse, unpack_symmetric
from cpu_fallback.pareto import Drift, gpd_parameters
from cpu_fallback.status import Status
from gpukit._arrays import device_of, to_float, to_host, widest_float
from gpukit._checks import between, one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import t_interval
from gpukit._fit import spread_table
from gpukit._result import Result, bare, output, tally
from gpukit._text import Text, table
from gpukit._time import as_times
from gpukit.extremes._likelihood import maximise
from gpukit.extremes._peaks import Peaks, per_series
from gpukit.extremes._sample import Rows, Sample, as_sample
from gpukit.extremes._tail import Question

DRIFTS = {drift.name.lower(): drift for drift in Drift}
MAX_REPLICATES = 1_000_000
_SLOPES = {"none": (), "shape": ("shape_slope",), "scale": ("log_scale_slope",)}
_TITLES = {
    "none": "",
    "shape": ", with a trend in the shape",
    "scale": ", with a trend in the log scale",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GpdFit(Result):
    """A batch of fitted generalised Pareto distributions. Each array starts with the batch's shape.

    The methods that describe the tail take a number or a list, and a time or a list of times,
    which broadcast together to a last axis. With `interval="profile"` or `"bootstrap"` they add
    another: the estimate, and the lower and upper ends of its interval at `level`. Intervals hold
    the threshold, `rate` and `share` fixed. What lies below the threshold is NaN.

    Attributes
    ----------
    shape, scale : (...)
        At the time `origin`, with SciPy's sign: a negative shape has an end point.
    shape_slope, log_scale_slope : (...)
        Per year, or per unit of a numeric time; 0 if the model has no such trend.
    coef, se : (..., p)
        The `terms` of the model, with errors from the observed information.
    cov : (..., p, p)
    log_likelihood, count, iterations : (...)
    status : (...)
        Estimates are NaN unless it is OK. BOUNDARY: the likelihood rises all the way to a shape
        of −1. INVALID: a negative excess. SINGULAR: a trend, but all excesses have one time.
    origin : float
        In years, if the times were dates.
    """

    shape: Array = output("shape at the origin of time")
    scale: Array = output("scale at the origin of time", units="{y}")
    shape_slope: Array = output("trend in the shape", units="{per_time}")
    log_scale_slope: Array = output("trend in the log of the scale", units="{per_time}")
    coef: Array = output("coefficient", "term")
    se: Array = output("standard error", "term")
    cov: Array = output("covariance of the coefficients", "term", "other_term")
    log_likelihood: Array = output("log-likelihood")
    count: Array = output("excesses used")
    iterations: Array = output("evaluations of the likelihood")
    status: Array = output("outcome of the fit")
    trend: str
    origin: float
    _sample: Sample
    _summit: Array  # (..., 10): theta, log-likelihood and information, in the units of Rows
    _threshold: Array
    _rate: Array
    _counts: tuple[Array, Array]  # exceedances and observations

    @property
    def terms(self) -> tuple[str, ...]:
        return ("shape", "scale", *_SLOPES[self.trend])

    @property
    def method(self) -> str:
        return f"Generalised Pareto{_TITLES[self.trend]}"

    def conf_int(self, level: float = 0.95) -> Array:
        """Normal intervals (..., p, 2) of the coefficients. With few peaks they are too narrow."""
        se = bare(self.se)
        with device_of(se):
            df = array_namespace(se).full_like(se[..., :1], np.inf)
        return t_interval(self._labels, self.coef, se, df, level, "term")

    def shape_at(self, time: Any) -> Array:
        """The shape at each time."""
        return self._ask("shape", 0.0, time)

    def scale_at(self, time: Any) -> Array:
        """The scale at each time."""
        return self._ask("scale", 0.0, time)

    def return_level(
        self,
        period: Any,
        time: Any = None,
        *,
        interval: str | None = None,
        level: float = 0.95,
        replicates: int = 999,
        seed: int = 0,
    ) -> Array:
        """The level that peaks pass once in `period` years on average, were `time` to last."""
        if self._rate is None:
            raise ValueError(
                "a return level needs the peaks per year; give fit_gpd peaks, or rate="
            )
        period = _numbers("period", period, 0, np.inf)
        return self._ask("return_level", period, time, 1.0, interval, level, replicates, seed)

    def quantile(
        self,
        q: Any,
        time: Any = None,
        *,
        share: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        replicates: int = 999,
        seed: int = 0,
    ) -> Array:
        """The value that a share `q` of all observations stay under.

        `share` is the share of them over the threshold: one number, or one for each time. The
        default comes from the peaks; for bare excesses it is 1, which describes the excesses.
        """
        q = _numbers("q", q, 0, 1)
        return self._ask("quantile", q, time, share, interval, level, replicates, seed)

    def tail_probability(
        self,
        value: Any,
        time: Any = None,
        *,
        share: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        replicates: int = 999,
        seed: int = 0,
    ) -> Array:
        """The probability that an observation is over `value`. `share` is as in `quantile`."""
        value = _numbers("value", value, -np.inf, np.inf)
        return self._ask("tail_probability", value, time, share, interval, level, replicates, seed)

    def end_point(
        self,
        time: Any = None,
        *,
        interval: str | None = None,
        level: float = 0.95,
        replicates: int = 999,
        seed: int = 0,
    ) -> Array:
        """The highest possible value: infinite unless the shape is negative."""
        return self._ask("end_point", np.inf, time, 1.0, interval, level, replicates, seed)

    def summary(self) -> str:
        """A table of the coefficients; for a batch, of their spread over the series."""
        names = ("coef", "se", "count", "log_likelihood", "status")
        coef, se, count, level, status = self._on_host(*names)
        lines = [f"{self.method} ({self.engine} engine)"]
        lines += [f"shape and scale at time {self.origin:.6g}"] * (self.trend != "none")
        if status.ndim:
            return Text("\n".join([*lines, spread_table(self.terms, coef, se, status)]))
        note = f"{count} excesses, log-likelihood {level:.6g}, status {tally(status).split()[0]}"
        rows = zip(self.terms, coef.tolist(), se.tolist(), strict=True)
        return Text("\n".join([*lines, note, "", table(["term", "coef", "se"], rows)]))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: the peaks, a quantile plot and a return-level plot of one series.

        Without an index, a batch is drawn as a map or histogram of each coefficient.
        """
        from gpukit._plots import extremes, fits

        if index is None and self.status.ndim:
            return fits.batch_figure(self)  # type: ignore[arg-type]
        return extremes.fit_figure(self, () if index is None else index)

    def _ask(
        self,
        kind: str,
        given: Any,
        time: Any,
        share: Any = 1.0,
        interval: str | None = None,
        level: float = 0.95,
        replicates: int = 999,
        seed: int = 0,
    ) -> Array:
        if interval is not None:
            one_of("interval", interval, ("profile", "bootstrap"))
        replicates = whole_number("replicates", replicates, minimum=2, maximum=MAX_REPLICATES)
        drift, level = DRIFTS[self.trend], between("level", level, 0, 1)
        question = Question(
            drift, kind == "tail_probability", level, replicates, whole_number("seed", seed)
        )
        if time is None and drift != Drift.NONE:
            raise TypeError(f"the fit has a trend, so give the time or times of the {kind}")
        when = 0.0 if time is None else self._sample.since_origin(time).reshape(np.shape(time))
        counts = self._counts if share is None else (np.ones(()), np.ones(()))
        share = 1.0 if share is None else _numbers("share", share, 0, 1)
        try:
            points = np.broadcast_arrays(given, when, share)
        except ValueError:
            sizes = [np.size(values) for values in (given, when, share)]
            raise ValueError(
                f"values, times and shares must pair up; got {sizes} of them"
            ) from None
        size, rate = points[0].size, np.ones(()) if self._rate is None else self._rate
        own = (self._threshold, rate, *counts)
        own += (self._sample.numbers() if interval == "bootstrap" else np.zeros((), np.int64),)
        found, _ = self._sample.map(
            partial(_answer, kind, question, interval, np.reshape(points, (3, size)).astype(float)),
            [(self._summit, 1), *((values[..., None], 1) for values in own)],
            timed=drift != Drift.NONE,
            row_bytes=size * (64 * replicates if interval == "bootstrap" else 200),
        )
        values, labels = found["values"], self._labels
        axes: tuple[str, ...] = ("point", "bound")
        if not interval:
            values, axes = values[..., 0], axes[:1]
        if not points[0].ndim:
            values, axes = values[..., 0, :] if interval else values[..., 0], axes[1:]
        elif np.shape(when) == (size,):
            years, dates = as_times(time)
            axes, labels = (
                ("time", *axes[1:]),
                labels.with_axes(time=years if dates is None else dates),
            )
        else:
            labels = labels.with_axes(point=points[0])
        labels = labels.with_axes(bound=["estimate", "lower", "upper"])
        units = {} if kind in ("shape", "tail_probability") else {"units": "{y}"}
        return labels.wrap(kind, values, axes, long_name=kind.replace("_", " "), **units)


def fit_gpd(
    excess: Any,
    *,
    time: Any = None,
    trend: str | None = None,
    origin: Any = None,
    threshold: Any = None,
    rate: Any = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> GpdFit:
    """Fit P(excess > y) = (1 + shape · y / scale)^(−1 / shape) to each series.

    The estimate is the local maximum of the likelihood with shapes over −1, below which the
    likelihood has no bound.

    Parameters
    ----------
    excess : array (..., n), or `Peaks`
        Independent excesses over a threshold. NaN, infinite and masked values are left out.
    time : array (n,), or of the shape of `excess`
        Dates or numbers, in any order. Peaks have their own.
    trend : "none", "shape" or "scale"
        What is linear in time: the shape, or the log of the scale. The default is "shape" if
        `time` is given, else "none".
    origin
        The time that `shape` and `scale` describe: by default 0, or the middle of the dates.
    threshold, rate : float, or one for each series
        For the tail of bare excesses: what they exceed (0 by default), and how many come in a
        year. Peaks have their own.
    axis, dim, engine, memory
        As in `gpukit.regression.fit_m`. A DataArray's "time" dimension is the default.

    Examples
    --------
    Five exponential excesses over 10 a year have a 100-year level of 10 + log 500 = 16.2:

    >>> excess = np.random.default_rng(0).exponential(size=100_000)
    >>> fit = fit_gpd(excess, threshold=10, rate=5)
    >>> round(float(fit.scale), 1), round(float(fit.return_level(100)))
    (1.0, 16)
    """
    trend = (
        ("none" if time is None else "shape") if trend is None else one_of("trend", trend, DRIFTS)
    )
    drift, timed = DRIFTS[trend], trend != "none"
    options: dict[str, Any] = {"axis": axis, "dim": dim, "engine": engine, "memory": memory}
    sample = as_sample(excess, time, timed=timed, origin=origin, **options)
    counts = (np.ones(()), np.ones(()))
    if isinstance(excess, Peaks):
        if threshold is not None:
            raise TypeError("peaks know their own threshold; leave it out")
        threshold, rate = excess.threshold, excess.rate if rate is None else rate
        counts = (bare(excess.exceedances), bare(excess.observations))
    if isinstance(rate, int | float):
        between("rate", rate, 0)
    own = partial(per_series, values=sample.excess, labels=sample.labels)
    known = {"_threshold": own("threshold", 0.0 if threshold is None else threshold)}
    known |= {"_rate": None if rate is None else own("rate", rate), "_counts": counts}
    found, engine = sample.map(partial(_fit, drift), timed=timed)
    terms = ["shape", "scale", *_SLOPES[trend]]
    labels = sample.labels.with_axes(term=terms, other_term=terms)
    return GpdFit._build(
        labels, **found, **known, engine=engine, trend=trend, origin=sample.origin, _sample=sample
    )


def _numbers(name: str, value: Any, low: float, high: float) -> np.ndarray:
    values = to_host(value)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise TypeError(f"{name} must be a number or a list of them; got {value!r}")
    if not ((values >= low) & (values <= high)).all():
        raise ValueError(f"{name} must be from {low:g} to {high:g}; got {value!r}")
    return values.astype(float)


def _fit(drift: Drift, engine: Engine, rows: Rows) -> Arrays:
    xp, best = array_namespace(rows.y), maximise(engine, rows, drift)
    regular = best.status == int(Status.OK)
    theta = xp.where(regular[:, None], best.theta, xp.nan)
    level = xp.where(regular, best.log_likelihood, xp.nan)
    information = xp.where(regular[:, None], best.information, xp.nan)

    lead, slope, zero = -rows.centre / rows.half, theta[:, 2] / rows.half, theta[:, 0] * 0 + 0.0
    shape, log_scale = (v[:, 0] for v in gpd_parameters(theta, lead[:, None], drift))
    scale, size = rows.unit * xp.exp(log_scale), 2 if drift == Drift.NONE else 3
    by_theta = (
        (zero + 1, zero, lead if drift == Drift.SHAPE else zero),
        (zero, scale, scale * lead if drift == Drift.SCALE else zero),
        (zero, zero, 1 / rows.half),
    )
    jacobian = xp.stack([xp.stack(row, axis=1) for row in by_theta[:size]], axis=1)
    cov = jacobian @ inverse(unpack_symmetric(information, 3)) @ transpose(jacobian)
    return {
        "shape": shape,
        "scale": scale,
        "shape_slope": slope if drift == Drift.SHAPE else zero,
        "log_scale_slope": slope if drift == Drift.SCALE else zero,
        "coef": xp.stack([shape, scale, slope][:size], axis=1),
        "se": xp.sqrt(diagonal(cov)),
        "cov": cov,
        "log_likelihood": level - xp.astype(rows.count, level.dtype) * xp.log(rows.unit),
        "count": rows.count,
        "iterations": best.iterations,
        "status": best.status,
        "_summit": xp.concat([theta, level[:, None], information], axis=1),
    }


def _answer(
    kind: str,
    question: Question,
    interval: str | None,
    points: np.ndarray,
    engine: Engine,
    rows: Rows,
    summit: Array,
    *own: Array,
) -> Arrays:
    xp, width = array_namespace(summit), widest_float(summit)
    threshold, rate, exceedances, observations = (to_float(v, width) for v in own[:4])
    given, time, share = (engine.put(v.astype(width)) + xp.zeros_like(rate) for v in points)
    theta, share = summit[:, :3], share * exceedances / observations
    if kind in ("shape", "scale"):
        shape, log_scale, _ = question.parameters(rows, theta, time)
        values = shape if kind == "shape" else xp.exp(log_scale)
        return {"values": (values + given)[..., None]}
    if kind == "return_level":
        given = xp.log(rate * given)
    elif kind == "quantile":
        given = xp.log(share) - xp.log1p(-given)
    elif kind == "tail_probability":
        given = given - threshold
    found = [question.answer(rows, theta, time, given)]
    if interval and not theta.shape[0]:
        found *= 3
    elif interval == "profile":
        found += question.profile(engine, rows, theta, time, given, summit[:, 3])
    elif interval == "bootstrap":
        found += question.bootstrap(engine, rows, theta, time, given, summit[:, 4:], own[4][:, 0])
    if question.inverse:
        found = [share * xp.exp(-depth) for depth in (found[0], *found[:0:-1])]
    else:
        found = [threshold + excess for excess in found]
    return {"values": xp.stack(found, axis=-1)}
