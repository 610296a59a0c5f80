"""Cases of induced smoothing."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.near_pairs import SortedRows, near_pairs
from cpu_fallback.quantile import smoothed_quantile
from cpu_fallback.smoothing import REACH
from gpukit._selftest import Case, Inputs


def cases(width: str) -> Iterator[Case]:
    quantile, pairs = (
        partial(Case, smoothed_quantile, width=width),
        partial(Case, near_pairs, width=width),
    )
    yield quantile(partial(noisy_lines, terms=2, series=17))
    yield quantile(partial(noisy_lines, terms=3, series=17, shared=False, q=0.7))
    yield quantile(partial(noisy_lines, terms=2, series=17, q=0.9, adapt=False))
    yield quantile(partial(noisy_lines, terms=3, series=1, length=801, q=0.8))
    yield quantile(partial(noisy_lines, terms=6, series=1, length=161))
    yield quantile(partial(noisy_lines, terms=2, series=0))
    for terms in (1, 2, 5):
        yield pairs(partial(sorted_rows, terms=terms))
    yield pairs(partial(sorted_rows, terms=1, segments=4))
    yield pairs(partial(sorted_rows, terms=1, series=1, length=2100, spread=1e-3))
    yield pairs(partial(sorted_rows, terms=1, series=1, length=1))
    yield pairs(partial(sorted_rows, terms=1, series=0))


def noisy_lines(
    rng: np.random.Generator,
    width: str,
    *,
    terms: int,
    series: int,
    length: int = 60,
    shared: bool = True,
    q: float = 0.5,
    adapt: bool = True,
) -> Inputs:
    x = rng.normal(size=(length, terms) if shared else (series, length, terms))
    x[..., 0] = 1
    x[..., 0, 1] = 0.7 * length  # nearly all the leverage
    y = x.sum(axis=-1) / 2 + rng.normal(size=(series, length))
    y[rng.random(y.shape) < 0.15] = np.nan
    root = np.tile(np.eye(terms) / np.sqrt(length), (series, 1, 1))
    floor = np.full(series, 1e-4 if adapt else 0.0)
    if series > 8 and adapt:  # one to skip, and one whose ties leave no bandwidth
        y[1], floor[1], y[2, :-5] = np.nan, np.inf, 0.0
    options = {
        "q": q,
        "adapt": adapt,
        "tol": 1e-10 if width == "float64" else 1e-4,
        "max_iter": 300,
    }
    return tuple(a.astype(width) for a in (y, x, root, floor)), options


def sorted_rows(
    rng: np.random.Generator,
    width: str,
    *,
    terms: int,
    series: int = 3,
    length: int = 83,
    segments: int = 1,
    spread: float = 0.1,
) -> Inputs:
    residual = rng.normal(size=(series, length))
    u = spread * rng.standard_t(4, size=(series, length, terms))
    u[:, :4], residual[:, :2] = u[:, :1], 0.0  # pairs with no bandwidth, tied or not
    low = residual - REACH * np.linalg.norm(u, axis=-1)
    low[rng.random(low.shape) < 0.1] = np.inf
    event = (rng.random(low.shape) < 0.7) & np.isfinite(low)
    segment = np.arange(length) * segments // length
    order = np.arange(series)[:, None], np.lexsort((low, np.broadcast_to(segment, low.shape)))
    floats = (residual[order], low[order], event[order], u[order].transpose(0, 2, 1))
    stop = np.searchsorted(segment, segment, side="right").astype(np.int64)
    return (SortedRows._make([*(a.astype(width) for a in floats), stop]),), {}
