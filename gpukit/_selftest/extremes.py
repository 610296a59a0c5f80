"""Cases of the generalised Pareto likelihood and of the score of maxima."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.maxima import maxima_score
from cpu_fallback.pareto import Drift, Goal, gpd_climb
from gpukit._selftest import Case, Inputs


def cases(width: str) -> Iterator[Case]:
    for drift in Drift:
        yield Case(gpd_climb, partial(_climb, drift=drift), width)
    yield Case(gpd_climb, partial(_climb, drift=Drift.SHAPE, bounds=True), width)
    yield Case(gpd_climb, partial(_climb, drift=Drift.SCALE, series=1, length=1031), width)
    yield Case(gpd_climb, partial(_climb, drift=Drift.NONE, series=0), width)
    yield Case(maxima_score, partial(_score, summed=True, series=21), width)
    yield Case(maxima_score, partial(_score, summed=False, series=129), width)
    yield Case(maxima_score, partial(_score, summed=True, series=0), width)


def _climb(
    rng: np.random.Generator,
    width: str,
    *,
    drift: Drift,
    series: int = 19,
    length: int = 91,
    bounds: bool = False,
) -> Inputs:
    shape = np.linspace(-0.15, 0.5, series)[:, None]
    y = np.expm1(shape * rng.exponential(size=(series, length))) / shape
    y[rng.random(y.shape) < 0.1] = np.nan
    time, start, zero = rng.uniform(-1, 1, y.shape), np.zeros((series, 3)), np.zeros(series)
    start[3::7, 0], start[5::7] = -0.9, np.nan  # outside the support, and not to be fitted
    goal = Goal(zero, zero, zero, zero)
    if bounds:
        with np.errstate(all="ignore"):
            start, _, level, *_ = gpd_climb(y, time, start, goal, drift=drift, tol=1e-12)
        side, depth = np.resize([1, -1, 0], series), np.resize([5, np.inf, 0.1, 2], series)
        goal = Goal(zero + 0.05, side, depth, level - 2)
    options = {"drift": drift, "tol": 1e-17 if width == "float64" else 1e-6}
    goal = Goal(*(values.astype(width) for values in goal))
    return (y.astype(width), time.astype(width), start.astype(width), goal), options


def _score(rng: np.random.Generator, width: str, *, summed: bool, series: int) -> Inputs:
    y = rng.exponential(size=(series, 45))
    y[::2] = y[::2].round(1)
    splits = np.array([rng.permutation(45)[:42] for _ in range(5)], np.int64)
    return (y.astype(width), splits), {"summed": summed}
