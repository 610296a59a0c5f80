"""Mallows weights, from robust distances in X."""

from array_api_compat import array_namespace
from scipy import special as scipy_special

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, constant, identity, nanmedian, transpose
from gpukit._arrays import move, needs_gradient, to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._model import Model
from gpukit._series import map_series

_CONCENTRATIONS = 5
_RIDGE = 1e-9  # for columns that are collinear on the central half


def leverage_weights(model: Model, *, engine: str | None, memory: int | str | None) -> Array:
    """A weight (..., n) for each observation of each series."""
    y, design = model.series.values, model.observed.matrix
    if needs_gradient(design):
        return mallows_weights(move(y, design), design)
    row_bytes = 8 * design.shape[-2] * (8 + 8 * design.shape[-1])
    options = {"row_bytes": row_bytes, "engine": engine, "memory": memory}
    return map_series(_solve_block, y, [(design, 2)], **options)[0]["weights"]


def _solve_block(engine: Engine, y: Array, design: Array) -> Arrays:
    return {"weights": mallows_weights(y, design)}


def mallows_weights(y: Array, design: Array) -> Array:
    """min(1, χ²₀.₉₅ / d²), with d the distance from the bulk of the complete rows.

    Columns with under three values, such as dummies, are left out: a rare category is no outlier.
    """
    xp, width = array_namespace(y), widest_float(y)
    x = transpose(to_float(design, width))
    present = xp.isfinite(to_float(y, width)) & xp.all(xp.isfinite(x), axis=-2)
    rows = present[..., None, :]
    x = xp.where(rows, x, 0.0)
    low = xp.min(xp.where(rows, x, xp.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(rows, x, -xp.inf), axis=-1, keepdims=True)
    between = xp.any(rows & (x > low) & (x < high), axis=-1, keepdims=True)
    x = xp.where(rows, x - nanmedian(xp.where(rows, x, xp.nan))[..., None], 0.0)
    spread = nanmedian(xp.where(rows, xp.abs(x), xp.nan))[..., None]
    counts = between & (spread > 0)
    z = xp.where(counts, x / xp.where(counts, spread, 1.0), 0.0)

    columns = xp.sum(xp.astype(counts[..., 0], xp.int64), axis=-1)

    def chi_square(probability: float) -> Array:
        table = scipy_special.chdtri([1, *range(1, z.shape[-2] + 1)], 1 - probability)
        return xp.reshape(
            xp.take(constant(table, z), xp.reshape(columns, (-1,))), (*columns.shape, 1)
        )

    def consistent(squares: Array) -> Array:
        middle = nanmedian(xp.where(present, squares, xp.nan))[..., None]
        return squares * chi_square(0.5) / xp.where((middle > 0) & (middle < xp.inf), middle, 1.0)

    squares = consistent(xp.sum(z**2, axis=-2))
    # Refit to the closer half, and at last to all that are not far. 1.000001 keeps the median in.
    for probability in [0.5] * _CONCENTRATIONS + [0.975] * 2:
        near = present & (squares <= 1.000001 * chi_square(probability))
        squares = consistent(_squared_distances(z, xp.astype(near, z.dtype)))
    return chi_square(0.95) / xp.maximum(squares, chi_square(0.95))


def _squared_distances(z: Array, near: Array) -> Array:
    """Mahalanobis distances of the columns of z (..., p, n) from those that are `near`."""
    xp = array_namespace(z)
    share = (near / (xp.sum(near, axis=-1, keepdims=True) + 1e-30))[..., None, :]
    z = z - xp.sum(z * share, axis=-1, keepdims=True)
    cov = (z * share) @ transpose(z) + _RIDGE * identity(z.shape[-2], z)
    return xp.sum((linalg.whitening(cov) @ z) ** 2, axis=-2)
