"""M-estimation."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal
from cpu_fallback.irls import IrlsResult, irls
from cpu_fallback.loss import Loss
from cpu_fallback.status import Status
from gpukit._arrays import float_width, needs_gradient, to_float, widest_float
from gpukit._checks import between, one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import Model, linear_model
from gpukit._series import map_series
from gpukit.regression._basis import orthogonal_basis, to_design_units

# Each constant gives 95% efficiency under normal errors.
LOSSES = {"huber": (Loss.HUBER, 1.345), "bisquare": (Loss.BISQUARE, 4.685)}
_TOLERANCE = {"float64": 1e-9, "float32": 1e-5}
_DF_COST_PER_TERM = {Loss.HUBER: 1.2, Loss.BISQUARE: 3.0}
# float32 sums and counts lose their last digits past this many observations.
_LONGEST_IN_FLOAT32 = 2**20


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


@dataclass(frozen=True)
class MEstimator:
    loss: Loss
    c: float
    tol: float | None
    max_iter: int
    derive: Callable[[Arrays], Arrays] | None = None  # further results, made block by block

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

    def fit(self, model: Model, *, engine: str | None, memory: int | str | None) -> dict[str, Any]:
        """The fields of a `Fit`."""
        y, design = model.series.values, model.observed.matrix
        length, terms = design.shape[-2:]
        per_observation = 14 + (terms if design.ndim == 2 else 7 * terms)
        width = float_width(y)
        values, name = map_series(
            _Solver(self, width, alone=y.ndim == 1),
            y,
            [(design, 2)],
            row_bytes=8 * (length * per_observation + 8 * terms**2),
            engine=engine,
            memory=memory,
        )
        if needs_gradient(y, design):
            from gpukit.regression._m_gradient import attach_gradients

            values |= attach_gradients(values, y, design, self.loss, self.c)
        method = f"M-estimate, {self.loss.name.lower()} loss, c = {self.c:g}"
        return values | {"engine": name, "method": method, "_model": model}


@dataclass(frozen=True)
class _Solver:
    estimator: MEstimator
    width: str
    alone: bool

    def __call__(self, engine: Engine, y: Array, design: Array) -> Arrays:
        xp, options = array_namespace(y), self.estimator
        working = self.width if y.shape[1] <= _LONGEST_IN_FLOAT32 else widest_float(y)
        y = to_float(y, working)
        if self.alone and design.ndim == 2:
            design = design[None, ...]  # so that rows without a response do not shape the basis
        rows = xp.all(xp.isfinite(to_float(design, widest_float(y))), axis=-1)
        if design.ndim == 3:
            rows = rows & xp.isfinite(y)
        basis, transform = orthogonal_basis(design, rows)
        fit = engine.run(
            irls,
            to_float(xp.where(rows, y, xp.nan), working),
            to_float(basis, working),
            loss=options.loss,
            c=options.c,
            tol=options.tol or _TOLERANCE[self.width],
            max_iter=options.max_iter,
        )
        coef, cov = to_design_units(transform, fit.coef, fit.cov)
        cov = cov * xp.astype(fit.scale, cov.dtype)[:, None, None] ** 2
        floats = {"coef": coef, "se": xp.sqrt(diagonal(cov)), "cov": cov, "scale": fit.scale}
        floats["df"] = _degrees_of_freedom(fit, options.loss)
        results = fit._asdict() | {k: to_float(v, self.width) for k, v in floats.items()}
        return results | (options.derive(results) if options.derive else {})


def _degrees_of_freedom(fit: IrlsResult, loss: Loss) -> Array:
    """Robust errors vary more than least squares ones, so t needs fewer degrees than n − p.

    The constants match the tails of coef / se in simulated normal samples of 8 to 100.
    """
    xp, terms = array_namespace(fit.coef), fit.coef.shape[1]
    spare = xp.astype(fit.count - terms, fit.coef.dtype)
    df = 0.75 * spare**2 / (spare + _DF_COST_PER_TERM[loss] * terms)
    df = xp.where(fit.status == int(Status.NOT_ROBUST), spare, xp.where(df > 1, df, 1.0))
    return xp.where(spare > 0, df, xp.nan)
