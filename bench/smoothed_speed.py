"""Rank, quantile and censored fits beside R's rq and conquer, on simulated data.

python -m bench.smoothed_speed [races] [growth] [million-rank] [million-aft]
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from bench.r import run_r
from bench.timing import Job, Race, machine, report
from gpukit.regression import fit_aft, fit_quantile, fit_rank


def simulated(series: tuple[int, ...], length: int, covariates: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(length, covariates))
    return x.sum(axis=1) + rng.standard_t(3, size=(*series, length)), x


def in_rq() -> float:
    y, x = simulated((200,), 150, 1)
    code = """
    suppressMessages(library(quantreg))
    each <- function() seconds(for (k in 1:200) summary(rq(y[k, ] ~ x), se = "nid")) / 200
    result <- suppressWarnings(replicate(2, each()))"""
    return run_r(code, y=y, x=x)[1]


def in_conquer() -> float:
    y, x = simulated((), 100_000, 5)
    code = "suppressMessages(library(conquer)); result <- replicate(3, seconds(conquer(x, y)))"
    return np.median(run_r(code, y=y, x=x))


def batch(fit: Callable[..., object], smooth: bool, times: int) -> Job:
    return partial(fit, *simulated((2000 * times,), 150, 1), smooth=smooth)


def long_fit(method: str, length: int, times: int = 1) -> Job:
    y, x = simulated((), length * times, 5)
    if method != "aft":
        return partial({"rank": fit_rank, "quantile": fit_quantile}[method], y, x)
    limit = np.random.default_rng(1).gamma(2, size=len(y)) - 1
    return partial(fit_aft, np.exp(np.minimum(y, limit)), x, event=y <= limit)


def races() -> Iterator[Race]:
    for fit, aim in ((fit_quantile, "30"), (fit_rank, "5")):
        name = f"{fit.__name__}, 2,000 of 150 × 2"
        yield Race(name, partial(batch, fit, True), 2000, "rq, summary", in_rq, aim)
        exact = partial(batch, fit, False)
        yield Race(f"{name}, exact", exact, 2000, "rq, summary", in_rq, headline=False)
    ours = partial(long_fit, "quantile", 100_000)
    yield Race("fit_quantile, one of 100,000 × 6", ours, 1, "conquer", in_conquer, "1")
    for method in ("rank", "aft"):
        name, ours = f"fit_{method}, one of 10,000 × 6", partial(long_fit, method, 10_000)
        yield Race(name, ours, aim="× 40; 1 GB", large_peak=True)


def one_fit(method: str, length: int) -> tuple[float, float, float]:
    """Seconds, processor seconds, and the peak gigabytes of the whole process."""

    def fit(rows: int) -> np.ndarray:
        job = long_fit(method, rows)
        start = np.array([time.perf_counter(), time.process_time()])
        assert job().status == 0
        return np.array([time.perf_counter(), time.process_time()]) - start

    fit(100)
    seconds = np.median([fit(length) for _ in range(3 if length <= 10_000 else 1)], axis=0)
    return *seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def growth(methods: tuple[str, ...], lengths: tuple[int, ...]) -> None:
    for method in methods:
        times = []
        for length in lengths:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                seconds, busy, peak = fresh.submit(one_fit, method, length).result()
            times.append(seconds)
            rise = f", {seconds / times[0]:.1f} times the first" * (len(times) > 1)
            cost = f"{seconds:.2f} s ({busy:.2f} s of processor time), {peak:.2f} GB"
            print(f"{method}, {length:,} x 5: {cost}{rise}", flush=True)


PARTS = {
    "races": lambda: report(races()),
    "growth": partial(growth, ("rank", "aft"), (10_000, 100_000)),
    "million-rank": partial(growth, ("rank",), (10**6,)),
    "million-aft": partial(growth, ("aft",), (10**6,)),
}

if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("races", "growth"):
        PARTS[part]()
