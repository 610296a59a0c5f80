"""Ranks within each row."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array


def centred_ranks(y: Array) -> Array:
    """How many values of the row are lower than each, less how many are higher; 0 in gaps.

    That is 2 rank − (count + 1), with the mean rank for ties.
    """
    xp = array_namespace(y)
    present = xp.isfinite(y)
    keys = xp.where(present, y, xp.inf)
    # A stable sort breaks ties by position, so the two directions average to the mean rank.
    forward, backward = _places(keys), xp.flip(_places(xp.flip(keys, axis=-1)), axis=-1)
    count = xp.sum(xp.astype(present, xp.int64), axis=-1, keepdims=True)
    return xp.astype(xp.where(present, forward + backward + 1 - count, 0), y.dtype)


def gaps_last(y: Array) -> Array:
    """The positions of each row's values in order, followed by those of its gaps."""
    xp = array_namespace(y)
    return xp.argsort(xp.astype(~xp.isfinite(y), xp.int8), axis=-1, stable=True)


def _places(y: Array) -> Array:
    xp = array_namespace(y)
    return xp.argsort(xp.argsort(y, axis=-1, stable=True), axis=-1, stable=False)
