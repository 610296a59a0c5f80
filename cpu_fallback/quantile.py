"""Quantile regression by induced smoothing."""

import math
from dataclasses import dataclass, replace
from typing import Self

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.irls import gram
from cpu_fallback.smoothing import Smoothed, Sums, bandwidth, kink_derivatives, minimise


@dataclass(frozen=True)
class CheckLoss:
    """Σ max(r, 0) + (q − 1) r over the observations that are `used`.

    Two guards keep one observation from deciding its own bandwidth. That of a lone category
    would grow for ever, so none exceeds `widest`, twice the root mean square residual of least
    squares. That of a point with leverage over 4 q (1 − q) would vanish once the fit met it, so
    near its kink it adds `extra` to the variance of the score.
    """

    x: Array  # (n, p) or (series, n, p)
    used: Array
    gram: Array
    widest: Array
    extra: Array
    q: float

    @classmethod
    def of(cls, y: Array, x: Array, used: Array, q: float) -> Self:
        xp, squared = array_namespace(y), gram(x, used)
        white = linalg.whitening(squared) @ transpose(x)
        explained = xp.sum(apply_matrix(white, used * y) ** 2, axis=-1)
        mean_square = xp.abs(xp.sum(used * y**2, axis=-1) - explained) / xp.sum(used, axis=-1)
        leverage, limit = used * xp.sum(white**2, axis=1), 4 * q * (1 - q)
        extra = (1 - limit / xp.where(leverage > limit, leverage, limit)) / 4
        return cls(x, used, squared, 2 * bandwidth(mean_square), extra, q)

    def fitted(self, coef: Array) -> Array:
        return apply_matrix(self.x, coef)

    def sums(self, residual: Array, root: Array) -> Sums:
        xp, u = array_namespace(residual), transpose(root) @ transpose(self.x)
        width, widest = bandwidth(xp.sum(u**2, axis=1)), self.widest[:, None]
        width = xp.where(width > widest, widest, width)
        above, curvature = kink_derivatives(residual, width)
        extra = self.extra * 2 * math.pi * (curvature * width) ** 2
        usual = self.q * (1 - self.q) * transpose(root) @ self.gram @ root
        return Sums(
            apply_matrix(u, self.used * (above + (self.q - 1))),
            (u * (self.used * curvature)[:, None, :]) @ transpose(u),
            usual + (u * extra[:, None, :]) @ transpose(u),
        )

    def take(self, rows: Array) -> Self:
        own = ["used", "gram", "widest", "extra", *(["x"] if self.x.ndim == 3 else [])]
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
