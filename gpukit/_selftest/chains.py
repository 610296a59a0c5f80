"""Cases of the smoothing of class probabilities."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.chains import smooth_chains
from gpukit._selftest import Case, Inputs


def cases(width: str) -> Iterator[Case]:
    sizes = (
        (4, 3, 0, 2),
        (1, 2, 1, 0),
        (9, 2, 129, 8),
        (12, 3, 127, 0),
        (5, 3, 64, 8),
        (6, 5, 33, 3),
    )
    for dates, classes, pixels, neighbours in sizes:
        make = partial(_chains, dates=dates, classes=classes, pixels=pixels, neighbours=neighbours)
        yield Case(smooth_chains, make, width)


def _chains(
    rng: np.random.Generator, width: str, *, dates: int, classes: int, pixels: int, neighbours: int
) -> Inputs:
    probability = rng.random((dates, classes, pixels))
    probability[1::3, 0, ::2], probability[2::5, -1, 1::7] = np.nan, np.inf
    probability[..., 5::16] = 0
    beliefs = rng.random((dates, classes, pixels + 3 * neighbours))
    transitions = 0.2 * rng.dirichlet(np.ones(classes), (dates, classes)) + 0.8 * np.eye(classes)
    arrays = (probability, beliefs, transitions, rng.dirichlet(np.full(classes, 5)))
    options = {"neighbours": tuple(range(3 * neighbours, 0, -3)), "strength": 0.3, "error": 0.02}
    return tuple(array.astype(width) for array in arrays), options
