"""The two steps of a high-breakdown search: exact fits to few rows, and their refinement."""

from enum import IntEnum
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, identity, indices, transpose
from cpu_fallback.irls import rounding, weighted_step
from cpu_fallback.loss import Loss, weight

MAX_SCALE_STEPS = 200


class Criterion(IntEnum):
    """What `refine` minimises, given a `target` for each series."""

    SCALE = 0  # s with Σ ρ(r / (c s)) = target, for the bisquare ρ that rises to 1
    TRIMMED = 1  # the root mean square of the `target` smallest residuals
    FIXED_SCALE = 2  # Σ ρ(r / (c target)); the objective returned is just `target`


class Refined(NamedTuple):
    coef: Array  # (series, starts, p)
    objective: Array  # (series, starts); infinite for a start that is NaN
    iterations: Array


def elemental_fits(y: Array, x: Array, rows: Array) -> Array:
    """For each row of `rows` (starts, draws), the exact fit to p observations: (series, starts, p).

    Observations are taken in the order drawn, then on from the last draw. One is passed over if it
    is missing or adds no rank, so dummy columns cannot spoil a start. NaN if p are never found.
    """
    xp = array_namespace(y, x)
    (series, length), terms, (starts, draws) = y.shape, x.shape[-1], rows.shape
    least = float(xp.finfo(y.dtype).eps) ** 0.5
    # `unseen` projects onto the directions that no observation taken so far has fixed.
    unseen = xp.broadcast_to(identity(terms, y), (series, starts, terms, terms))
    coef = xp.zeros_like(unseen[..., 0])
    needed = coef[..., 0] + terms
    hopeless = ~xp.any(xp.isfinite(y), axis=1, keepdims=True)
    for k in range(draws + length):
        if not bool(xp.any((needed > 0) & ~hopeless)):
            break
        row = rows[:, k] if k < draws else (rows[:, -1] + (k - draws + 1)) % length
        value, point = xp.take(y, row, axis=1), xp.take(x, row, axis=x.ndim - 2)
        direction = xp.sum(unseen * point[..., None, :], axis=-1)
        novelty = xp.sum(direction * point, axis=-1)
        taken = (needed > 0) & xp.isfinite(value) & (novelty > least * xp.sum(point**2, axis=-1))
        unit = xp.where(taken[..., None], direction / novelty[..., None], 0.0)
        coef = coef + unit * xp.where(taken, value - xp.sum(point * coef, axis=-1), 0.0)[..., None]
        unseen = unseen - unit[..., :, None] * direction[..., None, :]
        needed = needed - xp.astype(taken, y.dtype)
    return xp.where(needed[..., None] > 0, xp.nan, coef)


def refine(
    y: Array,
    x: Array,
    starts: Array,
    target: Array,
    *,
    criterion: Criterion,
    c: float,
    tol: float,
    max_iter: int,
) -> Refined:
    """Reweight from each of `starts` (series, starts, p) until a step is under `tol` objectives."""
    xp = array_namespace(y, x)
    (series, count, terms), length = starts.shape, y.shape[1]
    # One start at a time for many series; many at a time for few, within a bounded size.
    group = max(1, min(count, 2**16 // max(1, series * length * (1 if x.ndim == 2 else terms))))
    parts = []
    for first in range(0, count, group):
        some = starts[:, first : min(first + group, count), :]
        shape = some.shape[:2]
        owner = indices(shape[0] * shape[1], y) // shape[1]
        data = (xp.take(y, owner, axis=0), x if x.ndim == 2 else xp.take(x, owner, axis=0))
        coef, goal = xp.reshape(some, (owner.shape[0], terms)), xp.take(target, owner)
        found = _refine_rows(data[0], data[1], coef, goal, criterion, c, tol, max_iter)
        parts.append([xp.reshape(values, (*shape, *values.shape[1:])) for values in found])
    return Refined(*(xp.concat(values, axis=1) for values in zip(*parts, strict=True)))


def trimming_weights(residual: Array, used: Array, kept: Array) -> Array:
    """1 for the `kept` smallest residuals of each row; those tied for last place share."""
    xp = array_namespace(residual)
    size = xp.where(used > 0, xp.abs(residual), xp.inf)
    rank = xp.astype(xp.where(kept >= 1, kept - 1, 0.0), xp.int64)[:, None]
    last = xp.take_along_axis(xp.sort(size, stable=False), rank, axis=1)
    under, tied = (xp.astype(mask, residual.dtype) for mask in (size < last, size == last))
    return under + tied * ((kept - xp.sum(under, axis=1)) / xp.sum(tied, axis=1))[:, None]


def bisquare_rho(u: Array) -> Array:
    xp = array_namespace(u)
    return 1 - (1 - xp.where(xp.abs(u) < 1, u, 1.0) ** 2) ** 3


def _refine_rows(
    y: Array,
    x: Array,
    coef: Array,
    target: Array,
    criterion: Criterion,
    c: float,
    tol: float,
    max_iter: int,
) -> Refined:
    xp = array_namespace(y)
    present = xp.isfinite(y)
    y, used = xp.where(present, y, 0.0), xp.astype(present, y.dtype)
    count = xp.sum(used, axis=1)
    smallest = xp.min(xp.where(y == 0, xp.inf, xp.abs(y)), axis=1)
    smallest = xp.where(xp.isinf(smallest), 0.0, smallest)
    valid = xp.all(xp.isfinite(coef), axis=1) & (count > 0)
    running, objective, iterations = valid, target, xp.zeros_like(count, dtype=xp.int32)

    for iteration in range(max_iter + 1):
        residual = used * (y - (coef[:, None, :] @ transpose(x))[:, 0, :])
        floor = 8 * rounding(coef, smallest)
        if criterion is Criterion.TRIMMED:
            weights = trimming_weights(residual, used, target)
            kept = xp.where(weights > 0, residual, 0.0)
            objective = xp.sqrt(xp.sum(weights * kept**2, axis=1) / target)
        else:
            if criterion is Criterion.SCALE:
                guess = objective if iteration else xp.sum(xp.abs(residual), axis=1) / count
                objective = _m_scale(residual / c, target, guess, floor, valid, tol)
            weights = used * weight(Loss.BISQUARE, residual / (c * objective[:, None]))
        objective = xp.where(objective <= floor, 0.0, objective)
        running = running & (objective > 0)
        if iteration == max_iter or not bool(xp.any(running)):
            break
        step, energy, singular = weighted_step(x, weights, residual)
        running = running & ~singular
        coef = xp.where(running[:, None], coef + step, coef)
        iterations = iterations + xp.astype(running, xp.int32)
        running = running & (xp.sqrt(energy / count) > tol * objective + floor / 4)
    return Refined(coef, xp.where(valid & ~xp.isnan(objective), objective, xp.inf), iterations)


def _m_scale(
    residual: Array, target: Array, scale: Array, floor: Array, wanted: Array, tol: float
) -> Array:
    """Solve Σ ρ(residual / scale) = target by Newton's method, kept inside a bracket."""
    xp = array_namespace(residual)
    low, high = xp.zeros_like(scale), xp.full_like(scale, xp.inf)
    close = max(tol, float(xp.finfo(scale.dtype).eps)) ** 0.5  # a step leaves its square as error
    for _ in range(MAX_SCALE_STEPS):
        wanted = wanted & (scale > floor)
        if not bool(xp.any(wanted)):
            break
        u = residual / scale[:, None]
        square = xp.where(xp.abs(u) < 1, u, 1.0) ** 2
        excess = xp.sum(1 - (1 - square) ** 3, axis=1) - target
        step = excess / (6 * xp.sum(square * (1 - square) ** 2, axis=1))
        step = xp.where(step > -0.75, xp.where(step < 3, step, 3.0), -0.75)
        low, high = xp.where(excess > 0, scale, low), xp.where(excess > 0, high, scale)
        trial = scale * (1 + step)
        trial = xp.where((trial >= low) & (trial <= high), trial, xp.sqrt(low) * xp.sqrt(high))
        scale, wanted = xp.where(wanted, trial, scale), wanted & (xp.abs(trial / scale - 1) > close)
    return scale
