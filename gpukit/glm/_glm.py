"""Generalised linear models."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal, indices
from cpu_fallback.glm_family import Link, inverse_link, moments
from cpu_fallback.status import Status
from gpukit._arrays import device_of, float_width, needs_gradient, to_float, widest_float
from gpukit._checks import between, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width
from gpukit._estimator import Estimator
from gpukit._model import Model, linear_model
from gpukit._series import map_series
from gpukit.glm._draws import responses
from gpukit.glm._family import Family
from gpukit.glm._gradient import attach_gradients
from gpukit.glm._problem import Problem, companions, offset_and_weights
from gpukit.glm._result import GlmFit
from gpukit.glm._rows import has_status
from gpukit.glm._solver import Solver
from gpukit.regression._basis import to_design_units
from gpukit.regression._linear import _LONGEST_IN_FLOAT32, _TOLERANCE

# float32 keeps three digits of an inverse whose eigenvalues span no more than about this.
_WORST_CONDITION_IN_FLOAT32 = 3e3


def fit_glm(
    y: Any,
    X: Any = None,
    *,
    family: str,
    link: str | None = None,
    offset: Any = None,
    weights: Any = None,
    dispersion: float | str | None = None,
    variance_parameter: float | None = None,
    penalty: float = 0.0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float | None = None,
    max_iter: int = 300,
    engine: str | None = None,
    memory: int | str | None = None,
) -> GlmFit:
    """Fit a generalised linear model to each series.

    The mean μ has link(μ) = X coef + offset, and the variance is φ V(μ) / weights. A series with
    no finite estimate, such as separated classes or a group of zero counts, has the status
    INFINITE; one with a response outside the family's range has INVALID. On tensors, series that
    have standard errors pass gradients, unless `variance_parameter` is estimated.

    Parameters
    ----------
    y, X, data, intercept, axis, dim, engine, memory
        As for `gpukit.regression.fit_m`. A binomial `y` is the share of successes.
    family : str
        "gaussian", "binomial", "poisson", "gamma", "negative-binomial" (V = μ + k μ², φ = 1),
        "quadratic" (the same V, with φ free) or "power" (V = μ^k).
    link : str
        "identity", "log", "inverse", "sqrt", "logit", "probit" or "cloglog". The default is the
        identity for "gaussian", the logit for "binomial", and the log for the rest.
    offset, weights : a number, array (n,) or as `y`, or with a formula the name of a column
        Binomial weights are the numbers of trials. A weight of 0 leaves an observation out.
    dispersion : float or "estimate"
        φ. By default it is 1 for "binomial", "poisson" and "negative-binomial", and otherwise
        Pearson's χ² / (n − p).
    variance_parameter : float
        k. By default it is estimated for each series.
    penalty : float
        Adds penalty · Σ (coef · sd of its column)² to the deviance. Any penalty above 0 keeps a
        separated fit finite, and leaves the intercept free.
    tol, max_iter
        Stop when a step would move the fitted values by under `tol` times the residuals: by
        default 1e-9, or 1e-5 in float32.

    Examples
    --------
    Counts that double in the second group:

    >>> import numpy as np
    >>> fit = fit_glm([4, 6, 5, 9, 11, 10], [0, 0, 0, 1, 1, 1], family="poisson")
    >>> np.exp(fit.coef).round(6).tolist()
    [5.0, 2.0]
    """
    estimator = GlmEstimator.checked(
        Family.checked(family, link, dispersion, variance_parameter), penalty, tol, max_iter
    )
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    columns = offset_and_weights(model, y, offset, weights)
    values = estimator.fit(model, *columns, engine=engine, memory=memory)
    return GlmFit._build(model.labels, **values, _given_offset=offset)


@dataclass(frozen=True)
class GlmEstimator(Estimator):
    additive_errors: ClassVar[bool] = False

    family: Family
    penalty: float
    tol: float | None
    max_iter: int

    @classmethod
    def checked(
        cls, family: Family, penalty: float, tol: float | None, max_iter: int
    ) -> "GlmEstimator":
        return cls(
            family,
            0.0 if penalty == 0 else between("penalty", penalty, 0),
            None if tol is None else between("tol", tol, 0, 1),
            whole_number("max_iter", max_iter, minimum=1, maximum=10**6),
        )

    @property
    def takes_case_weights(self) -> bool:  # type: ignore[override]
        """The Gaussian equation for k would read them as precisions, not as copies."""
        return self.family.parameter is not None or self.family.name == "negative-binomial"

    def fit(
        self, model: Model, *columns: Array, engine: str | None, memory: int | str | None
    ) -> dict[str, Any]:
        """The fields of a GlmFit. `columns` are the offset and the weights."""
        y, design = model.series.values, model.observed.matrix
        values, name = map_series(
            partial(self._solve_block, float_width(y), y.ndim == 1),
            y,
            companions(model, columns),
            row_bytes=self.row_bytes(*design.shape[-2:], own_design=design.ndim > 2),
            engine=engine,
            memory=memory,
        )
        if self.family.parameter is not None and needs_gradient(y, design, *columns):
            values |= attach_gradients(self.family, self.penalty, values, y, design, *columns)
        if self.family.formula:  # `simulate` needs each series' k
            k = values["variance_parameter"][..., None]
            with device_of(k):
                columns += (array_namespace(k).broadcast_to(k, (*k.shape[:-1], y.shape[-1])),)
        method = f"GLM, {self.family}" + f", penalty {self.penalty:g}" * bool(self.penalty)
        kept = {"_model": model, "_family": self.family, "_columns": columns, "_estimator": self}
        return values | kept | {"engine": name, "method": method}

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        return 8 * (length * (32 + terms * (8 if own_design else 1)) + 12 * terms**2)

    def refit(self, engine: Engine, y: Array, design: Array, *columns: Array) -> Array:
        offset, weights = columns[:2]
        for copies in columns[3 if self.family.formula else 2 :]:
            weights = to_float(weights, float_width(copies)) * copies
        return self._solve_block(float_width(y), False, engine, y, design, offset, weights)["coef"]

    def mean(self, linear: Array, *columns: Array) -> Array:
        return inverse_link(linear + to_float(columns[0], float_width(linear)), self.family.link)[0]

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        width = widest_float(mean)
        mean, scale, uniform, weights = (
            to_float(v, width) for v in (mean, scale, uniform, columns[1])
        )
        k = to_float(columns[2], width) if self.family.formula else 0 * scale
        variance = moments(mean, Link.IDENTITY, self.family.variance, k).variance
        return responses(self.family, uniform, mean, scale**2 * variance, weights)

    def _solve_block(self, width: str, alone: bool, engine: Engine, *data: Array) -> Arrays:
        """In `width` where that is safe. Series that float32 cannot settle are fitted again."""
        xp, wide = array_namespace(data[0]), widest_float(data[0])
        delicate = self.family.parameter is None or data[0].shape[1] > _LONGEST_IN_FLOAT32
        working = wide if delicate else width
        fit, condition = self._solve(working, alone, engine, *data)
        if working != wide:
            sound = has_status(fit["status"], Status.OK) & (condition < _WORST_CONDITION_IN_FLOAT32)
            doubtful = ~(sound | has_status(fit["status"], Status.TOO_FEW, Status.INVALID))
            if (rows := xp.nonzero(doubtful)[0]).shape[0]:
                pairs = zip(data, (2, 3, 2, 2), strict=True)
                own = [xp.take(v, rows, axis=0) if v.ndim == ndim else v for v, ndim in pairs]
                fit = _replaced(fit, doubtful, self._solve(wide, alone, engine, *own)[0])
        return in_width(fit, width)

    def _solve(self, width: str, alone: bool, engine: Engine, *data: Array) -> tuple[Arrays, Array]:
        """The fit in the design's units, and an estimate of the information's condition number."""
        xp = array_namespace(data[0])
        problem = Problem.of(*data, width=width, alone=alone, penalty=self.penalty)
        solver = Solver(self.family, self.tol or _TOLERANCE[width], self.max_iter)
        fit = solver.solve(engine, problem)
        condition = fit.pop("condition")
        fit["coef"], fit["cov"] = to_design_units(problem.transform, fit["coef"], fit["cov"])
        return fit | {"se": xp.sqrt(diagonal(fit["cov"]))}, condition


def _replaced(fit: Arrays, chosen: Array, others: Arrays) -> Arrays:
    """`fit`, with the rows of `others` in turn where `chosen`."""
    xp = array_namespace(chosen)
    rank = xp.cumulative_sum(xp.astype(chosen, xp.int64))
    source = xp.where(chosen, rank - 1 + chosen.shape[0], indices(chosen.shape[0], chosen))
    return {
        name: xp.take(xp.concat([xp.astype(v, others[name].dtype), others[name]]), source, axis=0)
        for name, v in fit.items()
    }
