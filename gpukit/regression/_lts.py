"""Least trimmed squares."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.breakdown import Criterion, trimming_weights
from cpu_fallback.irls import gram, min_pivot, weighted_step
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._arrays import to_float, widest_float
from gpukit._checks import flag, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit.regression._errors import error_variance
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator, degrees_of_freedom, in_units_of_y
from gpukit.regression._search import Search, final_status, package, screen

# Reweighting keeps residuals within ±_CUTOFF scales: a share _INSIDE of normal errors.
_CUTOFF, _INSIDE = 2.241402727604947, 0.975


def fit_lts(
    y: Any,
    X: Any = None,
    *,
    h: int | None = None,
    reweight: bool = True,
    weights: Any = None,
    starts: int = 500,
    seed: int = 0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit the regression with the least sum of the `h` smallest squared residuals, to each series.

    Parameters
    ----------
    h : int
        How many observations to keep: more than p, and by default (n + p + 1) // 2, which resists
        the most outliers. A series with fewer has status TOO_FEW.
    reweight : bool
        Whether to go on to least squares on all observations within 2.24 scales of that fit.
    starts, seed : int
        Of the search, as for `fit_s`.
    y, X, weights, data, intercept, axis, dim, engine, memory
        As for `fit_m`.
    """
    reweight = flag("reweight", reweight)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    if h is not None:
        h = whole_number("h", h, minimum=len(model.terms) + 1, maximum=model.series.length)
    estimator = TrimmedEstimator(h=h, reweight=reweight, search=Search.checked(starts, seed))
    values = estimator.fit(model, weights=weights, engine=engine, memory=memory)
    return Fit._build(model.labels, **values)


@dataclass(frozen=True, kw_only=True)
class TrimmedEstimator(LinearEstimator):
    h: int | None
    reweight: bool
    search: Search

    @property
    def method(self) -> str:
        kept = f", h = {self.h}" if self.h else ""
        return f"Least trimmed squares{kept}{', reweighted' * self.reweight}"

    @property
    def resists_leverage(self) -> bool:
        return True

    def search_values(self, terms: int) -> int:
        return self.search.values(terms)

    def refit_columns(self, y: Array, design: Array, *columns: Array) -> tuple[Array, ...]:
        """Adds the share that `h` keeps: a fold with the same `h` would trim too little."""
        if self.h is None:
            return columns
        xp = array_namespace(y)
        y, design, *_ = self._equally_precise(y, design, *columns)
        used = xp.isfinite(y) & xp.all(xp.isfinite(to_float(design, widest_float(y))), axis=-1)
        count = xp.sum(xp.astype(used, y.dtype), axis=1, keepdims=True)
        return *columns, xp.broadcast_to(self.h / xp.where(count > 0, count, 1.0), y.shape)

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, terms = array_namespace(y), basis.shape[-1]
        y, count, status = screen(y, basis)
        kept = self._kept(count, terms)
        if columns:
            kept = xp.round(columns[0][:, 0] * count)
            kept = xp.where(kept > terms, kept, terms + 1.0)
        status = xp.where(kept > count, int(Status.TOO_FEW), status)
        kept = xp.minimum(kept, count)
        found = self.search.best(
            engine, y, basis, kept, criterion=Criterion.TRIMMED, c=1.0, tol=tolerance
        )

        status, unit = final_status(status, found), found.objective
        used = xp.astype(xp.isfinite(y), y.dtype)
        residual = xp.where(used > 0, y - apply_matrix(basis, found.coef), 0.0) / unit[:, None]
        weights = trimming_weights(residual, used, kept)
        fit = _raw(residual, basis, used, weights, kept)
        if self.reweight:
            weights = xp.where(xp.abs(residual) <= _CUTOFF * fit.scale[:, None], used, 0.0)
            fit = _reweighted(residual, basis, used, weights, kept)
        lost = xp.isnan(fit.step[:, 0]) & (status == int(Status.OK))
        status = xp.where(lost, int(Status.SINGULAR), status)
        step = xp.where((status == int(Status.EXACT_FIT))[:, None], 0.0, fit.step * unit[:, None])
        found = found._replace(coef=found.coef + step)
        cov, scale = in_units_of_y(fit.cov, unit), fit.scale * unit
        hidden = {"_weights": weights, "_objective": unit}
        return package(found, cov, scale, fit.df, count, status) | hidden

    def smooth(self, problem: Problem) -> Arrays:
        """Small changes keep the same observations, so the fit moves as least squares on them."""
        residual, basis, used, fit = problem
        kept, stage = (
            self._kept(used.sum(1), basis.shape[-1]),
            _reweighted if self.reweight else _raw,
        )
        step, scale, cov, _ = stage(residual, basis, used, fit["_weights"], kept)
        return {"coef": step, "scale": scale, "cov": cov}

    def _kept(self, count: Array, terms: int) -> Array:
        return (count + terms + 1) // 2 if self.h is None else count * 0 + self.h


class _Stage(NamedTuple):
    """Least squares on a selection, with errors that allow for the selecting."""

    step: Array
    scale: Array
    cov: Array
    df: Array


def _least_squares(residual: Array, basis: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The step, the residuals after it, and their weighted sum of squares."""
    xp = array_namespace(residual)
    step, _, _ = weighted_step(basis, weights, xp.where(weights > 0, residual, 0.0))
    residual = residual - apply_matrix(basis, step)
    return step, residual, xp.sum(weights * xp.where(weights > 0, residual, 0.0) ** 2, axis=1)


def _raw(residual: Array, basis: Array, used: Array, weights: Array, kept: Array) -> _Stage:
    xp, terms = array_namespace(residual), basis.shape[-1]
    count = xp.sum(used, axis=1)
    share = kept / count
    step, residual, squares = _least_squares(residual, basis, weights)
    # The search finds a luckily tight subset. These constants undo that in simulated normal data.
    luck = 1 + 2.1 * (terms / count) ** 0.8 * (1 - share) / share
    scale = luck * xp.sqrt(squares / (kept - terms) * share / _second_moment(share))
    window = (0.7 * scale * (terms**3 / count) ** 0.2)[:, None]

    # The loss is min(r², edge²) / 2, whose curvature has to be averaged over a window.
    edge = xp.max(xp.where(weights > 0, xp.abs(residual), 0.0), axis=1, keepdims=True)
    left, middle, right = (xp.minimum(xp.abs(residual + k * window), edge) ** 2 for k in (-1, 0, 1))
    slope = xp.where(share[:, None] < 1, (left - 2 * middle + right) / (2 * window**2), 1.0)
    variance, df = error_variance(xp.where(weights > 0, residual, 0.0), slope, used, terms)
    inverse = linalg.inverse(gram(basis, weights), min_pivot(residual))
    return _Stage(step, scale, (variance * share)[:, None, None] * inverse, df)


def _reweighted(residual: Array, basis: Array, used: Array, weights: Array, kept: Array) -> _Stage:
    xp, terms = array_namespace(residual), basis.shape[-1]
    count = xp.sum(used, axis=1)
    step, _, squares = _least_squares(residual, basis, weights)
    inside = _second_moment(xp.full_like(count, _INSIDE))
    variance = squares / (xp.sum(weights, axis=1) - terms) * _INSIDE / inside
    # The selection passes on a part, `carried`, of the first fit's large error.
    carried = _INSIDE - inside
    inflation = (inside + 2 * carried + carried**2 / _second_moment(kept / count)) / _INSIDE
    inverse = linalg.inverse(gram(basis, weights), min_pivot(residual))
    df = degrees_of_freedom(count - terms, 0.75, 3.0 * terms)
    return _Stage(step, xp.sqrt(variance), (variance * inflation)[:, None, None] * inverse, df)


def _second_moment(share: Array) -> Array:
    """E Z² over the central `share` of the normal distribution."""
    xp = array_namespace(share)
    edge = special("ndtri", xp.where(share < 1, (1 + share) / 2, 0.5))
    return share - 2 * edge * xp.exp(-(edge**2) / 2) * 0.3989422804014327
