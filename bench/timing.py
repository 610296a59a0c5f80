"""Timing beside a peer."""

import platform
import re
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gpukit._engines import ENGINES


def machine() -> str:
    details = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.findall(r"model name\s*: (.*)", details) or [platform.processor()]
    return f"{name[0]}; native engine: {ENGINES['native'].describe()}"


def race(jobs: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, np.ndarray]:
    """Seconds for each job in each round. Jobs take turns, so a busy spell slows them all."""
    seconds = {name: np.zeros(rounds) for name in jobs}
    for k in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name][k] = time.perf_counter() - start
    return seconds


def ratio(peer: np.ndarray, ours: np.ndarray) -> str:
    """The median over the rounds, and the range."""
    each = peer / ours
    return f"{np.median(each):.3g} ({each.min():.3g}-{each.max():.3g})"
