"""Timing beside a peer."""

import os
import platform
import re
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from gpukit._engines import ENGINES
from gpukit._text import table

THREADS, ROUNDS = 2, 3
Job = Callable[[], object]


class Race(NamedTuple):
    """A job beside its peer. `python -m bench` runs those that any script's `races()` yields.

    Listing a race must be cheap: make the data inside `prepare` and `time_peer`.
    """

    name: str
    prepare: Callable[[int], Job]  # gpukit's call, on data of 1 or of 10 times the size
    fits: int = 1  # in that call, at the first size
    peer: str = ""
    time_peer: Callable[[], float] | None = None  # seconds a fit; it may do fewer fits
    aim: str = ""
    peer_threads: int = 1
    headline: bool = True  # otherwise only its own script runs it
    large_peak: bool = False  # whether to trace the memory at ten times the size too


def machine() -> str:
    details = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.findall(r"model name\s*: (.*)", details) or [platform.processor()]
    return f"{name[0]}; native engine: {ENGINES['native'].describe()}"


def timed(job: Job, fits: int = 1) -> float:
    """Seconds a fit."""
    start = time.perf_counter()
    job()
    return (time.perf_counter() - start) / fits


def threads(count: int) -> AbstractContextManager[object]:
    """Sets the threads of gpukit, of BLAS, and of any R that is started."""
    names = ("GPUKIT_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, dict.fromkeys(names, str(count))))
        stack.enter_context(threadpool_limits(count))
        return stack.pop_all()


def race(jobs: dict[str, Job], rounds: int = 5) -> dict[str, np.ndarray]:
    """Seconds for each job in each round. Jobs take turns, so a busy spell slows them all."""
    seconds = {name: np.zeros(rounds) for name in jobs}
    for k in range(rounds):
        for name, job in jobs.items():
            seconds[name][k] = timed(job)
    return seconds


def ratio(peer: np.ndarray, ours: np.ndarray) -> str:
    """The median over the rounds, and the range."""
    each = peer / ours
    return f"{figure(np.median(each))} ({figure(each.min())}-{figure(each.max())})"


def figure(value: float) -> str:
    """Three digits, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{figure(seconds / size)} {unit}"


HEADER = ["Job", "A fit", "Peer (threads)", "Its fit", "Times the peer", "Aim"]


def run(entry: Race, rounds: int = ROUNDS) -> tuple[list[str], float]:
    """The row under `HEADER`, and the seconds of the whole job. The two sides take turns."""
    job, ours, theirs = entry.prepare(1), np.zeros(rounds), np.zeros(rounds)
    with threads(THREADS):
        job()
    for k in range(rounds):
        with threads(THREADS):
            ours[k] = timed(job, entry.fits)
        if entry.time_peer:
            with threads(entry.peer_threads):
                theirs[k] = entry.time_peer()
    beside = ["", "", ""]
    if entry.time_peer:
        peer = f"{entry.peer} ({entry.peer_threads})"
        beside = [peer, duration(np.median(theirs)), ratio(theirs, ours)]
    each = float(np.median(ours))
    return [entry.name, duration(each), *beside, entry.aim], each * entry.fits


def report(races: Iterable[Race]) -> None:
    with threads(THREADS):
        print(machine(), flush=True)
    print(table(HEADER, [run(entry)[0] for entry in races]))
