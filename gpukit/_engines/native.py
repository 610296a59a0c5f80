"""kernels/ compiled for the host: SIMD lanes and threads."""

from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from gpukit import _threads
from gpukit._engines import catalog
from gpukit._engines.compiled import ACROSS, KernelEngine, Team

# Past this length, a series per lane no longer fits the cache.
_LONG_SERIES = 768
# Problems that a team shares are long, so few of them already pay for a thread.
_WORTH_A_THREAD = {"Across": 16_384, "Along": 2}


@cache
def builds() -> dict[str, ModuleType]:
    """The compiled builds that this processor can run, widest first."""
    found = {}
    try:
        names = import_module("gpukit._engines._host_baseline").supported_builds()
    except ImportError:
        return {}
    for name in names:
        try:
            found[name] = import_module(f"gpukit._engines._host_{name}")
        except ImportError:
            continue  # the compiler lacked this instruction set
    return found


def _build() -> ModuleType:
    return next(iter(builds().values()))


class NativeEngine(KernelEngine):
    name = "native"
    blocks_per_thread = 4

    @classmethod
    def why_absent(cls) -> str | None:
        if builds():
            return None
        return (
            "gpukit was installed without its C++ extension, which needs a C++17 compiler "
            "(g++ or clang++) and the Python headers; install them, then reinstall gpukit"
        )

    @classmethod
    def describe(cls) -> str:
        return f"{next(iter(builds()))}, {_threads.thread_count()} threads"

    def along(self, problems: int, length: int, dtype: np.dtype) -> Team:
        return Team("Along", _build().vector_bytes() // dtype.itemsize)

    def team_for(self, problems: int, length: int, dtype: np.dtype) -> Team:
        along = self.along(problems, length, dtype)
        return along if length > _LONG_SERIES or problems < along.lanes else ACROSS

    def _launch(
        self,
        instance: catalog.Instance,
        team: Team,
        packed: np.ndarray,
        problems: int,
        scratch: int,
    ) -> None:
        build, arguments = _build(), packed.tobytes()
        vector = build.vector_bytes()

        def run(span: slice) -> None:
            workspace = np.empty((scratch + 1) * vector, dtype=np.uint8)
            aligned = -(-workspace.ctypes.data // vector) * vector
            build.launch(instance.name, arguments, problems, span.start, span.stop, aligned)

        threads = _threads.thread_count() if problems >= _WORTH_A_THREAD[team.name] else 1
        threads = max(1, min(threads, self.memory // ((scratch + 1) * vector)))
        step = -(-problems // threads)
        if team is ACROSS:
            step = -(-step // vector) * vector  # whole vectors
        _threads.for_each(run, _threads.spans(problems, step))
