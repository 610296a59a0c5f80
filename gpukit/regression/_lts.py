"""Least trimmed squares."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.breakdown import Criterion, trimming_weights
from cpu_fallback.irls import gram, min_pivot, weighted_step
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator, degrees_of_freedom
from gpukit.regression._search import Search, final_status, package, screen

# Reweighting keeps residuals within ±_CUTOFF scales: a share _INSIDE of normal errors.
_CUTOFF, _INSIDE = 2.241402727604947, 0.975


def fit_lts(
    y: Any,
    X: Any = None,
    *,
    h: int | None = None,
    reweight: bool = True,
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
    y, X, data, intercept, axis, dim, engine, memory
        As for `fit_m`.
    """
    if not isinstance(reweight, bool):
        raise TypeError(f"reweight must be True or False; got {reweight!r}")
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    if h is not None:
        h = whole_number("h", h, minimum=len(model.terms) + 1, maximum=model.series.length)
    estimator = TrimmedEstimator(h=h, reweight=reweight, search=Search.checked(starts, seed))
    return Fit._build(model.labels, **estimator.fit(model, engine=engine, memory=memory))


@dataclass(frozen=True, kw_only=True)
class TrimmedEstimator(LinearEstimator):
    h: int | None
    reweight: bool
    search: Search

    @property
    def method(self) -> str:
        kept = f", h = {self.h}" if self.h else ""
        return f"Least trimmed squares{kept}{', reweighted' * self.reweight}"

    def search_values(self, terms: int) -> int:
        return self.search.values(terms)

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, terms = array_namespace(y), basis.shape[-1]
        y, count, status = screen(y, basis)
        kept = self._kept(count, terms)
        status = xp.where(kept > count, int(Status.TOO_FEW), status)
        kept = xp.minimum(kept, count)
        found = self.search.best(
            engine, y, basis, kept, criterion=Criterion.TRIMMED, c=1.0, tol=tolerance
        )

        present = xp.isfinite(y)
        used, residual = (
            xp.astype(present, y.dtype),
            xp.where(present, y - apply_matrix(basis, found.coef), 0.0),
        )
        weights = trimming_weights(residual, used, kept)
        _, scale, _ = self._least_squares(residual, basis, weights, count, reweighted=False)
        near = used * xp.astype(xp.abs(residual) <= _CUTOFF * scale[:, None], y.dtype)
        status = final_status(status, found)
        weights = near if self.reweight else weights
        step, scale, cov = self._least_squares(
            residual, basis, weights, count, reweighted=self.reweight
        )
        exact = status == int(Status.EXACT_FIT)
        status = xp.where(
            xp.isnan(step[:, 0]) & (status == int(Status.OK)), int(Status.SINGULAR), status
        )
        found = found._replace(coef=found.coef + xp.where(exact[:, None], 0.0, step))
        df = degrees_of_freedom(count - terms, 0.75, 3.0 * terms)
        return package(found, cov, scale, df, count, status) | {"_weights": weights}

    def smooth(self, problem: Problem) -> Arrays:
        """Small changes keep the same observations, so the fit moves as least squares on them."""
        residual, basis, used, fit = problem
        results = self._least_squares(
            residual, basis, fit["_weights"], used.sum(1), reweighted=self.reweight
        )
        return dict(zip(("coef", "scale", "cov"), results, strict=True))

    def _kept(self, count: Array, terms: int) -> Array:
        return (count + terms + 1) // 2 if self.h is None else count * 0 + self.h

    def _least_squares(
        self, residual: Array, basis: Array, weights: Array, count: Array, *, reweighted: bool
    ) -> tuple[Array, Array, Array]:
        """The step, scale and covariance of least squares on a selection, allowing for it."""
        xp, terms = array_namespace(residual), basis.shape[-1]
        residual = xp.where(weights > 0, residual, 0.0)
        step, _, _ = weighted_step(basis, weights, residual)
        squares = xp.sum(weights * (residual - apply_matrix(basis, step)) ** 2, axis=1)
        share = self._kept(count, terms) / count
        inside = share * 0 + _INSIDE if reweighted else share
        variance = squares / (xp.sum(weights, axis=1) - terms) * inside / _second_moment(inside)

        inflation = share / _second_moment(share)
        if reweighted:
            # The selection passes on a part, `carried`, of the first fit's large error.
            carried = inside - _second_moment(inside)
            inflation = (
                _second_moment(inside) + 2 * carried + carried**2 / _second_moment(share)
            ) / inside
        inverse = linalg.inverse(gram(basis, weights), min_pivot(residual))
        return step, xp.sqrt(variance), (variance * inflation)[:, None, None] * inverse


def _second_moment(share: Array) -> Array:
    """E Z² over the central `share` of the normal distribution."""
    xp = array_namespace(share)
    edge = special("ndtri", xp.where(share < 1, (1 + share) / 2, 0.5))
    return share - 2 * edge * xp.exp(-(edge**2) / 2) * 0.3989422804014327
