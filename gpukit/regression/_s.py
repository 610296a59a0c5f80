"""S- and MM-estimation."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace
from scipy import optimize, special

from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.breakdown import Criterion, Refined, bisquare_rho, refine
from cpu_fallback.irls import covariance
from cpu_fallback.loss import Loss
from gpukit._checks import between
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator, degrees_of_freedom
from gpukit.regression._search import MAX_STEPS, Search, final_status, package, screen

HALF_BREAKDOWN = 1.547644980928226  # the c at which E ρ is 1/2


def fit_s(
    y: Any,
    X: Any = None,
    *,
    c: float = 1.548,
    breakdown: float | None = None,
    starts: int = 500,
    seed: int = 0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit the regression with the least robust scale of residuals, to each series.

    The scale s solves Σ ρ(r / s) = (n − p) E ρ(Z), for the bisquare ρ and normal Z. The fit resists
    outliers in `y` and in `X`, but is imprecise: to estimate coefficients, prefer `fit_mm`.

    Parameters
    ----------
    c : float
        The tuning constant. 1.548 resists 50% of outliers, and 2.937 resists 25%.
    breakdown : float
        The share of outliers to resist, up to 0.5. It sets `c`.
    starts, seed : int
        How many exact fits to p random observations the search starts from, and their seed.
    y, X, data, intercept, axis, dim, engine, memory
        As for `fit_m`.
    """
    if breakdown is not None:
        if c != 1.548:
            raise ValueError(f"give c or breakdown, not both; got {c} and {breakdown}")
        if not 0.001 <= between("breakdown", breakdown, 0, 1) <= 0.5:
            raise ValueError(f"breakdown must be from 0.001 to 0.5; got {breakdown}")
        c = optimize.brentq(lambda c: expected_rho(c) - breakdown, 1, 100, xtol=1e-14)
    estimator = SEstimator(c=between("c", c, 0), search=Search.checked(starts, seed))
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    return Fit._build(model.labels, **estimator.fit(model, engine=engine, memory=memory))


def fit_mm(
    y: Any,
    X: Any = None,
    *,
    c: float = 4.685061,
    starts: int = 500,
    seed: int = 0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit a regression that resists up to 50% of outliers, in `y` or `X`, and is still precise.

    It is the bisquare M-estimate that starts from `fit_s` and keeps its scale, as R's `lmrob`.

    Parameters
    ----------
    c : float
        The tuning constant of the last stage. The default is 95% efficient under normal errors.
    starts, seed : int
        Of the search, as for `fit_s`.
    y, X, data, intercept, axis, dim, engine, memory
        As for `fit_m`.

    Examples
    --------
    A third of the points, far out in x, do not move the slope of 3:

    >>> import numpy as np
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 90))
    >>> y = 3 * x + 0.1 * noise
    >>> x[:30] += 20
    >>> round(float(fit_mm(y, x).coef[1]), 1)
    3.0
    """
    estimator = SEstimator(
        c=HALF_BREAKDOWN,
        search=Search.checked(starts, seed),
        final_c=between("c", c, HALF_BREAKDOWN),
    )
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    return Fit._build(model.labels, **estimator.fit(model, engine=engine, memory=memory))


def expected_rho(c: float) -> float:
    """E ρ(Z / c) for the bisquare that rises to 1, from the normal's moments inside ±c."""
    inside, second, fourth, sixth = (special.chdtr(df, c * c) for df in (1, 3, 5, 7))
    return float(1 - inside + 3 * second / c**2 - 9 * fourth / c**4 + 15 * sixth / c**6)


@dataclass(frozen=True, kw_only=True)
class SEstimator(LinearEstimator):
    c: float
    search: Search
    final_c: float | None = None  # of the M stage, which makes it an MM-estimator

    @property
    def method(self) -> str:
        return f"{'MM' if self.final_c else 'S'}-estimate, c = {self.final_c or self.c:.4g}"

    def search_values(self, terms: int) -> int:
        return self.search.values(terms)

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, terms = array_namespace(y), basis.shape[-1]
        y, count, status = screen(y, basis)
        target, options = (count - terms) * expected_rho(self.c), {"tol": tolerance}
        first = found = self.search.best(
            engine, y, basis, target, criterion=Criterion.SCALE, c=self.c, **options
        )
        if self.final_c:
            start, criterion = first.coef[:, None, :], Criterion.FIXED_SCALE
            last = engine.run(
                refine,
                y,
                basis,
                start,
                first.objective,
                criterion=criterion,
                c=self.final_c,
                tol=tolerance,
                max_iter=MAX_STEPS,
            )
            found = Refined(*(values[:, 0, ...] for values in last))

        c, present = self.final_c or self.c, xp.isfinite(y)
        residual = xp.where(present, y - apply_matrix(basis, found.coef), 0.0)
        cov = covariance(
            residual, xp.astype(present, y.dtype), basis, c * found.objective, Loss.BISQUARE
        )
        df = degrees_of_freedom(count - terms, *_df_constants(c, terms))
        fit = package(found, cov, found.objective, df, count, final_status(status, found))
        return fit | {
            "_first_residual": xp.where(present, y - apply_matrix(basis, first.coef), 0.0)
        }

    def smooth(self, problem: Problem) -> Arrays:
        xp, (residual, basis, used, fit) = array_namespace(problem.used), problem
        target = (xp.sum(used, axis=1) - basis.shape[-1]) * expected_rho(self.c)

        def m_scale(residual: Array, scale: Array) -> Array:
            return (
                xp.sum(used * bisquare_rho(residual / (self.c * scale[:, None])), axis=1) - target
            )

        first = problem._replace(residual=problem.residual_like(fit["_first_residual"]))
        step, residual, scale = first.root(Loss.BISQUARE, lambda s: self.c * s, m_scale)
        if c := self.final_c:
            step, residual, _ = problem.root(Loss.BISQUARE, lambda s: c * s, lambda _, s: s - scale)
        cov = covariance(residual, used, basis, (self.final_c or self.c) * scale, Loss.BISQUARE)
        return {"coef": step, "scale": scale, "cov": cov}


def _df_constants(c: float, terms: int) -> tuple[float, float]:
    return 0.75, 3.0 * terms
