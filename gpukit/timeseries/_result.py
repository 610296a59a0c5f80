"""Fitted autoregressions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays
from gpukit._estimates import t_interval
from gpukit._fit import spread_table
from gpukit._result import Result, bare, output, tally
from gpukit._series import Series
from gpukit._special import t_pvalue
from gpukit._text import Text, table
from gpukit.timeseries._input import Runner
from gpukit.timeseries._likelihood import companion

_SQUARINGS = 40


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Autoregression(Result):
    """What a single series and a vector share."""

    coef: Array
    se: Array
    intercept: Array
    log_likelihood: Array = output("log-likelihood")
    df: Array = output("degrees of freedom for Student's t")
    count: Array = output("times used, each with all its lags")
    status: Array = output("outcome of the fit")
    method: str
    _series: Series
    _run: Runner
    _variables: ClassVar[tuple[str, ...]] = ()  # the axis that a vector adds

    @property
    def order(self) -> int:
        return self.coef.shape[self.status.ndim]

    @property
    def terms(self) -> tuple[str, ...]:
        """A name for each coefficient of one series, in the order of `coef.ravel()`."""
        lags = [f"lag {k + 1}" for k in range(self.order)]
        if not self._variables:
            return tuple(lags)
        names = self._labels.axes["variable"]
        return tuple(f"{to} on {of}, {lag}" for lag in lags for to in names for of in names)

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals: the shape of `coef`, then (lower, upper)."""
        axes = ("lag", *self._variables, *(f"other_{name}" for name in self._variables))
        df = bare(self.df)[(..., *[None] * len(axes))]
        return t_interval(self._labels, self.coef, self.se, df, level, *axes)

    def residuals(self) -> Array:
        """Errors of one-step predictions, with time last; NaN where a lag is missing."""
        series, time = self._series, str(self._series.dim or "time")
        index = {} if series.index is None else {time: series.index}
        values = self._apply(_residuals)
        return self._labels.with_axes(**index).wrap("residual", values, (*self._variables, time))

    def predict(self, steps: int = 1) -> Array:
        """Forecasts of the next `steps` times; NaN if one of the last `order` is missing."""
        steps = whole_number("steps", steps, minimum=1)
        values = self._apply(partial(_forecast, steps=steps), steps)
        labels = self._labels.with_axes(step=np.arange(1, steps + 1))
        return labels.wrap("prediction", values, (*self._variables, "step"), units="{y}")

    def spectral_radius(self) -> Array:
        """The factor by which the slowest disturbance shrinks each time. Under 1 is stationary."""
        values = self._apply(_spectral_radius)[(..., *[0] * (1 + len(self._variables)))]
        return self._labels.wrap("spectral_radius", values)

    def summary(self) -> str:
        """A table of the coefficients; for a batch, of their spread over the series."""
        coef, se, df, count, status = self._on_host("coef", "se", "df", "count", "status")
        title = (
            f"{'V' * len(self._variables)}AR({self.order}), {self.method} ({self.engine} engine)"
        )
        if status.ndim:
            return Text(f"{title}\n{spread_table(self.terms, coef, se, status)}")
        coef, se = coef.ravel(), se.ravel()
        columns = np.column_stack([coef, se, coef / se, t_pvalue(coef / se, df[None])])
        rows = ([term, *row] for term, row in zip(self.terms, columns.tolist(), strict=True))
        body = table(["term", "coef", "se", "t", "p-value"], rows)
        return Text(f"{title}\n{count} times used, status {tally(status).split()[0]}\n\n{body}")

    def _apply(self, function: Callable[..., Array], extra: int = 0) -> Array:
        more, values = len(self._variables), self._series.values
        d = math.prod(values.shape[values.ndim - 1 - more : -1])
        model = [(bare(self.coef), 1 + 2 * more), (bare(self.intercept), more)]
        numbers = 6 * d * (self._series.length + extra) + 4 * (d * self.order) ** 2
        solve = partial(_as_vectors, function, self.order)
        return self._run(solve, values, 1 + more, model, numbers=numbers)[0]["values"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ArFit(Autoregression):
    """A batch of autoregressions. Each array starts with the batch's shape.

    Attributes
    ----------
    coef, se : (..., order)
    cov : (..., order, order)
    intercept, variance : (...)
        The constant, and the variance of the noise.
    log_likelihood : (...)
        Exact for "ml"; otherwise given the first `order` values of each run.
    df, count, status : (...)
        Errors are NaN unless the status is OK.
    """

    coef: Array = output("coefficient", "lag")
    se: Array = output("standard error", "lag")
    cov: Array = output("covariance of the coefficients", "lag", "other_lag")
    intercept: Array = output("intercept", units="{y}")
    variance: Array = output("variance of the noise")

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A Figure of one series and its residuals' correlations, or of a batch's coefficients."""
        from gpukit._plots import timeseries

        return timeseries.ar_figure(self, index)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarFit(Autoregression):
    """A batch of vector autoregressions, with the other attributes of `ArFit`.

    Attributes
    ----------
    coef, se : (..., order, d, d)
        `coef[k, i, j]` is the effect on variable i of variable j, k + 1 times earlier.
    intercept : (..., d)
    noise_cov : (..., d, d)
    """

    coef: Array = output("coefficient", "lag", "variable", "other_variable")
    se: Array = output("standard error", "lag", "variable", "other_variable")
    intercept: Array = output("intercept", "variable")
    noise_cov: Array = output("covariance of the noise", "variable", "other_variable")
    _variables: ClassVar[tuple[str, ...]] = ("variable",)

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A Figure of each lag's matrix, for the series at `index`."""
        from gpukit._plots import timeseries

        return timeseries.var_figure(self, index)


def _as_vectors(
    function: Callable[..., Array], order: int, rows: Array, coef: Array, intercept: Array
) -> Arrays:
    """Call `function` on series (batch, d, n), coefficients (batch, d, order × d), intercepts."""
    xp, batch, d = array_namespace(rows), rows.shape[0], math.prod(rows.shape[1:-1])
    series = xp.reshape(xp.where(xp.isfinite(rows), rows, xp.nan), (batch, d, rows.shape[-1]))
    coef = xp.permute_dims(xp.reshape(coef, (batch, order, d, d)), (0, 2, 1, 3))
    coef = xp.reshape(coef, (batch, d, order * d))
    values = function(series, coef, xp.reshape(intercept, (batch, d)))
    return {"values": values if rows.ndim == 3 else values[:, 0, :]}


def _residuals(rows: Array, coef: Array, intercept: Array) -> Array:
    xp, d = array_namespace(rows), rows.shape[1]
    order = coef.shape[-1] // d
    errors = rows[..., order:] - intercept[..., None]
    for k in range(order):
        errors = errors - coef[..., k * d : (k + 1) * d] @ rows[..., order - k - 1 : -k - 1]
    return xp.concat([xp.full_like(rows[..., :order], xp.nan), errors], axis=-1)


def _forecast(rows: Array, coef: Array, intercept: Array, steps: int) -> Array:
    xp, order = array_namespace(rows), coef.shape[-1] // rows.shape[1]
    path = [rows[..., k] for k in range(-order, 0)]
    for _ in range(steps):
        path.append(intercept + apply_matrix(coef, xp.concat(path[: -order - 1 : -1], axis=1)))
    return xp.stack(path[order:], axis=-1)


def _spectral_radius(rows: Array, coef: Array, _: Array) -> Array:
    """The limit of ‖Fᵏ‖^(1/k), since not every library has unsymmetric eigenvalues."""
    xp, power, radius = array_namespace(rows), companion(coef), 1.0
    for k in range(_SQUARINGS):
        size = xp.max(xp.abs(power), axis=(1, 2), keepdims=True)
        radius, power = radius * size ** (0.5**k), power / xp.where(size > 0, size, 1.0)
        power = power @ power
    return radius
