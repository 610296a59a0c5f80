"""Rank, quantile and censored fits beside R's rq and conquer, on simulated data.

python -m bench.smoothed_speed [batch] [long] [growth] [million-rank] [million-aft]
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from bench.r import run_r
from bench.timing import machine, race, ratio
from gpukit.regression import fit_aft, fit_quantile, fit_rank

ROUNDS = 5


def simulated(series: tuple[int, ...], length: int, covariates: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(length, covariates))
    return x.sum(axis=1) + rng.standard_t(3, size=(*series, length)), x


def batch() -> None:
    y, x = simulated((2000,), 150, 1)
    code = f"""
    suppressMessages(library(quantreg))
    each <- function() seconds(for (k in 1:200) summary(rq(y[k, ] ~ x), se = "nid")) / 200
    result <- suppressWarnings(replicate({ROUNDS}, each()))"""
    peer = run_r(code, y=y[:200], x=x)
    jobs = {
        "quantile": lambda: fit_quantile(y, x),
        "quantile, exact": lambda: fit_quantile(y, x, smooth=False),
        "rank": lambda: fit_rank(y, x),
        "rank, exact": lambda: fit_rank(y, x, smooth=False),
    }
    print(f"2,000 series of 150; rq with its summary (1 thread): {np.median(peer) * 1e6:.0f} µs")
    for name, seconds in race(jobs, ROUNDS).items():
        each = seconds / len(y)
        print(f"  {name}: {np.median(each) * 1e6:.0f} µs a fit, {ratio(peer, each)} times rq")


def long() -> None:
    y, x = simulated((), 100_000, 5)
    code = f"""
    suppressMessages(library(conquer))
    result <- replicate({ROUNDS}, seconds(conquer(x, y)))"""
    peer = run_r(code, y=y, x=x)
    ours = race({"quantile": lambda: fit_quantile(y, x)}, ROUNDS)["quantile"]
    print(f"One quantile fit of 100,000 x 5, with errors: {np.median(ours) * 1e3:.0f} ms")
    print(f"  conquer, without errors: {np.median(peer) * 1e3:.0f} ms; {ratio(peer, ours)} times")


def one_fit(method: str, length: int) -> tuple[float, float, float]:
    """Seconds, processor seconds, and the peak gigabytes of the whole process."""
    y, x = simulated((), length, 5)
    limit = np.random.default_rng(1).gamma(2, size=length) - 1
    times, event = np.exp(np.minimum(y, limit)), y <= limit

    def fit(rows: int) -> np.ndarray:
        start = np.array([time.perf_counter(), time.process_time()])
        if method == "rank":
            result = fit_rank(y[:rows], x[:rows])
        else:
            result = fit_aft(times[:rows], x[:rows], event=event[:rows])
        assert result.status == 0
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
    "batch": batch,
    "long": long,
    "growth": partial(growth, ("rank", "aft"), (10_000, 100_000)),
    "million-rank": partial(growth, ("rank",), (10**6,)),
    "million-aft": partial(growth, ("aft",), (10**6,)),
}

if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("batch", "long", "growth"):
        PARTS[part]()
