"""S- and MM-estimation."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy import optimize

from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.breakdown import Criterion, Refined, bisquare_rho, refine
from cpu_fallback.loss import Loss, weight
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._checks import between
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit._result import output
from gpukit.regression._errors import Errors, error_variance, sandwich, score_and_slope
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator, in_units_of_y
from gpukit.regression._search import MAX_STEPS, Search, final_status, package, screen
from gpukit.regression._tuning import S_GRID, WINDOW, TunedFit, best_of, constant_or_auto

HALF_BREAKDOWN = 1.547644980928226  # the c at which E ρ is 1/2
EFFICIENT_C = 4.685061
_PATH_TOLERANCE = 1e-3  # enough to compare constants


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SFit(Fit):
    """A `Fit` by `fit_s` or `fit_mm`.

    Attributes
    ----------
    r_squared : (...)
        The share of variance explained, with the fit's own weights, as in R's summary of `lmrob`.
    """

    r_squared: Array = output("robust coefficient of determination")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TunedSFit(SFit, TunedFit):
    """Both an `SFit` and a `TunedFit`."""


def fit_s(
    y: Any,
    X: Any = None,
    *,
    c: float | str = 1.548,
    breakdown: float | None = None,
    weights: Any = None,
    starts: int = 500,
    seed: int = 0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> SFit:
    """Fit the regression with the least robust scale of residuals, to each series.

    The scale s solves Σ ρ(r / s) = (n − p) E ρ(Z), for the bisquare ρ and normal Z. The fit resists
    outliers in `y` and in `X`, but is imprecise: to estimate coefficients, prefer `fit_mm`.

    Parameters
    ----------
    c : float or "auto"
        The tuning constant. 1.548 resists 50% of outliers, and 2.937 resists 25%. "auto" follows
        that first fit up to c = 5.948, picks the most efficient, and returns a `TunedFit` too.
    breakdown : float
        The share of outliers to resist, up to 0.5. It sets `c`.
    starts, seed : int
        How many exact fits to p random observations the search starts from, and their seed.
    y, X, weights, data, intercept, axis, dim, engine, memory
        As for `fit_m`.
    """
    if breakdown is not None:
        if c != 1.548:
            raise ValueError(f"give c or breakdown, not both; got {c} and {breakdown}")
        if not 0.001 <= between("breakdown", breakdown, 0, 1) <= 0.5:
            raise ValueError(f"breakdown must be from 0.001 to 0.5; got {breakdown}")
        c = optimize.brentq(lambda c: expected_rho(c) - breakdown, 1, 100, xtol=1e-14)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    search = Search.checked(starts, seed)
    estimator = SEstimator(c=constant_or_auto(c), search=search, centred=model.has_intercept)
    values = estimator.fit(model, weights=weights, engine=engine, memory=memory)
    if estimator.c:
        return SFit._build(model.labels, **values)
    return TunedSFit._build(model.labels.with_axes(grid=list(S_GRID)), **values, grid=S_GRID)


def fit_mm(
    y: Any,
    X: Any = None,
    *,
    c: float = EFFICIENT_C,
    weights: Any = None,
    starts: int = 500,
    seed: int = 0,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> SFit:
    """Fit a regression that resists up to 50% of outliers, in `y` or `X`, and is still precise.

    It is the bisquare M-estimate that starts from `fit_s` and keeps its scale, as R's `lmrob`.

    Parameters
    ----------
    c : float
        The tuning constant of the last stage. The default is 95% efficient under normal errors.
    starts, seed : int
        Of the search, as for `fit_s`.
    y, X, weights, data, intercept, axis, dim, engine, memory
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
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    estimator = SEstimator(
        c=HALF_BREAKDOWN,
        search=Search.checked(starts, seed),
        final_c=between("c", c, HALF_BREAKDOWN),
        centred=model.has_intercept,
    )
    values = estimator.fit(model, weights=weights, engine=engine, memory=memory)
    return SFit._build(model.labels, **values)


def expected_rho(c: Any) -> Any:
    """E ρ(Z / c) for the bisquare that rises to 1."""
    inside, second, fourth, sixth = _moments(c)
    return 1 - inside + 3 * second - 3 * fourth + sixth


def _moments(c: Any) -> list[Any]:
    """E (Z / c)ᵏ over |Z| < c for k = 0, 2, 4 and 6, where c is a number or an array."""
    if isinstance(c, float):
        return [float(moment[0]) for moment in _moments(np.array([c]))]
    xp = array_namespace(c)
    return [
        factor * special("gammainc", xp.full_like(c, k + 0.5), c**2 / 2) / c ** (2 * k)
        for k, factor in enumerate((1, 1, 3, 15))
    ]


@dataclass(frozen=True, kw_only=True)
class SEstimator(LinearEstimator):
    c: float | None  # None if each series chooses its own
    search: Search
    final_c: float | None = None  # of the M stage, which makes it an MM-estimator
    centred: bool = True  # whether R² is measured from the first term alone, or from zero

    @property
    def method(self) -> str:
        c = f"c = {self.final_c or self.c:.4g}" if self.c else "c from the data"
        return f"{'MM' if self.final_c else 'S'}-estimate, {c}"

    @property
    def resists_leverage(self) -> bool:
        return True

    def search_values(self, terms: int) -> int:
        return self.search.values(terms)

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, first_c = array_namespace(y), self.c or S_GRID[0]
        y, count, status = screen(y, basis)
        spare, used = count - basis.shape[-1], xp.astype(xp.isfinite(y), y.dtype)
        options: dict[str, Any] = {"criterion": Criterion.SCALE, "c": first_c, "tol": tolerance}
        found = self.search.best(engine, y, basis, spare * expected_rho(first_c), **options)
        c, more = xp.full_like(count, self.final_c or first_c), {}
        least = found.objective
        if self.final_c:
            more = {"_first_residual": _residual(y, basis, found)}
            options |= {"criterion": Criterion.FIXED_SCALE, "c": self.final_c}
            found = _from(found, engine, y, basis, found.objective, **options)
        elif not self.c:
            found, more = _most_efficient(engine, y, basis, spare, found, tolerance)
            c = xp.where(xp.isnan(more["c"]), c, more["c"])

        status, scale = final_status(status, found), found.objective
        residual = _residual(y, basis, found)
        errors = self._errors(residual / scale[:, None], used, basis, c)
        fit = package(found, in_units_of_y(errors.cov, scale), scale, errors.df, count, status)
        explained = self._r_squared(y, basis, residual, c, scale)
        explained = xp.where(status == int(Status.EXACT_FIT), 1.0, explained)
        explained = xp.where(status < int(Status.TOO_FEW), explained, xp.nan)
        return fit | more | {"r_squared": explained, "_c": c, "_objective": least}

    def smooth(self, problem: Problem) -> Arrays:
        xp, (_, basis, used, fit) = array_namespace(problem.used), problem
        c = fit["_c"]
        first_c = xp.full_like(c, self.c) if self.final_c else c
        target = (xp.sum(used, axis=1) - basis.shape[-1]) * expected_rho(first_c)

        def m_scale(residual: Array, scale: Array) -> Array:
            rho = bisquare_rho(residual / (first_c * scale)[:, None])
            return xp.sum(used * rho, axis=1) - target

        first = problem
        if self.final_c:
            first = problem._replace(residual=problem.residual_like(fit["_first_residual"]))
        step, residual, scale = first.root(Loss.BISQUARE, first_c.mul, m_scale)
        if self.final_c:
            step, residual, _ = problem.root(Loss.BISQUARE, c.mul, lambda _, s: s - scale)
        errors = self._errors(residual / scale[:, None], used, basis, c)
        return {"coef": step, "scale": scale, "cov": in_units_of_y(errors.cov, scale)}

    def _errors(self, residual: Array, used: Array, basis: Array, c: Array) -> Errors:
        return sandwich(Loss.BISQUARE, residual, used, basis, c, window=1.0 if self.c else WINDOW)

    def _r_squared(self, y: Array, basis: Array, residual: Array, c: Array, scale: Array) -> Array:
        """Renaud and Victoria-Feser's, which tends to the usual R² under normal errors."""
        xp, present = array_namespace(y), array_namespace(y).isfinite(y)
        y, residual = (xp.where(present, v, 0.0) / scale[:, None] for v in (y, residual))
        weights = xp.where(present, weight(Loss.BISQUARE, residual / c[:, None]), 0.0)
        y, residual = (xp.where(weights > 0, values, 0.0) for values in (y, residual))
        if self.centred:
            first = basis[..., 0]
            level = xp.sum(weights * first * y, axis=1) / xp.sum(weights * first**2, axis=1)
            y = y - level[:, None] * first
        total, rest = (xp.sum(weights * values**2, axis=1) for values in (y, residual))
        inside, second, fourth, _ = _moments(c)
        shrunk = (inside - 2 * second + fourth) / (inside - 6 * second + 5 * fourth)
        return (total - rest) / (total + rest * (shrunk - 1))


def _residual(y: Array, basis: Array, found: Refined) -> Array:
    xp = array_namespace(y)
    return xp.where(xp.isfinite(y), y - apply_matrix(basis, found.coef), 0.0)


def _from(
    start: Refined, engine: Engine, y: Array, basis: Array, target: Array, **options: Any
) -> Refined:
    """The solution nearest to `start`."""
    starts = start.coef[:, None, :]
    found = engine.run(refine, y, basis, starts, target, max_iter=MAX_STEPS, **options)
    return Refined(*(values[:, 0, ...] for values in found))


def _most_efficient(
    engine: Engine, y: Array, basis: Array, spare: Array, first: Refined, tolerance: float
) -> tuple[Refined, Arrays]:
    """Follow the most resistant fit along the grid, and finish the one with the largest τ."""
    xp, terms = array_namespace(y), basis.shape[-1]
    used, window = xp.astype(xp.isfinite(y), y.dtype), WINDOW * xp.sqrt(terms / (spare + terms))

    def solved(start: Refined, c: float, tol: float, series: Array) -> Refined:
        target = spare * expected_rho(c)
        return _from(start, engine, series, basis, target, criterion=Criterion.SCALE, c=c, tol=tol)

    path: list[Refined] = []
    taus = []
    for c in S_GRID:
        path.append(found := solved(path[-1] if path else first, c, _PATH_TOLERANCE, y))
        residual = _residual(y, basis, found) / found.objective[:, None]
        score, slope = score_and_slope(Loss.BISQUARE, residual, xp.full_like(spare, c), window)
        variance, _ = error_variance(score, slope, used, terms)
        taus.append((first.objective / found.objective) ** 2 / variance)
    best, tau = best_of(xp.stack(taus, axis=1), S_GRID)

    for c, start in zip(S_GRID, path, strict=True):
        chosen = xp.abs(best - c) < 0.01
        found = solved(start, c, tolerance, xp.where(chosen[:, None], y, xp.nan))
        first = Refined(
            xp.where(chosen[:, None], found.coef, first.coef),
            *(xp.where(chosen, new, old) for new, old in zip(found[1:], first[1:], strict=True)),
        )
    return first, {"c": best, "tau": tau}
