"""Speed beside SciPy and pyMannKendall, and memory: `python -m bench.rank_tests`."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymannkendall
from scipy import stats

from bench.timing import Job, Race, report, timed
from gpukit import mann_kendall, pettitt, trend

VALUES, BUDGET = 2_400_000, 64_000_000
theil_sen = partial(trend, method="theil-sen")


def ranks_and_sums(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = y.shape[1]
    sums = np.abs(2 * stats.rankdata(y, axis=1).cumsum(axis=1) - np.arange(1, n + 1) * (n + 1))
    return sums.max(axis=1), sums.argmax(axis=1)


def looped(test: Callable[[np.ndarray], object], y: np.ndarray) -> None:
    for series in y:
        test(series)


def simulate(dates: int, series: int) -> tuple[np.ndarray, np.ndarray]:
    time = np.arange(float(dates))
    return np.random.default_rng(0).standard_t(4, (dates, series)) + 0.01 * time[:, None], time


def on_cube(test: Callable[..., object], dates: int, times: int) -> Job:
    cube, time = simulate(dates, VALUES // dates)
    return partial(test, np.tile(cube, times), time)


def on_rows(test: Callable[[np.ndarray], object], dates: int, series: int) -> float:
    """The peers get the layout that suits them."""
    return timed(partial(test, np.ascontiguousarray(simulate(dates, series)[0].T)), series)


def races() -> Iterator[Race]:
    plain = partial(looped, pymannkendall.original_test)
    seasonal = partial(looped, partial(pymannkendall.seasonal_test, period=4))
    corrected = partial(looped, pymannkendall.hamed_rao_modification_test)
    in_seasons = lambda y, _: mann_kendall(y, seasons=4)  # noqa: E731
    hamed_rao = partial(mann_kendall, correction="hamed-rao")
    for dates in (40, 120):
        slopes, series = partial(stats.theilslopes, x=np.arange(dates), axis=1), VALUES // dates
        for name, ours, peer, theirs, count, aim in (
            ("Theil-Sen trend", theil_sen, "SciPy theilslopes", slopes, 400, "40"),
            ("pettitt", pettitt, "rankdata, cumsum", ranks_and_sums, series, "4"),
            ("mann_kendall", mann_kendall, "pyMannKendall", plain, 60, "500"),
            ("mann_kendall, seasonal", in_seasons, "pyMannKendall", seasonal, 60, ""),
            ("mann_kendall, Hamed-Rao", hamed_rao, "pyMannKendall", corrected, 60, ""),
        ):
            prepare, timer = partial(on_cube, ours, dates), partial(on_rows, theirs, dates, count)
            job = f"{name}, {series:,} of {dates}"
            yield Race(job, prepare, series, peer, timer, aim, headline=bool(aim))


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
    report(races())
    print(peak_memory())
