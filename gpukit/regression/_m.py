"""M-estimation."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, nanmedian
from cpu_fallback.irls import NORMAL_MAD, covariance, irls, root_mean_square
from cpu_fallback.loss import Loss
from cpu_fallback.status import Status
from gpukit._checks import between, one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator, degrees_of_freedom, in_units_of_y

# Each constant gives 95% efficiency under normal errors.
LOSSES = {"huber": (Loss.HUBER, 1.345), "bisquare": (Loss.BISQUARE, 4.685)}
_DF_COST_PER_TERM = {Loss.HUBER: 1.2, Loss.BISQUARE: 3.0}


def fit_m(
    y: Any,
    X: Any = None,
    *,
    loss: str = "huber",
    c: float | None = None,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float | None = None,
    max_iter: int = 300,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit a robust linear regression to each series, by M-estimation.

    Solves Σ ψ(r / scale) x = 0 with scale = median |r| / 0.6745, by iteratively reweighted least
    squares. Standard errors are Huber's, for independent errors of equal spread. It resists
    outliers in `y`, not in `X`. On tensors, series that have standard errors pass gradients.

    Parameters
    ----------
    y : array (..., n), or a formula such as "y ~ x + C(site)" with `data`
        NaN, infinite and masked values, in `y` or in a row of `X`, are left out per series.
    X : array (n,), (n, p) or (..., n, p)
        One design for all series, or one each.
    loss : "huber" or "bisquare"
    c : float
        The tuning constant: by default 1.345 for Huber and 4.685 for the bisquare.
    intercept : bool
        Whether to put a column of ones before `X`.
    axis, dim
        The axis of `y` that holds observations (the last by default), or its name in a DataArray.
    tol, max_iter
        Stop when a step moves the fitted values by under `tol` scales: by default 1e-9, or 1e-5
        in float32.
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
    values = estimator.fit(model, engine=engine, memory=memory)
    return Fit._build(model.labels, **values)


@dataclass(frozen=True, kw_only=True)
class MEstimator(LinearEstimator):
    loss: Loss
    c: float
    tol: float | None
    max_iter: int

    @classmethod
    def checked(
        cls, loss: str, c: float | None, tol: float | None = None, max_iter: int = 300
    ) -> "MEstimator":
        code, default = LOSSES[one_of("loss", loss, LOSSES)]
        return cls(
            loss=code,
            c=default if c is None else between("c", c, 0),
            tol=None if tol is None else between("tol", tol, 0, 1),
            max_iter=whole_number("max_iter", max_iter, minimum=1, maximum=10**6),
        )

    @property
    def method(self) -> str:
        return f"M-estimate, {self.loss.name.lower()} loss, c = {self.c:g}"

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp = array_namespace(y)
        options = {"c": self.c, "tol": self.tol or tolerance}
        fit = engine.run(irls, y, basis, loss=self.loss, max_iter=self.max_iter, **options)
        spare = xp.astype(fit.count - basis.shape[-1], y.dtype)
        df = degrees_of_freedom(spare, 0.75, _DF_COST_PER_TERM[self.loss] * basis.shape[-1])
        df = xp.where(fit.status == int(Status.NOT_ROBUST), spare, df)
        return fit._asdict() | {"df": df, "cov": in_units_of_y(fit.cov, fit.scale)}

    def smooth(self, problem: Problem) -> Arrays:
        """The score equations, and the scale as the MAD, or the usual one for least squares."""
        xp, (_, basis, used, fit) = array_namespace(problem.used), problem
        plain = fit["status"] == int(Status.NOT_ROBUST)

        def limit(scale: Array) -> Array:
            return xp.where(plain, xp.inf, self.c * scale)

        def spread(residual: Array, scale: Array) -> Array:
            mad = nanmedian(xp.where(used > 0, xp.abs(residual), xp.nan)) / NORMAL_MAD
            return scale - xp.where(plain, root_mean_square(residual, used, basis.shape[-1]), mad)

        step, residual, scale = problem.root(self.loss, limit, spread)
        cov = covariance(residual, used, basis, limit(scale), self.loss)
        return {"coef": step, "scale": scale, "cov": cov}
