"""fit_m and calibrate beside nrt, statsmodels and IR-MAD: `python -m bench.speed`.

The series are simulated. Calibration is left out unless GPUKIT_DATA is set.
"""

import os
import sys
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numba
import numpy as np
import statsmodels.api as sm
from nrt.fit_methods import rirls

from bench import scenes
from bench.irmad import irmad
from bench.timing import THREADS, Job, Race, report, timed
from gpukit import calibrate
from gpukit.regression import fit_m

SERIES, SHAPES, CALLS = 100_000, ((40, 2), (120, 4)), 100


def simulate(dates: int, terms: int, series: int) -> tuple[np.ndarray, np.ndarray]:
    """Series (dates, series) with 15% gaps and 10% outliers, and their design."""
    rng, distinct = np.random.default_rng(0), min(series, SERIES)
    t = np.sort(rng.uniform(-5, 5, dates))
    design = np.column_stack(
        [np.ones(dates), t, np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)][:terms]
    )
    y = design @ rng.normal(size=(terms, distinct)) + rng.normal(size=(dates, distinct))
    y += (rng.random(y.shape) < 0.1) * rng.normal(0, 10, y.shape)
    y[rng.random(y.shape) < 0.15] = np.nan
    return np.tile(y, series // distinct), design


def batch(shape: tuple[int, int], series: int, width: str, engine: str, times: int) -> Job:
    y, design = simulate(*shape, series * times)
    y = y.astype(width, copy=False)
    return partial(fit_m, y, design[:, 1:], loss="bisquare", axis=0, engine=engine)


def one_at_a_time(times: int) -> Job:
    y, design = simulate(40 * times, 2, CALLS)
    return lambda: [fit_m(series, design[:, 1:], loss="bisquare") for series in y.T]


def in_nrt(shape: tuple[int, int], series: int = 10_000) -> float:
    y, design = simulate(*shape, series)
    numba.set_num_threads(min(THREADS, numba.config.NUMBA_NUM_THREADS))
    rirls(design, y[:, :10].copy())  # compiles
    return timed(partial(rirls, design, y), series)


def in_statsmodels(shape: tuple[int, int]) -> float:
    (y, design), norm = simulate(*shape, CALLS), sm.robust.norms.TukeyBiweight()
    return timed(lambda: [sm.RLM(v, design, norm, missing="drop").fit() for v in y.T], CALLS)


def nanjing(times: int, **options: Any) -> Job:
    pair = (np.tile(scene, times) for scene in scenes.read_pair("nanjing"))
    return partial(calibrate, *pair, **options)


def races() -> Iterator[Race]:
    for shape in SHAPES:
        size = "{} × {}".format(*shape)
        for width, aim in (("float64", "25"), ("float32", "40")):
            ours, peer = partial(batch, shape, SERIES, width, "native"), partial(in_nrt, shape)
            name = f"fit_m, 100,000 of {size}, {width}"
            yield Race(name, ours, SERIES, "nrt rirls", peer, aim, THREADS)
        ours, peer = partial(batch, shape, 5000, "float64", "numpy"), partial(in_statsmodels, shape)
        name = f"fit_m, 5,000 of {size}, numpy engine"
        yield Race(name, ours, 5000, "statsmodels RLM", peer, "20")

    peer = partial(in_statsmodels, SHAPES[0])
    yield Race("fit_m, one series of 40 × 2", one_at_a_time, CALLS, "statsmodels RLM", peer, "1")
    ours = partial(batch, SHAPES[1], SERIES, "float64", "native")
    same = cache(ours)
    name = "fit_m, 100,000 of 120 × 4, threads"
    yield Race(name, ours, SERIES, "itself", lambda: timed(same(1), SERIES), "1.7")

    if "GPUKIT_DATA" not in os.environ:
        print("GPUKIT_DATA is not set, so calibrate is left out", file=sys.stderr)
        return
    for replicates, aim in ((0, "25"), (200, "1")):
        yield Race(
            f"calibrate, nanjing, {replicates} replicates",
            partial(nanjing, replicates=replicates),
            peer="IR-MAD",
            time_peer=lambda: timed(partial(irmad, *scenes.read_pair("nanjing"))),
            aim=aim,
            peer_threads=THREADS,
        )


def difference_from_nrt(shape: tuple[int, int]) -> float:
    y, design = simulate(*shape, 1000)
    ours = batch(shape, 1000, "float64", "native", 1)()
    return np.median(np.abs(rirls(design, y)[0].T - ours.coef))


if __name__ == "__main__":
    report(races())
    print(f"Median difference from nrt's coefficients: {max(map(difference_from_nrt, SHAPES)):.1g}")
