"""Fitting a block: the start, Fisher scoring, the variance's parameter and the verdict."""

from dataclasses import dataclass

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal, transpose
from cpu_fallback.glm import fisher_scoring
from cpu_fallback.glm_family import Variance, inverse_link
from cpu_fallback.status import Status
from gpukit._engines.base import Arrays, Engine
from gpukit.glm._family import Family
from gpukit.glm._problem import Problem
from gpukit.glm._rows import blanked, has_status
from gpukit.glm._variance import estimate_parameter

# A mean this near the end of its range, for the size of the means, is taken to be on it.
_EDGE = 1e-6


@dataclass(frozen=True)
class Solver:
    family: Family
    tol: float
    max_iter: int

    def solve(self, engine: Engine, problem: Problem) -> Arrays:
        """The arrays of a GlmFit but `se`, with coef and cov on the basis; and `condition`."""
        xp, family = array_namespace(problem.y), self.family

        def score(problem: Problem, parameter: Array, start: Array) -> Arrays:
            fit = engine.run(
                fisher_scoring,
                problem.y,
                problem.basis,
                problem.offset,
                problem.weights,
                parameter,
                start,
                problem.penalty,
                link=family.link,
                variance=family.variance,
                tol=self.tol,
                max_iter=self.max_iter,
            )
            return fit._asdict() | {"variance_parameter": parameter}

        initial = 1.0 if family.variance == Variance.POWER else 0.0
        parameter = initial if family.parameter is None else family.parameter
        fit = score(problem, xp.full_like(problem.y[:, 0], parameter), self._start(problem))
        fit["status"] = self._explained(problem, fit)
        if family.parameter is None:
            fit = estimate_parameter(family, problem, fit, score)
        return self._finished(problem, fit)

    def _start(self, problem: Problem) -> Array:
        """Least squares on the linked responses; a flat mean if that leaves the allowed range."""
        xp, family = array_namespace(problem.y), self.family
        y, missing = problem.y, xp.isnan(problem.y)
        gaps, count = bool(xp.any(missing)), y.shape[1]
        if gaps:
            y, count = xp.where(missing, 0.0, y), problem.total(xp.ones_like(y))[:, None]
        mean = xp.sum(y, axis=-1, keepdims=True) / count

        def projected(linked: Array) -> Array:
            target = linked - problem.offset
            if gaps:
                target = xp.where(missing, problem.total(target)[:, None] / count, target)
            return apply_matrix(transpose(problem.basis), target) / y.shape[1]

        start = projected(family.linked(y, mean))
        if family.link.unitless and not family.bounded:
            return start
        at = family.moments(problem.predictor(start), xp.zeros_like(mean[:, 0]))
        allowed = xp.isfinite(problem.total(at.variance))
        return xp.where(allowed[:, None], start, projected(family.linked(mean, mean)))

    def _explained(self, problem: Problem, fit: Arrays) -> Array:
        """The status, with the causes that the iteration sees only as a failure."""
        xp, family, status = array_namespace(problem.y), self.family, fit["status"]
        invalid = xp.any(family.forbids(problem.y), axis=-1)
        if problem.weights.ndim == 2:
            invalid = invalid | xp.any((problem.weights < 0) & ~xp.isnan(problem.y), axis=-1)
        # The information vanished on the way, as it does when weights fade towards infinity.
        faded = has_status(status, Status.SINGULAR) & (fit["iterations"] > 0)
        ends = family.at_infinity(problem.y)
        if problem.penalty.shape[-1]:  # only the intercept can escape
            same = problem.total(problem.y) % xp.astype(fit["count"], problem.y.dtype) == 0
            stuck = faded | has_status(status, Status.NOT_CONVERGED, Status.EXACT_FIT)
            escaped = stuck & same & xp.all(ends | xp.isnan(problem.y), axis=-1)
        else:
            escaped = faded & xp.any(ends, axis=-1) & (not family.bounded)
        status = xp.where(escaped, int(Status.INFINITE), status)
        if family.bounded:
            status = xp.where(faded & ~escaped, int(Status.BOUNDARY), status)
        return xp.where(invalid, int(Status.INVALID), status)

    def _finished(self, problem: Problem, fit: Arrays) -> Arrays:
        xp, family, status = array_namespace(problem.y), self.family, fit["status"]
        terms = 0 if problem.penalty.shape[-1] and family.dispersion else problem.basis.shape[-1]
        spare = xp.astype(fit["count"], problem.y.dtype) - terms
        if family.dispersion is None:
            dispersion, df = fit["pearson"] / spare, spare
            too_few = (spare <= 0) & (status != int(Status.INVALID))
            status = xp.where(too_few, int(Status.TOO_FEW), status)
        else:
            dispersion, df = xp.full_like(spare, family.dispersion), xp.full_like(spare, xp.inf)
            status = xp.where(has_status(status, Status.EXACT_FIT), int(Status.OK), status)
        ended = has_status(status, Status.EXACT_FIT, Status.NOT_CONVERGED)
        known = has_status(status, Status.OK, Status.BOUNDARY) | ended
        if family.bounded:
            # Halving only creeps along the edge, so where it stops is no estimate.
            edge = known & self._on_edge(problem, fit["coef"])
            status, known = xp.where(edge, int(Status.BOUNDARY), status), known & ~edge
        has_errors = known & ~ended
        parameter = fit["variance_parameter"]
        estimates = {
            "coef": fit["coef"],
            "scale": xp.sqrt(dispersion),
            "dispersion": dispersion,
            "df": df,
            "variance_parameter": parameter if family.formula else parameter * xp.nan,
            "deviance": fit["deviance"],
            "pearson": fit["pearson"],
        }
        return {name: blanked(values, known) for name, values in estimates.items()} | {
            "cov": fit["cov"] * blanked(dispersion, has_errors)[:, None, None],
            "condition": fit["information"] * xp.max(diagonal(fit["cov"]), axis=-1),
            "count": fit["count"],
            "iterations": fit["iterations"],
            "status": status,
        }

    def _on_edge(self, problem: Problem, coef: Array) -> Array:
        xp, family = array_namespace(coef), self.family
        mean, rest, _ = inverse_link(problem.predictor(coef), family.link)
        room, size = xp.minimum(mean, rest), xp.ones_like(mean[:, 0])
        if family.variance != Variance.BINOMIAL:
            room, size = mean, problem.total(problem.y) / problem.total(xp.ones_like(mean))
        elif family.link.unitless:
            room = rest
        return xp.any(~(room > _EDGE * size[:, None]) & ~xp.isnan(problem.y), axis=-1)
