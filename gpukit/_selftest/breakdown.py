"""Cases of the high-breakdown search."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.breakdown import Criterion, elemental_fits, refine
from gpukit._selftest import Case, Inputs
from gpukit._selftest.irls import gappy_series


def cases(width: str) -> Iterator[Case]:
    for series, shared in ((0, True), (1, True), (129, True), (9, False)):
        yield Case(elemental_fits, partial(_draws, series=series, shared=shared), width)
    for criterion in Criterion:
        for series, length, terms in (
            (17, 41, 2),
            (17, 41, 3),
            (17, 41, 4),
            (1, 801, 2),
            (2, 801, 3),
        ):
            sizes: dict[str, Any] = {"series": series, "length": length, "terms": terms}
            yield Case(refine, partial(_starts, criterion=criterion.name, **sizes), width)
    for series in (0, 129):
        yield Case(
            refine, partial(_starts, criterion="SCALE", series=series, length=21, terms=2), width
        )


def _draws(rng: np.random.Generator, width: str, *, series: int, shared: bool) -> Inputs:
    """Dummy columns, one with a single row, so that most draws add no rank."""
    groups = np.append(np.arange(29) % 2, 2)
    x = np.eye(3)[groups if shared else rng.permuted(np.tile(groups, (series, 1)), axis=1)]
    y = np.where(rng.random((series, 30)) < 0.1, np.nan, rng.normal(size=(series, 30)))
    y[1:2] = np.nan
    return (y.astype(width), x.astype(width), rng.integers(0, 30, (4, 5))), {}


def _starts(rng: np.random.Generator, width: str, *, criterion: str, **sizes: Any) -> Inputs:
    (y, x), _ = gappy_series(rng, width, **sizes)
    y[2:6] = np.nan
    starts = rng.normal(1, 0.3, (len(y), 3, x.shape[-1]))
    starts[:, 1] = np.nan
    count = np.isfinite(y).sum(axis=1)
    target = {"SCALE": count / 2, "TRIMMED": count * 2 // 3, "FIXED_SCALE": np.ones(len(y))}[
        criterion
    ]
    options = {"criterion": Criterion[criterion], "c": 2.0, "tol": 1e-6, "max_iter": 3}
    return (y, x, starts.astype(width), target.astype(width)), options
