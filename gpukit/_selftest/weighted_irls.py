"""Cases of M-estimation with case weights."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.irls import weighted_irls
from gpukit._selftest import Case, Inputs
from gpukit._selftest.irls import gappy_series


def cases(width: str) -> Iterator[Case]:
    for whole in (True, False):
        for terms, series, length in ((2, 17, 60), (3, 17, 60), (3, 2, 801)):
            sizes: dict[str, Any] = {"terms": terms, "series": series, "length": length}
            yield Case(weighted_irls, partial(_weighted, whole=whole, **sizes), width)
    for series in (0, 129):
        yield Case(weighted_irls, partial(_weighted, whole=False, terms=2, series=series), width)


def _weighted(rng: np.random.Generator, width: str, *, whole: bool, **sizes: Any) -> Inputs:
    (y, x), options = gappy_series(rng, width, loss="huber", **sizes)
    weights = rng.poisson(1.5, y.shape) if whole else rng.exponential(size=y.shape)
    c = options.pop("c") * rng.uniform(0.8, 2, len(y))
    return (y, x, weights.astype(width), c.astype(width)), options
