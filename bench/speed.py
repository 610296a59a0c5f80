"""Speed beside nrt, statsmodels and IR-MAD: `python -m bench.speed`. Needs GPUKIT_DATA."""

import os
from functools import partial

import numba
import numpy as np
import statsmodels.api as sm
from nrt.fit_methods import rirls
from threadpoolctl import threadpool_limits

from bench import scenes
from bench.irmad import irmad
from bench.timing import machine, race, ratio
from gpukit import calibrate
from gpukit._text import table
from gpukit.regression import fit_m

THREADS, SERIES = 2, 100_000


def statsmodels_loop(y: np.ndarray, design: np.ndarray) -> None:
    for series in y.T:
        sm.RLM(series, design, sm.robust.norms.TukeyBiweight(), missing="drop").fit()


def regression(dates: int, terms: int) -> str:
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(-5, 5, dates))
    design = np.column_stack(
        [np.ones(dates), t, np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)][:terms]
    )
    y = design @ rng.normal(size=(terms, SERIES)) + rng.normal(size=(dates, SERIES))
    y += (rng.random(y.shape) < 0.1) * rng.normal(0, 10, y.shape)
    y[rng.random(y.shape) < 0.15] = np.nan
    fit = partial(fit_m, X=design[:, 1:], loss="bisquare", axis=0)
    apart = np.median(np.abs(rirls(design, y[:, :999].copy())[0].T - fit(y[:, :999]).coef))

    jobs = {
        "nrt rirls": (SERIES, partial(rirls, design, y)),
        "native, float64": (SERIES, partial(fit, y, engine="native")),
        "native, float32": (SERIES, partial(fit, y.astype("f4"), engine="native")),
        "numpy, float64": (10_000, partial(fit, y[:, :10_000], engine="numpy")),
        "statsmodels RLM, 1 thread": (100, partial(statsmodels_loop, y[:, :100], design)),
    }
    seconds = race({name: job for name, (_, job) in jobs.items()}, rounds=3)
    each = {name: seconds[name] / count for name, (count, _) in jobs.items()}
    rows = [[k, f"{1e6 * np.median(v):.2f}", ratio(each["nrt rirls"], v)] for k, v in each.items()]
    header = [f"Bisquare, {dates} dates x {terms} terms", "µs a series", "times nrt"]
    return f"{table(header, rows)}\nMedian difference from nrt's coefficients: {apart:.1g}"


def calibration() -> str:
    pair = scenes.read_pair("nanjing")
    calibrate(*pair, replicates=0)
    seconds = race(
        {
            "IR-MAD": partial(irmad, *pair),
            "calibrate, replicates=0": partial(calibrate, *pair, replicates=0),
            "calibrate, 200 replicates": partial(calibrate, *pair),
        }
    )
    rows = [[k, f"{np.median(v):.3f}", ratio(seconds["IR-MAD"], v)] for k, v in seconds.items()]
    return table(["nanjing, 6 x 800 x 800", "seconds", "times IR-MAD"], rows)


if __name__ == "__main__":
    os.environ["GPUKIT_THREADS"] = str(THREADS)
    numba.set_num_threads(THREADS)
    with threadpool_limits(THREADS):
        print(f"{machine()}; Numba and BLAS: {THREADS} threads\n")
        for study in (partial(regression, 40, 2), partial(regression, 120, 4), calibration):
            print(study(), end="\n\n", flush=True)
