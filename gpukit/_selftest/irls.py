"""Cases of M-estimation."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.irls import irls
from cpu_fallback.loss import Loss
from gpukit._selftest import Case, Inputs


def cases(width: str) -> Iterator[Case]:
    for terms in (1, 2, 3, 4, 6, 7):
        yield Case(irls, partial(gappy_series, terms=terms), width, quick=terms == 2)
    for terms in (2, 3, 4, 5):
        yield Case(irls, partial(gappy_series, terms=terms, shared=False), width)
    for terms in (2, 4, 5, 6):
        yield Case(irls, partial(gappy_series, terms=terms, series=2, length=801), width)
    yield Case(irls, partial(gappy_series, terms=2, series=1, length=2100, shared=False), width)
    yield Case(irls, partial(gappy_series, terms=2, series=9, loss="huber"), width)
    for series in (0, 1, 127, 128, 129):
        yield Case(irls, partial(gappy_series, terms=2, series=series, length=21), width)
    for length in (1, 159, 160, 161):
        yield Case(irls, partial(gappy_series, terms=2, series=1, length=length), width)


def gappy_series(
    rng: np.random.Generator,
    width: str,
    *,
    terms: int,
    series: int = 37,
    length: int = 60,
    shared: bool = True,
    loss: str = "bisquare",
) -> Inputs:
    x = rng.normal(size=(length, terms) if shared else (series, length, terms))
    x[..., 0] = 1
    noise = rng.normal(size=(series, length)) + 20 * (rng.random((series, length)) < 0.08)
    y = x.sum(axis=-1) + noise
    y[rng.random(y.shape) < 0.15] = np.nan
    if series > 8:  # each way that a fit can end
        y[1], y[2, terms:], y[3], y[4, 0] = np.nan, np.nan, 4.0, np.inf
        y[5] = np.where(np.arange(length) < 2 * terms - 1, noise[5], np.nan)
        if not shared:
            x[6, :, -1] = x[6, :, 0]
    options = {"loss": Loss[loss.upper()], "c": 4.685 if loss == "bisquare" else 1.345}
    options |= {"tol": 1e-10 if width == "float64" else 1e-5, "max_iter": 300}
    return (y.astype(width), x.astype(width)), options
