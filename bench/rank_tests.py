"""Speed beside SciPy and pyMannKendall, and memory: `python -m bench.rank_tests`."""

import os
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pymannkendall
from scipy import stats

from bench.timing import machine, race, ratio
from gpukit import mann_kendall, pettitt, trend
from gpukit._text import table

THREADS, BUDGET = 2, 64_000_000
theil_sen = partial(trend, method="theil-sen")


def ranks_and_sums(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = y.shape[1]
    sums = np.abs(2 * stats.rankdata(y, axis=1).cumsum(axis=1) - np.arange(1, n + 1) * (n + 1))
    return sums.max(axis=1), sums.argmax(axis=1)


def looped(test: Callable[[np.ndarray], object], y: np.ndarray) -> None:
    for series in y:
        test(series)


def speed(dates: int) -> list[list[object]]:
    """Each side gets the layout that suits it. The peers have one thread."""
    rng, time = np.random.default_rng(0), np.arange(float(dates))
    cube = rng.standard_t(4, size=(dates, 2_400_000 // dates)) + 0.01 * time[:, None]
    rows, peer = np.ascontiguousarray(cube.T), pymannkendall
    contests = {
        "Theil-Sen; SciPy theilslopes": (
            theil_sen,
            partial(stats.theilslopes, x=time, axis=1),
            400,
        ),
        "Pettitt; rankdata and cumsum": (pettitt, ranks_and_sums, len(rows)),
        "Mann-Kendall; pyMannKendall": (mann_kendall, partial(looped, peer.original_test), 60),
        "  seasonal": (
            lambda y, _: mann_kendall(y, seasons=4),
            partial(looped, partial(peer.seasonal_test, period=4)),
            60,
        ),
        "  Hamed-Rao": (
            partial(mann_kendall, correction="hamed-rao"),
            partial(looped, peer.hamed_rao_modification_test),
            60,
        ),
    }
    found = []
    for name, (ours, theirs, count) in contests.items():
        ours(cube[:, :99], time)
        seconds = race({"ours": partial(ours, cube, time), "peer": partial(theirs, rows[:count])})
        each, peers = seconds["ours"] / len(rows), seconds["peer"] / count
        micro = (f"{1e6 * np.median(s):.2f}" for s in (each, peers))
        found.append([name, dates, *micro, ratio(peers, each)])
    return found


def peak_memory() -> str:
    cube, time = np.random.default_rng(0).normal(size=(1000, 2000)), np.arange(1000.0)
    peaks = []
    for name, test in {"Theil-Sen": theil_sen, "Pettitt": pettitt, "MK": mann_kendall}.items():
        tracemalloc.start()
        test(cube, time, memory=BUDGET)
        peaks.append(f"{name} {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        tracemalloc.stop()
    return f"Peak for 2,000 series of 1,000 dates, within {BUDGET / 1e6:g} MB: {', '.join(peaks)}"


if __name__ == "__main__":
    os.environ["GPUKIT_THREADS"] = str(THREADS)
    print(machine())
    header = ["float64; peer", "dates", "µs a series", "peer's", "times the peer"]
    print(table(header, speed(40) + speed(120)), peak_memory(), sep="\n")
