"""Cases of Pettitt's test, Kendall's score and pairwise slopes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.kendall import kendall_score, serial_inflation
from cpu_fallback.pettitt import best_split
from cpu_fallback.slopes import median_level, pair_slopes
from gpukit._selftest import Case, Inputs

_SIZES: tuple[dict[str, Any], ...] = (
    {},
    {"series": 0},
    {"length": 1},
    {"series": 129, "length": 9},
)


def cases(width: str) -> Iterator[Case]:
    for sizes in _SIZES:
        yield Case(best_split, partial(_split, sharpen=True, **sizes), width)
        yield Case(kendall_score, partial(_score, **sizes), width)
        yield Case(pair_slopes, partial(_slopes, cuts=3, **sizes), width)
        yield Case(median_level, partial(_level, **sizes), width)
        yield Case(serial_inflation, partial(_inflation, ranked=True, **sizes), width)
    yield Case(best_split, partial(_split, sharpen=False), width)
    yield Case(kendall_score, partial(_score, seasons=4), width)
    yield Case(pair_slopes, partial(_slopes, cuts=1, seasons=4), width)
    yield Case(pair_slopes, partial(_slopes, cuts=3, series=11, length=130), width)
    yield Case(serial_inflation, partial(_inflation, ranked=False), width)


def _tied_series(
    rng: np.random.Generator, width: str, series: int = 21, length: int = 37, seasons: int = 1
) -> tuple[np.ndarray, ...]:
    """Rows with gaps and tied values, their times, some of which tie too, and their pairs."""
    season = np.sort(rng.integers(seasons, size=length))
    key = np.sort(4 * length * season + rng.integers(4 * length, size=length))
    time = key % (4 * length) - 2 * length
    y = rng.standard_t(2, size=(series, length)) + np.sin(np.arange(length) / 2) + time / length
    y[::2] = y[::2].round()
    y[rng.random(y.shape) < 0.2] = np.nan
    if series > 8:
        y[1], y[2, 1:], y[3], y[4, 0], y[5], y[6] = np.nan, np.nan, 4.0, -np.inf, time, y[6] > 2
    first, stop = (np.searchsorted(k, k).astype(np.int32) for k in (season, key))
    return y.astype(width), time.astype(width), first, stop


def _split(rng: np.random.Generator, width: str, *, sharpen: bool, **sizes: Any) -> Inputs:
    y, _, _, stop = _tied_series(rng, width, **sizes)
    return (y, stop), {"sharpen": sharpen}


def _score(rng: np.random.Generator, width: str, **sizes: Any) -> Inputs:
    y, _, first, stop = _tied_series(rng, width, **sizes)
    return (y, first, stop), {}


def _inflation(rng: np.random.Generator, width: str, *, ranked: bool, **sizes: Any) -> Inputs:
    y, *_ = _tied_series(rng, width, **sizes)
    return (y,), {"lags": 30, "ranked": ranked, "critical": 1.96}


def _slopes(rng: np.random.Generator, width: str, *, cuts: int, **sizes: Any) -> Inputs:
    y, time, first, stop = _tied_series(rng, width, **sizes)
    pairs = kendall_score(y, first, stop).pairs
    wanted = np.round(2 * pairs[:, None] * [0.5, 0.02, 0.6][:cuts]) / 2
    return (y, time, first, stop, pairs, wanted.astype(width)), {}


def _level(rng: np.random.Generator, width: str, **sizes: Any) -> Inputs:
    y, time, _, _ = _tied_series(rng, width, **sizes)
    slope = np.where(np.arange(len(y)) == 7, np.nan, rng.normal(size=len(y)) / 50)
    return (y, time, slope.astype(width)), {}
