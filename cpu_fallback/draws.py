"""The random part of a bootstrap, a row for each replicate."""

import math
from enum import IntEnum
from itertools import accumulate

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant, indices
from cpu_fallback.philox import uniform

_POISSON_BELOW = list(accumulate(math.exp(-1) / math.factorial(k) for k in range(16)))


class Draw(IntEnum):
    UNIFORM = 0
    EXPONENTIAL = 1  # of mean 1
    POISSON = 2  # of mean 1
    COUNTS = 3  # how often each of `size` units comes up in `size` draws


def draws(
    replicates: Array, like: Array, *, kind: Draw, size: int, run: int, seed: int, stream: int
) -> Array:
    """(replicates, size) values of the type of `like`, for the numbered replicates.

    COUNTS are drawn in runs of `run` consecutive units, at most `size`, which wrap round.
    """
    xp, place = array_namespace(like), indices(size, like)
    keys = {"series": place[:1] * 0, "replicate": replicates[:, None], "draw": place // run}
    values = uniform(seed, stream=stream, **keys)
    if kind is Draw.EXPONENTIAL:
        values = -xp.log(values)
    elif kind is Draw.POISSON:
        values = xp.searchsorted(constant(_POISSON_BELOW, values), values)
    elif kind is Draw.COUNTS:
        rows = replicates.shape[0]
        unit = (xp.astype(values * size, xp.int64) + place % run) % size
        ordered = xp.sort(xp.reshape(unit + size * indices(rows, like)[:, None], (-1,)))
        edges = xp.searchsorted(ordered, indices(rows * size + 1, like))
        values = xp.reshape(edges[1:] - edges[:-1], (rows, size))
    return xp.astype(values, like.dtype)


def variance_shortfall(kind: Draw, units: float) -> float:
    """The bootstrap variance of a mean of so many units, as a share of the unbiased one."""
    return (units - 1) / (units + 1 if kind is Draw.EXPONENTIAL else units)
