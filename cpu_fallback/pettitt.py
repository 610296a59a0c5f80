"""Pettitt's change point."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices, nanmedian
from cpu_fallback.order import centred_ranks


class Split(NamedTuple):
    rise: Array  # of the pairs across the split, how many rise less how many fall
    shift: Array  # the median after it less the median before it
    spread: Array  # the sum of the squared centred ranks
    before: Array  # the positions of the values on either side; −1 if no split has a rise or fall
    after: Array
    count: Array


def best_split(y: Array, stop: Array) -> Split:
    """The earliest split of each row with the largest |rise|.

    `y` is (series, n) in order of time, and not finite where missing. `stop[j]` is the first
    position with the time of position j: a split never parts equal times.
    """
    xp = array_namespace(y)
    length, present, signs = y.shape[1], xp.isfinite(y), centred_ranks(y)
    position = indices(length, y)
    rises = signs - xp.cumulative_sum(signs, axis=1)
    rises = xp.where(xp.astype(stop, xp.int64) == position, rises, 0.0)
    split = xp.argmax(xp.abs(rises), axis=1, keepdims=True)
    rise = xp.take_along_axis(rises, split, axis=1)[:, 0]
    early, late = present & (position < split), present & (position >= split)
    shift = nanmedian(xp.where(late, y, xp.nan)) - nanmedian(xp.where(early, y, xp.nan))
    return Split(
        rise=rise,
        shift=xp.where(rise == 0, xp.nan, shift),
        spread=xp.sum(signs**2, axis=1),
        before=xp.max(xp.where(early, position, -1), axis=1),
        after=xp.where(rise == 0, -1, xp.min(xp.where(late, position, length), axis=1)),
        count=xp.sum(xp.astype(present, xp.int64), axis=1),
    )
