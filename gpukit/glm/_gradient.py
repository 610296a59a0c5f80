"""PyTorch gradients of a generalised linear model whose variance function is known."""

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, diagonal, transpose
from cpu_fallback.glm_family import raw_residual
from gpukit._arrays import move, to_float, widest_float
from gpukit._engines.base import Arrays
from gpukit._implicit import implicit_solution, with_gradient_of
from gpukit.glm._family import Family
from gpukit.glm._problem import Problem, column_variances
from gpukit.regression._basis import to_design_units


def attach_gradients(family: Family, penalty: float, fit: Arrays, *data: Array) -> Arrays:
    """The estimates as functions of y, the design, the offset and the weights.

    Only series with standard errors pass a gradient, so one failure cannot spread NaN to the rest.
    """
    xp, wide, batch = array_namespace(fit["se"]), widest_float(fit["se"]), fit["status"].shape
    good = xp.nonzero(fit["se"].isfinite().all(-1).reshape(-1))[0]

    def rows(values: Array, core: int) -> Array:
        values, tail = to_float(move(values, fit["se"]), wide), values.shape[values.ndim - core :]
        return values.expand((*batch, *tail)).reshape((-1, *tail))[good]

    y, x, offset, weights = (rows(v, core) for v, core in zip(data, (1, 2, 1, 1), strict=True))
    plain = Problem.of(*(v.detach() for v in (y, x, offset, weights)), width=wide, penalty=penalty)
    used, transform, coef = ~plain.y.isnan(), plain.transform, rows(fit["coef"], 1)
    x, y, offset, weights = (
        xp.where(u, v, 0.0)
        for u, v in zip((used[..., None], *[used] * 3), (x, y, offset, weights), strict=True)
    )
    basis, strength = x @ transform, penalty * column_variances(x, weights)
    k = xp.full_like(coef[:, :1], family.parameter)[:, 0]

    def parts(step: Array) -> tuple[Array, Array, Array, Array]:
        moved = coef + apply_matrix(transform, step)
        # A predictor of 1/2 is allowed by every link, so rows that are left out stay finite.
        at = family.moments(xp.where(used, apply_matrix(x, moved) + offset, 0.5), k)
        return moved, at.slope, weights / at.variance, raw_residual(y, at, family.variance)

    def equations(step: Array) -> Array:
        moved, slope, precision, residual = parts(step)
        score = apply_matrix(transpose(basis), slope * precision * residual)
        return score - apply_matrix(transpose(transform), strength * moved)

    step = implicit_solution(equations, xp.zeros_like(coef))
    _, slope, precision, residual = parts(step)
    information = (transpose(basis) * (precision * slope**2)[:, None, :]) @ basis
    information = information + (transpose(transform) * strength[:, None, :]) @ transform
    dispersion = rows(fit["dispersion"], 0)
    if family.dispersion is None:
        dispersion = (precision * residual**2).sum(-1) / rows(fit["df"], 0)
    change, cov = to_design_units(
        transform, step, linalg.inverse(information) * dispersion[:, None, None]
    )
    smooth = {"coef": change, "cov": cov, "se": diagonal(cov).sqrt()}
    smooth |= {"dispersion": dispersion, "scale": dispersion.sqrt()}
    return {name: with_gradient_of(fit[name], values, good) for name, values in smooth.items()}
