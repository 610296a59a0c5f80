"""S, LTS, MM and the bootstrap beside R and statsmodels: `python -m bench.family_speed`."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import statsmodels.api as sm
from statsmodels.robust.resistant_linear_model import RLMDetS, RLMDetSMM
from threadpoolctl import threadpool_limits

from bench.r import run_r
from bench.timing import machine, ratio
from gpukit._text import table
from gpukit.regression import fit_lts, fit_m, fit_mm, fit_s
from gpukit.resampling import bootstrap

THREADS, ROUNDS = 2, 3
Timer = Callable[[], float]  # seconds for one fit


def in_python(work: Callable[[], object], fits: int) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) / fits


def in_r(call: str, y: np.ndarray, x: np.ndarray) -> float:
    code = f"""
    suppressMessages(library(robustbase)); X <- cbind(1, x); control <- lmrob.control()
    one <- function(y) suppressWarnings({call})
    if (nrow(Y) > 1) warmed <- one(Y[1, ])
    result <- seconds(for (k in seq_len(nrow(Y))) one(Y[k, ])) / nrow(Y)"""
    return float(run_r(code, Y=y, x=x)[0])


def in_statsmodels(model: type, y: np.ndarray, x: np.ndarray) -> float:
    design = sm.add_constant(x)
    extra = (y.shape[1] // 2 + 2,) if model is RLMDetS else ()
    with warnings.catch_warnings(action="ignore"):
        return in_python(lambda: [model(series, design).fit(*extra) for series in y], len(y))


def statsmodels_bootstrap(y: np.ndarray, x: np.ndarray, replicates: int) -> None:
    design, rng = sm.add_constant(x), np.random.default_rng(0)
    for rows in rng.integers(0, y.size, (replicates, y.size)):
        sm.RLM(y[rows], design[rows]).fit()


def simulate(series: int, length: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(length, columns))
    noise = rng.normal(size=(series, length)) + 10 * (rng.random((series, length)) < 0.1)
    return x.sum(axis=1) + noise, x


def jobs() -> dict[str, tuple[Timer, dict[str, Timer]]]:
    (y, x), (long_y, long_x) = simulate(2000, 150, 1), simulate(1, 100_000, 5)
    return {
        "fit_s, 2,000 x 150": (
            partial(in_python, partial(fit_s, y, x), len(y)),
            {
                "lmrob.S": partial(in_r, "lmrob.S(X, y, control)", y[:60], x),
                "statsmodels RLMDetS": partial(in_statsmodels, RLMDetS, y[:3], x),
            },
        ),
        "fit_mm, 2,000 x 150": (
            partial(in_python, partial(fit_mm, y, x), len(y)),
            {"statsmodels RLMDetSMM": partial(in_statsmodels, RLMDetSMM, y[:3], x)},
        ),
        "fit_lts, 2,000 x 150": (
            partial(in_python, partial(fit_lts, y, x), len(y)),
            {"ltsReg": partial(in_r, "ltsReg(x, y, mcd = FALSE)", y[:60], x)},
        ),
        "fit_mm, 100,000 x 5": (
            partial(in_python, partial(fit_mm, long_y[0], long_x), 1),
            {"lmrob": partial(in_r, "lmrob(y ~ x)", long_y, long_x)},
        ),
        "bootstrap, 1,000 x 150": (
            partial(in_python, partial(bootstrap, fit_m(y[0], x)), 1000),
            {
                "statsmodels RLM": partial(
                    in_python, partial(statsmodels_bootstrap, y[0], x, 100), 100
                )
            },
        ),
    }


def main() -> None:
    print(f"{machine()}. Peers use 1 thread. R and gpukit try 500 starts.\n")
    rows = []
    for name, (ours, peers) in jobs().items():
        own, *others = np.transpose(
            [[timer() for timer in (ours, *peers.values())] for _ in range(ROUNDS)]
        )
        for peer, seconds in zip(peers, others, strict=True):
            times = (f"{1000 * np.median(values):.3g}" for values in (own, seconds))
            rows.append([name, peer, *times, ratio(seconds, own)])
    print(table(["gpukit", "peer", "ms a fit", "peer's", "times the peer"], rows))


if __name__ == "__main__":
    os.environ["GPUKIT_THREADS"] = str(THREADS)
    with threadpool_limits(1):
        main()
