"""Cases of the bootstrap's draws."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.draws import Draw, draws
from gpukit._selftest import Case, Inputs


def cases(width: str) -> Iterator[Case]:
    for kind in Draw:
        yield Case(draws, partial(_replicates, kind=kind.name, count=5, size=33), width)
    for count, size, run in ((0, 5, 1), (1, 1, 1), (3, 31, 7), (2, 2100, 2100)):
        yield Case(
            draws, partial(_replicates, kind="COUNTS", count=count, size=size, run=run), width
        )


def _replicates(
    rng: np.random.Generator, width: str, *, kind: str, count: int, size: int, run: int = 1
) -> Inputs:
    options = {"kind": Draw[kind], "size": size, "run": run, "seed": 2**40 + 7, "stream": 4}
    return (rng.integers(0, 10**6, count), np.zeros(1, width)), options
