"""PyTorch gradients of linear fits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal
from cpu_fallback.irls import has_errors, weighted_step
from cpu_fallback.loss import Loss, weight
from gpukit._arrays import is_float, move, to_float, widest_float
from gpukit._engines.base import Arrays
from gpukit._implicit import implicit_solution, with_gradient_of
from gpukit.regression._basis import orthogonal_basis, to_design_units


class Problem(NamedTuple):
    """The series that were fitted, around their solution. Unknowns are changes to it."""

    residual: Array
    basis: Array
    used: Array
    fit: Arrays

    def residual_like(self, other: Array) -> Array:
        """The residuals `other` of another fit to the same data, as a function of those data."""
        step, _, _ = weighted_step(self.basis.detach(), self.used, self.residual.detach() - other)
        return self.residual - apply_matrix(self.basis, step)

    def root(
        self,
        loss: Loss,
        limit: Callable[[Array], Array],
        scale_equation: Callable[[Array, Array], Array],
    ) -> tuple[Array, Array, Array]:
        """The step, residuals and scale that solve Σ ψ(r / limit(scale)) x = 0 and the equation."""
        xp = array_namespace(self.residual)

        def unpack(unknowns: Array) -> tuple[Array, Array, Array]:
            step = unknowns[:, :-1]
            return step, self.residual - apply_matrix(self.basis, step), unknowns[:, -1]

        def equations(unknowns: Array) -> Array:
            _, residual, scale = unpack(unknowns)
            weights = self.used * weight(loss, residual / limit(scale)[:, None])
            score = apply_matrix(self.basis.mT, weights * residual)
            return xp.concat([score, scale_equation(residual, scale)[:, None]], axis=1)

        solution = xp.concat([xp.zeros_like(self.fit["coef"]), self.fit["scale"][:, None]], axis=1)
        return unpack(implicit_solution(equations, solution))


def attach_gradients(
    smooth: Callable[[Problem], Arrays],
    fit: Arrays,
    y: Array,
    design: Array,
    columns: Sequence[Array] = (),
) -> Arrays:
    """coef, scale, cov and se as functions of `y` and `design`.

    Only series with standard errors pass a gradient, so one failure cannot spread NaN to the rest.
    """
    xp, width = array_namespace(y), widest_float(y)
    batch, (length, terms) = fit["status"].shape, design.shape[-2:]
    usable = has_errors(fit["status"]) & fit["se"].isfinite().all(-1)
    good = xp.nonzero(usable.reshape(-1))[0]

    def chosen(values: Array, *tail: int) -> Array:
        values = values.expand((*batch, *tail)).reshape((-1, *tail))[good]
        return to_float(values, width) if is_float(values) else values

    y = chosen(to_float(y, width), length)
    x = chosen(to_float(move(design, y), width), length, terms)
    found = {name: chosen(values, *values.shape[len(batch) :]) for name, values in fit.items()}
    found |= {f"_column{k}": chosen(column, length) for k, column in enumerate(columns)}
    present = y.isfinite() & x.isfinite().all(-1)
    y, x = xp.where(present, y, 0.0), xp.where(present[..., None], x, 0.0)
    _, transform = orthogonal_basis(x.detach(), present)
    residual = y - apply_matrix(x, found["coef"])

    values = smooth(Problem(residual, x @ transform, present.to(y.dtype), found))
    values["coef"], values["cov"] = to_design_units(transform, values["coef"], values["cov"])
    values["se"] = diagonal(values["cov"]).sqrt()
    return {name: with_gradient_of(fit[name], value, good) for name, value in values.items()}
