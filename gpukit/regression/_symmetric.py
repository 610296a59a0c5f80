"""Robust lines with noise in both variables: Deming's and the reduced major axis."""

from dataclasses import dataclass

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.irls import mad_scale, rounding
from cpu_fallback.loss import Loss, weight
from cpu_fallback.status import Status
from gpukit._arrays import float_width, to_float
from gpukit._engines.base import Arrays, Engine
from gpukit._implicit import implicit_solution
from gpukit.regression._errors import (
    Errors,
    design_weights,
    error_variance,
    score_and_slope,
    weighted_mean,
)
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator, in_units_of_y
from gpukit.regression._m import LOSSES

_MAX_STEPS = 500
NO_MODEL = "a line with noise in x has no model to draw from; use scheme='pairs'"


@dataclass(frozen=True, kw_only=True)
class SymmetricEstimator(LinearEstimator):
    """Solves Σ ψ(r / MAD) (1, t) = 0, where t is the x of the point on the line nearest the data.

    The basis is (constant, z). Gradients get x as a column, to give z its units.
    """

    additive_errors = False

    start: LinearEstimator
    loss: Loss
    ratio: float | None  # the variance of the noise in y over that in x; None for slope squared

    @property
    def method(self) -> str:
        kind = f"Deming line, variance ratio {self.ratio:g}" if self.ratio else "Reduced major axis"
        return f"{kind}, {self.loss.name.lower()} loss, from an {self.start.method.split(',')[0]}"

    @property
    def resists_leverage(self) -> bool:
        return self.start.resists_leverage

    def search_values(self, terms: int) -> int:
        return self.start.search_values(terms)

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        raise ValueError(NO_MODEL)

    def _on_basis(
        self, width: str, alone: bool, y: Array, design: Array, *columns: Array
    ) -> tuple[Array, Array, Array, tuple[Array, ...]]:
        """The one column for `solve` is how much x changes when z changes by 1."""
        y, basis, transform, _ = super()._on_basis(width, alone, y, design)
        return y, basis, transform, (to_float(1 / transform[..., 1, 1], float_width(y)),)

    def _with_gradients(self, fit: Arrays, y: Array, *others: Array) -> Arrays:
        return super()._with_gradients(fit, y, others[0], others[0][..., 1])

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, first = array_namespace(y), self.start.solve(engine, y, basis, tolerance)
        used = xp.astype(xp.isfinite(y), y.dtype)
        y, basis = xp.where(used > 0, y, 0.0), xp.broadcast_to(basis, (*y.shape, 2))
        ratio = self._ratio(columns[0])
        status = xp.where(first["count"] < 4, int(Status.TOO_FEW), first["status"])
        running = (status == int(Status.OK)) | (status == int(Status.NOT_CONVERGED))
        status = xp.where(running, int(Status.NOT_CONVERGED), status)
        coef, scale, steps = first["coef"], first["scale"], xp.zeros_like(first["iterations"])

        for step in range(_MAX_STEPS):
            residual = used * (y - apply_matrix(basis, coef))
            mad, floor = mad_scale(residual, used), 8 * rounding(coef, xp.zeros_like(scale))
            # As in `irls`, damping stops the MAD from swinging between two residuals.
            scale = xp.where(running, mad if step < 20 else scale + (mad - scale) / 4, scale)
            status = xp.where(running & (mad <= floor), int(Status.EXACT_FIT), status)
            running = running & (mad > floor)
            weights = used * weight(self.loss, residual / (self._c * scale[:, None]))
            line = _weighted_line(y, basis, weights, ratio)
            moved = xp.sum(xp.abs(line - coef), axis=1) + xp.abs(mad - scale)
            coef = xp.where(running[:, None], line, coef)
            steps = steps + xp.astype(running, steps.dtype)
            status = xp.where(
                running & (moved <= tolerance * scale + floor), int(Status.OK), status
            )
            status = xp.where(running & ~xp.isfinite(moved), int(Status.SINGULAR), status)
            if not bool(xp.any(running := status == int(Status.NOT_CONVERGED))):
                break

        errors = self._errors(
            used * (y - apply_matrix(basis, coef)), basis, used, coef, scale, ratio
        )
        identified, good = status < int(Status.TOO_FEW), status == int(Status.OK)
        scale = xp.where(status == int(Status.EXACT_FIT), 0.0, xp.where(identified, scale, xp.nan))
        return {
            "coef": xp.where(identified[:, None], coef, xp.nan),
            "cov": xp.where(good[:, None, None], in_units_of_y(errors.cov, scale), xp.nan),
            "scale": scale,
            "df": errors.df,
            "count": first["count"],
            "iterations": steps,
            "status": status,
            "_objective": first.get("_objective", scale),
        }

    def smooth(self, problem: Problem) -> Arrays:
        xp, (residual, basis, used, fit) = array_namespace(problem.used), problem
        unit = _unit_of(basis, fit["_column0"], used).detach()
        ratio, slope = self._ratio(unit), fit["coef"][:, 1].detach() * unit

        def unpack(unknowns: Array) -> tuple[Array, Array, Array]:
            line = xp.stack([unknowns[:, 0], slope + unknowns[:, 1]], axis=1)
            return residual - apply_matrix(basis, unknowns[:, :2]), line, unknowns[:, 2]

        def equations(unknowns: Array) -> Array:
            rest, line, scale = unpack(unknowns)
            score = used * rest * weight(self.loss, rest / (self._c * scale[:, None]))
            nearest = basis[..., 1] + _lean(line[:, 1], ratio)[0][:, None] * rest
            sums = [score.sum(1), (score * nearest).sum(1), scale - mad_scale(rest, used)]
            return xp.stack(sums, axis=1)

        start = xp.concat([xp.zeros_like(fit["coef"]), fit["scale"][:, None]], axis=1)
        solution = implicit_solution(equations, start)
        rest, line, scale = unpack(solution)
        cov = self._errors(rest, basis, used, line, scale, ratio).cov
        return {"coef": solution[:, :2], "scale": scale, "cov": in_units_of_y(cov, scale)}

    @property
    def _c(self) -> float:
        return LOSSES[self.loss.name.lower()][1]

    def _ratio(self, unit: Array) -> Array | None:
        return self.ratio * unit**2 if self.ratio else None

    def _errors(
        self, residual: Array, basis: Array, used: Array, coef: Array, scale: Array, ratio: Array
    ) -> Errors:
        """Huber's errors for a regression on t, widened for the noise that t still holds."""
        xp, count = array_namespace(used), array_namespace(used).sum(used, axis=1)
        lean, bend = _lean(coef[:, 1], ratio)
        nearest, c = basis[..., 1] + lean[:, None] * residual, xp.full_like(scale, self._c)
        residual = residual / scale[:, None]
        score, slope = score_and_slope(self.loss, residual, c, xp.sqrt(2 / count))
        variance, df = error_variance(score, slope, used, 2)

        informs = used * design_weights(self.loss, residual, used, c)
        nearest, residual = (xp.where(informs > 0, values, 0.0) for values in (nearest, residual))
        centre = weighted_mean(nearest, informs)
        spread = weighted_mean((nearest - centre[:, None]) ** 2, informs)
        noise = bend * scale**2 * weighted_mean(score * residual, used) / weighted_mean(slope, used)
        of_slope = variance * spread / (count * (spread - noise) ** 2)
        constant = weighted_mean(basis[..., 0], used)
        of_level = (variance / count + centre**2 * of_slope) / constant**2
        shared = -centre * of_slope / constant
        rows = [xp.stack([of_level, shared], axis=1), xp.stack([shared, of_slope], axis=1)]
        return Errors(xp.stack(rows, axis=1), df, variance)


def _unit_of(basis: Array, x: Array, used: Array) -> Array:
    """How much x changes when z changes by 1."""
    xp = array_namespace(used)
    z, x = basis[..., 1], xp.where(used > 0, x, 0.0)
    z, x = (values - weighted_mean(values, used)[:, None] for values in (z, x))
    return weighted_mean(z * x, used) / weighted_mean(z**2, used)


def _lean(slope: Array, ratio: Array | None) -> tuple[Array, Array]:
    """k, such that t = z + k r; and k² plus its derivative in the slope."""
    if ratio is None:
        return 1 / (2 * slope), -1 / (4 * slope**2)
    return slope / (ratio + slope**2), ratio / (ratio + slope**2) / (ratio + slope**2)


def _weighted_line(y: Array, basis: Array, weights: Array, ratio: Array | None) -> Array:
    xp, z = array_namespace(y), basis[..., 1]
    constant, z_mean, y_mean = (weighted_mean(v, weights) for v in (basis[..., 0], z, y))
    z, y = z - z_mean[:, None], xp.where(weights > 0, y - y_mean[:, None], 0.0)
    zz, zy, yy = (weighted_mean(product, weights) for product in (z * z, z * y, y * y))
    if ratio is None:
        slope = zy / xp.abs(zy) * xp.sqrt(yy / zz)
    else:
        gap = yy - ratio * zz
        root = xp.hypot(gap, 2 * xp.sqrt(ratio) * zy)
        slope = xp.where(gap > 0, (gap + root) / (2 * zy), 2 * ratio * zy / (root - gap))
    return xp.stack([(y_mean - slope * z_mean) / constant, slope], axis=1)
