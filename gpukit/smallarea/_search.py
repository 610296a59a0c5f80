"""The search for λ = area variance / error variance, for a batch of objectives at once."""

from collections.abc import Callable
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array

# Steps are in t = log(1 + λ n), with n the largest area. Unbalanced samples can have a minimum at
# 0 and another inside, so a grid picks an inner valley, Newton's method descends it, and
# its floor is compared with 0.
_GRID = (0.0, 0.3, 0.7, 1.2, 1.9, 2.8, 4.0, 5.5, 7.5, 10.0, 13.0, 17.0, 22.0, 28.0, 40.0)
_MAX_STEPS = 80


class Minimum(NamedTuple):
    ratio: Array
    steps: Array
    converged: Array
    unbounded: Array  # it lies at the largest ratio allowed


def minimise(objective: Callable[[Array], Array], largest_area: Array, max_ratio: float) -> Minimum:
    """The λ in [0, max_ratio] that minimises each objective. λ broadcasts as `largest_area`."""
    xp = array_namespace(largest_area)
    eps = float(xp.finfo(largest_area.dtype).eps)
    width, tolerance = 4 * eps**0.25, eps**0.4

    def at(t: Array) -> Array:
        return objective(xp.expm1(t) / largest_area)

    top = xp.log1p(max_ratio * largest_area)
    at_zero = at(xp.zeros_like(top))
    t, low, high = _valley(at, at_zero, top)
    active, steps = xp.isfinite(t), xp.zeros_like(t, dtype=xp.int32)
    for _ in range(_MAX_STEPS):
        left, middle, right = at(t - width), at(t), at(t + width)
        slope, curvature = (right - left) / (2 * width), (right - 2 * middle + left) / width**2
        low, high = xp.where(slope <= 0, t, low), xp.where(slope <= 0, high, t)
        newton = t - slope / curvature
        trusted = (curvature > 0) & (newton >= low) & (newton <= high)
        new = xp.where(trusted, newton, (low + high) / 2)
        steps = steps + xp.astype(active, xp.int32)
        t, active = xp.where(active, new, t), active & (xp.abs(new - t) > tolerance)
        if not xp.any(active):
            break
    t = xp.where((t <= tolerance) | (at_zero <= middle), 0.0, t)
    return Minimum(xp.expm1(t) / largest_area, steps, ~active, t > top - 1)


def _valley(at: Callable[[Array], Array], at_zero: Array, top: Array) -> tuple[Array, Array, Array]:
    """The grid's lowest point that is under the one before it, or else 0; and its neighbours."""
    xp = array_namespace(top)
    grid = [xp.where(top < point, top, point) for point in _GRID]
    last, best = at_zero, xp.full_like(at_zero, xp.inf)
    t, low, high = (xp.broadcast_to(grid[k], best.shape) for k in (0, 0, 1))
    for before, point, after in zip(grid, grid[1:], [*grid[2:], grid[-1]], strict=False):
        value = at(point)
        better, last = (value < best) & (value < last), value
        best, t = xp.where(better, value, best), xp.where(better, point, t)
        low, high = xp.where(better, before, low), xp.where(better, after, high)
    return t, low, high
