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


def best_split(y: Array, stop: Array, *, sharpen: bool) -> Split:
    """The earliest split of each row with the largest |rise|.

    `y` is (series, n) in order of time, and not finite where missing. `stop[j]` is the first
    position with the time of position j: a split never parts equal times.

    That split is drawn towards the middle, where there are most pairs. With `sharpen`, `rise`
    stays, but the split moves: to where the rise is largest for its standard deviation, and then
    to where the values best agree with the medians on the two sides of that.
    """
    xp = array_namespace(y)
    length, present, signs = y.shape[1], xp.isfinite(y), centred_ranks(y)
    position, used = indices(length, y), xp.astype(present, y.dtype)
    count = xp.sum(used, axis=1, keepdims=True)

    def earlier(terms: Array) -> Array:
        return xp.cumulative_sum(terms, axis=1) - terms

    def search(merit: Array, otherwise: Array) -> Array:
        merit = xp.where(xp.astype(stop, xp.int64) == position, merit, 0.0)
        found = xp.max(merit, axis=1, keepdims=True) > 0
        return xp.where(found, xp.argmax(merit, axis=1, keepdims=True), otherwise)

    def medians(split: Array) -> list[Array]:
        sides = (position < split, position >= split)
        return [nanmedian(xp.where(present & side, y, xp.nan))[:, None] for side in sides]

    rises = -earlier(signs)
    split = search(xp.abs(rises), position[:1])
    rise = xp.take_along_axis(rises, split, axis=1)
    if sharpen:
        seen = earlier(used)
        split = search(xp.where(rises * rise > 0, rises**2 / (seen * (count - seen)), 0.0), split)
        early, late = medians(split)
        votes = sum(xp.sign(y - (early + (late - early) * (k / 4))) for k in (1, 2, 3))
        votes = xp.where(present & (rise != 0) & (early != late), -xp.sign(rise) * votes, 0.0)
        split = search(xp.where(seen < count, earlier(votes), 0.0), split)
    early, late = medians(split)
    after = xp.min(xp.where(present & (position >= split), position, length), axis=1)
    return Split(
        rise=rise[:, 0],
        shift=xp.where(rise == 0, xp.nan, late - early)[:, 0],
        spread=xp.sum(signs**2, axis=1),
        before=xp.max(xp.where(present & (position < split), position, -1), axis=1),
        after=xp.where(rise[:, 0] == 0, -1, after),
        count=xp.astype(count[:, 0], xp.int64),
    )
