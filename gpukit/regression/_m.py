"""M-estimation."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.irls import (
    Solution,
    covariance,
    has_errors,
    irls,
    mad_scale,
    root_mean_square,
    weighted_irls,
)
from cpu_fallback.loss import Loss
from cpu_fallback.status import Status
from gpukit._checks import between, flag, one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit.regression import _tuning
from gpukit.regression._errors import Errors, count_of, sandwich
from gpukit.regression._gradient import Problem
from gpukit.regression._leverage import leverage_weights
from gpukit.regression._linear import LinearEstimator, degrees_of_freedom, in_units_of_y

# Each constant gives 95% efficiency under normal errors.
LOSSES = {"huber": (Loss.HUBER, 1.345), "bisquare": (Loss.BISQUARE, 4.685)}
_DF_COST_PER_TERM = {Loss.HUBER: 1.2, Loss.BISQUARE: 3.0}
_LEAST_SQUARES_C = 1e6
_COST_OF_CHOICE = 4.0  # observations' worth of variance that picking the best τ hides


def fit_m(
    y: Any,
    X: Any = None,
    *,
    loss: str = "huber",
    c: float | str | None = None,
    weights: Any = None,
    mallows: bool = False,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit a robust linear regression to each series, by M-estimation.

    Solves Σ ψ(r / scale) x = 0 with scale = median |r| / 0.6745, by iteratively reweighted least
    squares. Standard errors are Huber's, for independent errors of equal spread. It resists
    outliers in `y`, and with `mallows` a few in `X`. On tensors, series that have standard errors
    pass gradients.

    Parameters
    ----------
    y : array (..., n), or a formula such as "y ~ x + C(site)" with `data`
        NaN, infinite and masked values, in `y` or in a row of `X`, are left out per series.
    X : array (n,), (n, p) or (..., n, p)
        One design for all series, or one each.
    loss : "huber" or "bisquare"
    c : float or "auto"
        The tuning constant: by default 1.345 for Huber and 4.685 for the bisquare. "auto" picks
        the most efficient for each series, and returns a `TunedFit`.
    weights : array (n,) or like `y`, or a column's name
        Inverse variances of the observations, up to a factor. A weight of 0 leaves one out.
    mallows : bool
        Whether to limit the pull of observations that are far out in `X`.
    intercept : bool
        Whether to put a column of ones before `X`.
    axis, dim
        The axis of `y` that holds observations (the last by default), or its name in a DataArray.
    tol, max_iter
        Stop when a step moves the fitted values by under `tol` scales: by default 1e-9, or 1e-5
        in float32. `max_iter` is 300, or 3,000 with c="auto".
    engine, memory
        The engine, and the budget for working memory, such as "64MB".

    Examples
    --------
    One wild value leaves the slope of 3 alone:

    >>> import numpy as np
    >>> x = np.arange(20.0)
    >>> y = 3 * x + 1 + np.random.default_rng(0).normal(size=20)
    >>> y[-1] = 500
    >>> round(float(fit_m(y, x, loss="bisquare").coef[1]), 1)
    3.0
    """
    estimator = MEstimator.checked(loss, c, tol, max_iter)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    columns = []
    if flag("mallows", mallows):
        columns.append(leverage_weights(model, engine=engine, memory=memory))
    values = estimator.fit(model, *columns, weights=weights, engine=engine, memory=memory)
    values["method"] += ", Mallows weights" * bool(mallows)
    if estimator.c is not None:
        return Fit._build(model.labels, **values)
    grid = _tuning.M_GRIDS[estimator.loss]
    return _tuning.TunedFit._build(model.labels.with_axes(grid=list(grid)), **values, grid=grid)


@dataclass(frozen=True, kw_only=True)
class MEstimator(LinearEstimator):
    """Its columns are case weights, which multiply."""

    takes_case_weights = True

    loss: Loss
    c: float | None  # None if each series chooses its own
    tol: float | None
    max_iter: int

    @classmethod
    def checked(
        cls, loss: str, c: Any, tol: float | None = None, max_iter: int | None = None
    ) -> "MEstimator":
        code, default = LOSSES[one_of("loss", loss, LOSSES)]
        c = default if c is None else _tuning.constant_or_auto(c)
        if max_iter is None:
            max_iter = 300 if c else 3000  # a small c converges slowly
        return cls(
            loss=code,
            c=c,
            tol=None if tol is None else between("tol", tol, 0, 1),
            max_iter=whole_number("max_iter", max_iter, minimum=1, maximum=10**6),
        )

    @property
    def method(self) -> str:
        c = f"c = {self.c:g}" if self.c else "c from the data"
        return f"M-estimate, {self.loss.name.lower()} loss, {c}"

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp = array_namespace(y)
        if self.c and not columns:
            fit = engine.run(irls, y, basis, c=self.c, **self._options(tolerance))
            spare = xp.astype(fit.count - basis.shape[-1], y.dtype)
            df = degrees_of_freedom(spare, 0.75, _DF_COST_PER_TERM[self.loss] * basis.shape[-1])
            df = xp.where(fit.status == int(Status.NOT_ROBUST), spare, df)
            return fit._asdict() | {"df": df, "cov": in_units_of_y(fit.cov, fit.scale)}

        used = _case_weights(y, columns)
        found, c, choice = self._weighted(engine, y, basis, used, tolerance)
        c = xp.where(found.status == int(Status.NOT_ROBUST), _LEAST_SQUARES_C, c)
        errors = self._errors(_standardised(y, basis, used, found), used, basis, c)
        cov = xp.where(has_errors(found.status)[:, None, None], errors.cov, xp.nan)
        cov = in_units_of_y(cov, found.scale)
        return found._asdict() | choice | {"df": errors.df, "cov": cov, "_c": c}

    def coefficients(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Array:
        if self.c and not columns:
            return engine.run(irls, y, basis, c=self.c, **self._options(tolerance)).coef
        return self._weighted(engine, y, basis, _case_weights(y, columns), tolerance)[0].coef

    def smooth(self, problem: Problem) -> Arrays:
        """The score equations, and the scale as the MAD, or the usual one for least squares."""
        xp, (_, basis, present, fit) = array_namespace(problem.used), problem
        plain = fit["status"] == int(Status.NOT_ROBUST)
        used = xp.where(present > 0, fit.get("_column0", 1.0), present)
        c = fit["_c"] if "_c" in fit else xp.full_like(fit["scale"], self.c)
        c = xp.where(plain, _LEAST_SQUARES_C, c)

        def spread(residual: Array, scale: Array) -> Array:
            mad = mad_scale(residual, used, weighted="_column0" in fit)
            usual = root_mean_square(residual, present, basis.shape[-1])
            return scale - xp.where(plain, usual, mad)

        step, residual, scale = problem._replace(used=used).root(self.loss, c.mul, spread)
        if "_c" in fit:
            errors = self._errors(residual / scale[:, None], used, basis, c)
            return {"coef": step, "scale": scale, "cov": in_units_of_y(errors.cov, scale)}
        cov = covariance(residual, used, basis, c * scale, self.loss)
        return {"coef": step, "scale": scale, "cov": cov}

    def _options(self, tolerance: float) -> dict[str, Any]:
        return {"loss": self.loss, "tol": self.tol or tolerance, "max_iter": self.max_iter}

    def _weighted(
        self, engine: Engine, y: Array, basis: Array, used: Array, tolerance: float
    ) -> tuple[Solution, Array, Arrays]:
        """The solution, each series' constant, and the results of choosing it."""
        xp, options = array_namespace(y), self._options(tolerance)
        c = xp.full_like(y[:, 0], self.c or LOSSES[self.loss.name.lower()][1])
        found = engine.run(weighted_irls, y, basis, used, c, **options)
        if self.c:
            return found, c, {}
        residual = _standardised(y, basis, used, found)
        tau = _tuning.smoothed_efficiency(self.loss, residual, used, basis.shape[-1])
        robust = (found.status == int(Status.OK)) | (found.status == int(Status.NOT_CONVERGED))
        tau = xp.where(robust[:, None], tau, xp.nan)
        best, tau = _tuning.best_of(tau, _tuning.M_GRIDS[self.loss])
        c = xp.where(xp.isnan(best), c, best)
        return engine.run(weighted_irls, y, basis, used, c, **options), c, {"c": best, "tau": tau}

    def _errors(self, residual: Array, used: Array, basis: Array, c: Array) -> Errors:
        if self.c:
            return sandwich(self.loss, residual, used, basis, c)
        errors = sandwich(self.loss, residual, used, basis, c, window=_tuning.WINDOW)
        inflation = 1 + _COST_OF_CHOICE / count_of(used)
        return errors._replace(cov=errors.cov * inflation[:, None, None])


def _case_weights(y: Array, columns: tuple[Array, ...]) -> Array:
    xp = array_namespace(y)
    return xp.where(xp.isfinite(y), math.prod(columns, start=xp.ones_like(y[:1, :])), 0.0)


def _standardised(y: Array, basis: Array, used: Array, fit: Solution) -> Array:
    residual = (y - apply_matrix(basis, fit.coef)) / fit.scale[:, None]
    return array_namespace(y).where(used > 0, residual, 0.0)
