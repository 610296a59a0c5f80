"""How near the busiest kernels come to the processor's peak: `python -m bench.roofline`.

Runs monitor, calibrate and trend on simulated data, on one thread. Needs g++, to measure the peak.

An operation is one addition, product, quotient, comparison or selection in one lane, so a fused
multiply-add is two. The counts follow the kernels' loops, but leave out idle lanes and take one
pass for every search, so shares are lower bounds. Bytes are a launch's inputs and outputs, once.
"""

import ctypes
import io
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np

from bench.monitor import write_scenes
from bench.timing import Job, figure, machine, threads
from gpukit import calibrate, datasets, trend
from gpukit._cli import cli
from gpukit._engines.launchers._regression import triangle
from gpukit._engines.native import NativeEngine, builds
from gpukit._text import table

Arguments = dict[str, Any]
CHAINS, TURNS, STREAMED = 12, 2_000_000, 2**28
_PEAKS = r"""
typedef float V __attribute__((vector_size(BYTES), aligned(4)));
template <class Step> float chains(long turns, Step step) {
    V x[CHAINS], total{};
    for (int k = 0; k < CHAINS; ++k) x[k] = V{} + float(k + turns);
    for (long i = 0; i < turns; ++i)
        _Pragma("GCC unroll 16") for (int k = 0; k < CHAINS; ++k) x[k] = step(x[k], i * CHAINS + k);
    for (V part : x) total += part;
    return total[0] + total[BYTES / 4 - 1];
}
extern "C" float multiply_add(long turns) {
    return chains(turns, [](V x, long) { return x * 0.5f + 1.0f; });
}
extern "C" float stream(const V* data, long bytes) {
    return chains(bytes / BYTES / CHAINS, [=](V x, long i) { return x + data[i]; });
}
"""


def cpu_seconds(job: Job) -> float:
    start = time.thread_time()
    job()
    return time.thread_time() - start


def peaks(folder: Path) -> tuple[float, float]:
    """float32 operations and bytes from main memory, a second, in the engine's vector width."""
    vector, library = next(iter(builds().values())).vector_bytes(), folder / "peaks.so"
    flags = ["-O2", "-march=native", "-shared", "-fPIC", f"-DBYTES={vector}", f"-DCHAINS={CHAINS}"]
    subprocess.run(["g++", *flags, "-xc++", "-", "-o", library], input=_PEAKS.encode(), check=True)
    code, data, long = ctypes.CDLL(str(library)), np.ones(STREAMED // 4, "f4"), ctypes.c_long
    arithmetic = min(cpu_seconds(lambda: code.multiply_add(long(TURNS))) for _ in range(30))
    reading = min(cpu_seconds(lambda: code.stream(data.ctypes, long(STREAMED))) for _ in range(9))
    return 2 * TURNS * CHAINS * vector / 4 / arithmetic, STREAMED / reading


def _distance(bands: int) -> int:
    return 3 * bands + 2 * triangle(bands) + 2 * bands


def distances(a: Arguments) -> float:
    return a["distances"].size * _distance(a["bands"])


def tile_moments(a: Arguments) -> float:
    width = 2 * a["bands"]
    each = _distance(a["bands"]) + 6 + 3 * width + 2 * triangle(width)
    return a["tiles"].size // width * a["candidate_count"] * each


def irls(a: Arguments) -> float:
    terms, series, iterations = a["terms"], len(a["y"]), int(a["iterations"].sum())
    sums, residual_and_median, weight, errors = (
        2 + 3 * terms + 2 * triangle(terms),
        2 * terms + 8,
        5,
        24,
    )
    once = 2 * sums + residual_and_median + errors
    return a["length"] * (iterations * (residual_and_median + weight + sums) + series * once)


def best_split(a: Arguments) -> float:
    length, stages = a["length"], np.log2(a["length"])
    comparators = length * (stages**2 - stages + 4) / 4 - 1  # of Batcher's network
    ranks, search, medians, votes = 14, 14, 21, 27
    each = ranks + search + medians + a["sharpen"] * (2 * search + medians + votes)
    return len(a["y"]) * (5 * comparators + length * each)


def pair_slopes(a: Arguments) -> float:
    cuts = a["cuts"].shape[1]
    counting, dividing = 2 * cuts, 2 + 5 * cuts
    return len(a["y"]) * int((a["stop"] - a["first"]).sum()) * (counting + dividing)


def kendall_score(a: Arguments) -> float:
    return len(a["y"]) * 4 * int((a["stop"] - a["first"]).sum()) + 42 * a["y"].size


def median_level(a: Arguments) -> float:
    loading, extremes, counting = 6, 2, 6
    return a["y"].size * (loading + 2 * (extremes + counting) + 4)


OPERATIONS: dict[str, Callable[[Arguments], float]] = {
    "Distances": distances,
    "TileMoments": tile_moments,
    "Irls": irls,
    "IrlsShared": irls,
    "BestSplit": best_split,
    "PairSlopes": pair_slopes,
    "KendallScore": kendall_score,
    "MedianLevel": median_level,
}


def main_job(folder: Path) -> None:
    series = datasets.scene_series(shape=(256, 256))
    paths = write_scenes(folder, [series.reference, *series.scenes], series.time)
    words = ["monitor", "-r", *paths, "-o", folder / "out", "--no-report", "--engine", "native"]
    with redirect_stdout(io.StringIO()):
        cli([*map(str, words), "--quiet"], standalone_mode=False)
    pair, cube = datasets.scene_pair(shape=(1000, 1000)), datasets.landscape_cube(shape=(256, 256))
    calibrate(pair.subject, pair.reference, engine="native")
    for options in ({}, {"method": "theil-sen"}):
        trend(cube.values, cube.time, harmonics=1, engine="native", **options)


def traced(job: Job) -> dict[str, np.ndarray]:
    """By kernel: seconds, operations, the float32 operations that they displace, and bytes."""
    totals, launch = defaultdict(lambda: np.zeros(4)), NativeEngine.launch

    def counted(engine: Any, kernel: str, team: Any, dtype: Any, given: Arguments, **sizes: int):
        seconds = cpu_seconds(lambda: launch(engine, kernel, team, dtype, given, **sizes))
        operations = OPERATIONS[kernel](given) if kernel in OPERATIONS else np.nan
        moved = sum(value.nbytes for value in given.values() if isinstance(value, np.ndarray))
        totals[kernel] += seconds, operations, operations * dtype.itemsize / 4, moved

    with mock.patch.object(NativeEngine, "launch", counted):
        job()
    return totals


def main(folder: Path) -> None:
    arithmetic, reading = peaks(folder)
    print(f"{machine()}\nPeak: {arithmetic / 1e9:.0f} G operations/s, {reading / 1e9:.0f} GB/s")
    totals, rows = traced(lambda: main_job(folder)), []
    for kernel in sorted(totals, key=lambda name: -totals[name][0])[:5]:
        seconds, operations, displaced, moved = totals[kernel]
        shares = (displaced / arithmetic / seconds, moved / reading / seconds)
        counts = (seconds, operations / 1e9, moved / 1e9, operations / moved)
        rows.append([kernel, *map(figure, counts), *(f"{share:.0%}" for share in shares)])
    header = ["kernel", "seconds", "G operations", "GB", "operations a byte"]
    print(table([*header, "of peak arithmetic", "of peak reading"], rows))


if __name__ == "__main__":
    with TemporaryDirectory() as name, threads(1):
        main(Path(name))
