"""Solving generalised estimating equations for a block of series."""

from dataclasses import dataclass
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, diagonal, identity, transpose
from cpu_fallback.glm_family import Moments, unit_deviance
from cpu_fallback.irls import min_pivot
from cpu_fallback.iteration import State, until_done
from cpu_fallback.status import Status
from gpukit._arrays import to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width
from gpukit.glm._family import Family
from gpukit.glm._pairwise import OddsRatio
from gpukit.glm._problem import Problem
from gpukit.glm._rows import blanked, chosen, has_status
from gpukit.glm._solver import Solver
from gpukit.glm._working import Residuals, Working, in_bucket
from gpukit.regression._basis import to_design_units

CRITERIA = ("L_G", "L_RM", "delta0", "delta1", "delta2", "QIC")
_RUNNING = int(Status.NOT_CONVERGED)


class _Point(NamedTuple):
    """The model at some coefficients, for a dispersion of 1."""

    at: Moments
    used: Array
    columns: Array  # (series, p + 1, slots): the mean's derivatives and the residual, over the sd
    dispersion: Array  # Pearson's χ² over n


@dataclass(frozen=True)
class Equations:
    family: Family
    working: Working
    covariance: str
    dispersion: float | None
    tol: float
    max_iter: int

    def row_bytes(self, terms: int) -> int:
        clusters = self.working.clusters
        count = sum(bucket.clusters for bucket in clusters.buckets)
        corrected = 8 * count * terms**2 * (self.covariance == "corrected")
        return 8 * (
            clusters.rows.size * (36 + 12 * terms) + corrected + self.working.values_per_series
        )

    def solve(self, width: str, alone: bool, engine: Engine, *data: Array) -> Arrays:
        """The arrays of a GeeFit, from y, the design, the offset and the weights."""
        xp, wide = array_namespace(data[0]), widest_float(data[0])
        slots = self.working.clusters.rows
        rows, real = engine.put(slots * (slots >= 0)), engine.put(slots >= 0)
        y, design, offset, weights = (
            xp.take(v, rows, axis=v.ndim - core) for v, core in zip(data, (1, 2, 1, 1), strict=True)
        )
        y = xp.where(real, to_float(y, wide), xp.nan)
        problem = Problem.of(y, design, offset, weights, width=wide, alone=alone)
        start = Solver(self.family, 1e-9, 300).solve(engine, problem)
        tables = {name: engine.put(values) for name, values in self.working.tables().items()}
        state = self._iterate(problem, start, tables)
        fit = self._inference(problem, start, state, tables)
        return in_width(fit, width)

    def _point(self, problem: Problem, state: State) -> _Point:
        xp, missing = array_namespace(problem.y), array_namespace(problem.y).isnan(problem.y)
        at = self.family.moments(problem.predictor(state["coef"]), state["k"])
        residual = xp.where(missing, 0.0, self.family.standardised(problem.y, at, problem.weights))
        slope = xp.where(missing, 0.0, at.slope * xp.sqrt(problem.weights / at.variance))
        columns = [transpose(problem.basis) * slope[:, None, :], residual[:, None, :]]
        used = xp.astype(~missing, residual.dtype)
        dispersion = xp.sum(residual * residual, axis=-1) / xp.sum(used, axis=-1)
        return _Point(at, used, xp.concat(columns, axis=1), dispersion)

    def _iterate(self, problem: Problem, start: Arrays, tables: State) -> State:
        """From the independence fit, update the correlation and take a scoring step, in turn."""
        xp, status = array_namespace(problem.y), start["status"]
        zero = xp.zeros_like(start["pearson"])
        if isinstance(self.working, OddsRatio):
            status = xp.where(
                xp.any((problem.y > 0) & (problem.y < 1), axis=-1), int(Status.INVALID), status
            )
        usable = has_status(status, Status.OK, Status.BOUNDARY) & xp.isfinite(start["cov"][:, 0, 0])
        status = xp.where(usable & (start["pearson"] == 0), int(Status.EXACT_FIT), status)
        k = start["variance_parameter"]
        state = self.working.start(zero) | {
            "coef": start["coef"],
            "k": xp.where(xp.isnan(k), 0.0, k),
        }
        state |= {"status": xp.where(usable & (start["pearson"] > 0), _RUNNING, status)}
        state |= {"iterations": xp.astype(zero, xp.int32)}
        history = {"move": xp.zeros_like(start["coef"]), "energy": zero + xp.inf, "share": zero + 1}

        def advance(live: State, iteration: int) -> Array:
            own, running = problem.narrowed(live), live["status"] == _RUNNING
            point = self._point(own, live)
            allowed = xp.isfinite(point.dispersion)
            scaled = point.columns[:, -1, :] / xp.sqrt(point.dispersion)[:, None]
            residuals = Residuals(
                own.y, point.at, xp.where(xp.isfinite(scaled), scaled, 0.0), point.used
            )
            found = self.working.estimate(live, tables, residuals, iteration == 0)
            unsettled = found.pop("unsettled", zero[:1] > 0)
            live |= {name: chosen(allowed, values, live[name]) for name, values in found.items()}
            products = _products(self.working.whiten(live, tables, point.columns, point.used)[0])
            score = products[:, -1, :-1]
            step = apply_matrix(linalg.inverse(products[:, :-1, :-1], min_pivot(score)), score)
            energy = xp.sum(step * score, axis=-1) / point.dispersion

            # Energy is the squared step in standard errors.
            rounding = 1e-28 * xp.sum(live["coef"] ** 2 * diagonal(products)[:, :-1], axis=-1)
            done = (
                energy <= self.tol**2 * xp.sum(point.used, axis=-1) + rounding / point.dispersion
            ) & ~unsettled
            verdict = xp.where(done, int(Status.OK), live["status"])
            lost = allowed & xp.isnan(energy)  # later than the first step, it has diverged
            verdict = xp.where(lost & (iteration == 0), int(Status.SINGULAR), verdict)
            live["status"] = xp.where(running, verdict, live["status"])
            moving = running & ~lost & (live["status"] == _RUNNING) & (iteration < self.max_iter)
            swung = (xp.sum(step * live["move"], axis=-1) < 0) & (energy > live["energy"] / 2)
            live["share"] = xp.where(
                swung & (live["share"] > 0.1), live["share"] / 2, live["share"]
            )
            live["move"] = chosen(allowed, live["share"][:, None] * step, live["move"] / 2)
            moved = live["coef"] + chosen(allowed, live["move"], -live["move"])
            live |= {"coef": chosen(moving, moved, live["coef"]), "energy": energy}
            live["iterations"] = live["iterations"] + xp.astype(moving, xp.int32)
            return moving

        end = until_done(advance, problem.own() | state | history, tuple(state))
        return end | {"iterated": usable & (start["pearson"] > 0)}

    def _inference(self, problem: Problem, start: Arrays, state: State, tables: State) -> Arrays:
        xp, terms = array_namespace(problem.y), problem.basis.shape[-1]
        point = self._point(problem, state)
        blocks, log_det = self.working.whiten(state, tables, point.columns, point.used)
        products = _products(blocks)
        factor = linalg.whitening(products[:, :-1, :-1], min_pivot(products))
        inverse = transpose(factor) @ factor
        scores = xp.concat(
            [xp.sum(b[:, :-1, ...] * b[:, -1:, ...], axis=-2) for b in blocks], axis=-1
        )
        meat = scores @ transpose(scores)
        sandwich = inverse @ meat @ inverse
        dispersion = (
            point.dispersion if self.dispersion is None else xp.full_like(log_det, self.dispersion)
        )

        buckets = self.working.clusters.buckets
        sizes = xp.concat([xp.max(in_bucket(point.used, b), axis=-2) for b in buckets], axis=-1)
        clusters, count, status = (
            xp.sum(sizes, axis=-1),
            xp.sum(point.used, axis=-1),
            state["status"],
        )
        if self.covariance == "model":
            cov, df = inverse * dispersion[:, None, None], count - terms
        else:
            df = clusters - terms
            cov = (
                sandwich if self.covariance == "sandwich" else _corrected(blocks, products, scores)
            )
        solved = has_status(status, Status.OK)
        status = xp.where(solved & xp.isnan(cov[:, 0, 0]), int(Status.SINGULAR), status)
        edge = state["edge"] | (state["shrink"] < 1) | has_status(start["status"], Status.BOUNDARY)
        status = xp.where(has_status(status, Status.OK) & edge, int(Status.BOUNDARY), status)
        status = xp.where(
            (df <= 0) & ~has_status(status, Status.INVALID), int(Status.TOO_FEW), status
        )
        has_errors = solved & has_status(status, Status.OK, Status.BOUNDARY)
        known = has_status(
            status, Status.OK, Status.BOUNDARY, Status.EXACT_FIT, Status.NOT_CONVERGED
        )

        variances = xp.where(point.used > 0, point.at.variance / problem.weights, 1.0)
        log_det = log_det + count * xp.log(dispersion) + xp.sum(xp.log(variances), axis=-1)
        estimated = terms + (self.dispersion is None) + (self.family.parameter is None)
        gaussian = (
            products[:, -1, -1] / dispersion
            + log_det
            + 2 * (estimated + xp.sum(state["known"], axis=(1, 2)))
        )
        log_information = -2 * xp.sum(
            xp.log(diagonal(factor) * diagonal(problem.transform)), axis=-1
        )
        ratios = factor @ meat @ transpose(factor) / dispersion[:, None, None]
        criteria = [
            gaussian,
            gaussian + log_information - terms * xp.log(dispersion),
            *_discrepancies(ratios, has_errors & (clusters > terms)),
            self._qic(problem, start, state, point, sandwich),
        ]
        coef, cov = to_design_units(
            problem.transform, blanked(state["coef"], known), blanked(cov, has_errors)
        )
        alpha = xp.where(state["known"] > 0, self.working.reported(state), xp.nan)
        alpha = xp.reshape(alpha, (alpha.shape[0], alpha.shape[1] * alpha.shape[2]))
        estimates = {"scale": xp.sqrt(dispersion), "dispersion": dispersion, "df": df}
        estimates["variance_parameter"] = start["variance_parameter"]
        return {name: blanked(values, known) for name, values in estimates.items()} | {
            "coef": coef,
            "cov": cov,
            "se": xp.sqrt(diagonal(cov)),
            "correlation": blanked(alpha, known & state["iterated"]),
            "criteria": blanked(xp.stack(criteria, axis=-1), has_errors),
            "count": start["count"],
            "clusters": xp.astype(clusters, xp.int64),
            "iterations": state["iterations"],
            "status": status,
        }

    def _qic(
        self, problem: Problem, start: Arrays, state: State, point: _Point, sandwich: Array
    ) -> Array:
        """Its dispersion is the independence fit's, so that all correlations share it."""
        xp, at, slopes = array_namespace(sandwich), point.at, point.columns[:, :-1, :]
        deviances = unit_deviance(problem.y, at, self.family.variance, state["k"][:, None])
        trace = xp.sum((slopes @ transpose(slopes)) * sandwich, axis=(1, 2))
        dispersion = self.dispersion or start["pearson"] / xp.sum(point.used, axis=-1)
        return (problem.total(problem.weights * deviances) + 2 * trace) / dispersion


def _products(blocks: list[Array]) -> Array:
    """The information, bordered by the score and the residuals' quadratic form."""
    xp = array_namespace(blocks[0])
    flat = [xp.reshape(b, (*b.shape[:2], b.shape[2] * b.shape[3])) for b in blocks]
    return sum(block @ transpose(block) for block in flat)


def _corrected(blocks: list[Array], products: Array, scores: Array) -> Array:
    """Mancl and DeRouen's covariance: the squared changes from leaving out each cluster."""
    xp = array_namespace(products)
    slopes = [xp.permute_dims(block[:, :-1, ...], (0, 3, 1, 2)) for block in blocks]
    own = xp.concat([slope @ transpose(slope) for slope in slopes], axis=1)
    others = linalg.inverse(products[:, None, :-1, :-1] - own, min_pivot(products))
    changes = apply_matrix(others, transpose(scores))
    return transpose(changes) @ changes


def _discrepancies(ratios: Array, usable: Array) -> list[Array]:
    """How far from 1 are the eigenvalues of the sandwich over the model-based covariance."""
    xp = array_namespace(ratios)
    values = xp.linalg.eigvalsh(
        xp.where(usable[:, None, None], ratios, identity(ratios.shape[-1], ratios))
    )
    values = blanked(xp.where(values > 0, values, 0.0), usable)
    mean, mean_square = xp.mean(values, axis=-1), xp.mean(values**2, axis=-1)
    return [
        (mean - 1) ** 2 + (mean_square - 1) ** 2,
        mean_square - 2 * mean + 1,
        xp.sum(xp.log(values) ** 2, axis=-1),
    ]
