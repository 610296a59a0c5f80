"""Quantile regression by induced smoothing."""

from dataclasses import dataclass, replace
from typing import Self

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.irls import gram, weighted_step
from cpu_fallback.smoothing import Smoothed, Sums, bandwidth, kink_derivatives, minimise


@dataclass(frozen=True)
class CheckLoss:
    """Σ max(r, 0) + (q − 1) r over the observations that are `used`."""

    x: Array  # (n, p) or (series, n, p)
    used: Array
    gram: Array
    widest: Array  # without this limit, the bandwidth of a lone observation would grow for ever
    q: float

    @classmethod
    def of(cls, y: Array, x: Array, used: Array, q: float) -> Self:
        """Bandwidths are limited to twice the root mean square residual of least squares."""
        xp = array_namespace(y)
        _, explained, _ = weighted_step(x, used, y)
        squares = xp.abs(xp.sum(used * y**2, axis=-1) - explained)
        return cls(x, used, gram(x, used), 2 * bandwidth(squares / xp.sum(used, axis=-1)), q)

    def fitted(self, coef: Array) -> Array:
        return apply_matrix(self.x, coef)

    def sums(self, residual: Array, root: Array) -> Sums:
        xp, u = array_namespace(residual), transpose(root) @ transpose(self.x)
        width, widest = bandwidth(xp.sum(u**2, axis=1)), self.widest[:, None]
        above, curvature = kink_derivatives(residual, xp.where(width > widest, widest, width))
        return Sums(
            apply_matrix(u, self.used * (above + (self.q - 1))),
            (u * (self.used * curvature)[:, None, :]) @ transpose(u),
            self.q * (1 - self.q) * transpose(root) @ self.gram @ root,
        )

    def take(self, rows: Array) -> Self:
        own = ["used", "gram", "widest", *(["x"] if self.x.ndim == 3 else [])]
        xp = array_namespace(rows)
        return replace(self, **{k: xp.take(getattr(self, k), rows, axis=0) for k in own})


def smoothed_quantile(
    y: Array,
    x: Array,
    root: Array,
    floor: Array,
    *,
    q: float,
    adapt: bool,
    tol: float,
    max_iter: int,
) -> Smoothed:
    """`minimise` the check loss. `y` is (series, n), NaN where missing, and `x` is finite."""
    xp = array_namespace(y, x)
    present = xp.isfinite(y)
    y = xp.where(present, y, 0.0)
    loss = CheckLoss.of(y, x, xp.astype(present, y.dtype), q)
    return minimise(loss, y, root, floor, adapt=adapt, tol=tol, max_iter=max_iter)
