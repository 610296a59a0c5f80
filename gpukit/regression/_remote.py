"""Rows so far out in X, such as a fill value of −9999, that rounding hides all the others.

On a basis scaled to those rows the rest look like one point, so a search can only find fits that
pass through them. A second search, with them made plain outliers, finds the fits that do not.
"""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, nanmedian, transpose
from cpu_fallback.status import Status
from gpukit._arrays import float_width, to_float, widest_float
from gpukit._engines.base import Arrays

# In typical deviations: a quarter of the spread at which `elemental_fits` sees no rank in the rest.
_REACH = {"float32": 15.0, "float64": 2000.0}
_MEDIAN_ROWS = 2000
_OUTLYING = 1e4  # typical deviations of y


class Rejected(NamedTuple):
    y: Array
    design: Array
    affected: Array  # which designs have remote rows: they shape a shared basis even without a y


def reject_remote(y: Array, design: Array) -> Rejected | None:
    """The data with each remote row moved to the middle of X and far off in y; None if none is."""
    xp, wide, width = array_namespace(y), widest_float(y), float_width(y)
    x = transpose(to_float(design, wide))
    middle, spread = _middle_and_spread(x[..., :: max(1, x.shape[-1] // _MEDIAN_ROWS)])
    reach = _REACH[width] * xp.where(spread > 0, spread, xp.inf)
    squares = xp.where(xp.isfinite(x), (x - middle) / reach, 0.0) ** 2
    dominated = xp.mean(squares, axis=-1, keepdims=True) > 1
    if not bool(xp.any(dominated)):
        return None
    remote = xp.any(dominated & (squares > 1), axis=-2) & xp.all(xp.isfinite(x), axis=-2)
    y = to_float(y, wide)
    level, size = _middle_and_spread(xp.where(remote, xp.nan, y))
    rejected = remote & xp.isfinite(y)
    return Rejected(
        to_float(xp.where(rejected, level + _OUTLYING * size, y), width),
        transpose(xp.where(remote[..., None, :], middle, x)),
        xp.any(remote, axis=-1),
    )


def better_of(plain: Arrays, other: Arrays, affected: Array) -> Arrays:
    """For each affected series, the fit with the lower `_objective`."""
    xp = array_namespace(affected)
    wins = (plain["status"] == int(Status.OK)) & (plain["_objective"] <= other["_objective"])
    swap = affected & ~wins & (other["status"] < int(Status.TOO_FEW))
    return {"_rejected": swap} | {
        name: xp.where(xp.reshape(swap, (-1, *[1] * (values.ndim - 1))), other[name], values)
        for name, values in plain.items()
    }


def as_fitted(rejected: Array, y: Array, design: Array) -> tuple[Array, Array]:
    """Tensors of the data that gave each series its fit. Rejected rows pass no gradient."""
    if not bool(rejected.any()) or not (without := reject_remote(y.detach(), design.detach())):
        return y, design
    moved = rejected[..., None] & (without.design != design).any(-1) & design.isfinite().all(-1)
    return without.y.where(moved, y), without.design.where(moved[..., None], design)


def _middle_and_spread(values: Array) -> tuple[Array, Array]:
    """The median, and the median deviation of those that differ from it: 1 for a dummy."""
    xp = array_namespace(values)
    values = xp.where(xp.isfinite(values), values, xp.nan)
    middle = nanmedian(values)[..., None]
    spread = nanmedian(xp.where(values == middle, xp.nan, xp.abs(values - middle)))[..., None]
    return middle, xp.where(xp.isfinite(spread), spread, 0.0)
