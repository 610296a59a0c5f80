"""What every engine does: hold arrays, run operations, and work in blocks."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

import numpy as np
from array_api_compat import array_namespace, device

from cpu_fallback.arrays import Array
from gpukit import _threads
from gpukit._arrays import move, to_host, unmask

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Arrays = dict[str, Array]
Work = Callable[[slice], Arrays]
Collect = Callable[[slice, Arrays], None]

HOST_MEMORY = 256_000_000
# Blocks smaller than this spend more time in Python than threads can win back.
_WORTH_A_THREAD = 1_000_000
# A thread's share is split further, to even out the load, only into blocks of this size.
_WORTH_A_SPLIT = 16_000_000


class EngineError(RuntimeError):
    """An engine is absent or has failed. The message says what to do."""


class Engine:
    """An engine bound to one call. Use it inside `with`, which selects device and stream."""

    name: ClassVar[str]
    blocks_per_thread: ClassVar[int] = 1

    def __init__(self, home: Array, memory: int | None) -> None:
        self.home = home
        self.memory = memory or HOST_MEMORY
        self._scope = ExitStack()

    @classmethod
    def why_absent(cls) -> str | None:
        """What is missing and how to get it, or None if the engine can run."""
        return None

    @classmethod
    def describe(cls) -> str:
        raise NotImplementedError

    def __enter__(self) -> Self:
        # NaN is how a failed series travels; it is reported by status, not by warnings.
        self._scope.enter_context(np.errstate(all="ignore"))
        return self

    def __exit__(self, *exception: Any) -> None:
        self._scope.__exit__(*exception)

    def put(self, array: Array) -> Array:
        """`array` where this engine works on it."""
        return np.require(unmask(to_host(array)), requirements=["ALIGNED", "ENSUREARRAY"])

    def give(self, array: Array) -> Array:
        """`array` in the caller's library and on the caller's device."""
        return move(array, self.home)

    def run(
        self,
        operation: Callable[Arguments, Output],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Output:
        """Run an operation of cpu_fallback, or the kernel that it defines."""
        return operation(*args, **kwargs)

    def map_blocks(self, work: Work, rows: int, row_bytes: int, *, give: bool) -> Arrays:
        """Call `work` on blocks of rows that fit the memory budget, and join what it returns.

        `row_bytes` bounds what `work` allocates for one row. With `give`, the results go to the
        caller's library block by block.
        """
        joined: Arrays = {}
        lock = threading.Lock()

        def collect(span: slice, parts: Arrays) -> None:
            for name, part in parts.items():
                part = self.give(part) if give else part
                if span == slice(0, rows):
                    joined[name] = part
                    continue
                with lock:
                    if name not in joined:
                        joined[name] = array_namespace(part).empty(
                            (rows, *part.shape[1:]), dtype=part.dtype, device=device(part)
                        )
                joined[name][span, ...] = part

        self._schedule(work, collect, rows, max(row_bytes, 1), give=give)
        return joined

    def _schedule(
        self, work: Work, collect: Collect, rows: int, row_bytes: int, *, give: bool
    ) -> None:
        threads = self._thread_count()
        if threads * row_bytes > self.memory:
            threads = 1
        step = max(1, self.memory // (threads * row_bytes))
        if threads > 1:
            blocks = min(self.blocks_per_thread, rows * row_bytes // (threads * _WORTH_A_SPLIT))
            share = -(-rows // (threads * max(1, blocks)))
            step = min(step, max(share, _WORTH_A_THREAD // row_bytes))

        def one_block(span: slice) -> None:
            with np.errstate(all="ignore"):
                collect(span, work(span))

        _threads.for_each(one_block, _threads.spans(rows, step), parallel=threads > 1)

    def _thread_count(self) -> int:
        return _threads.thread_count()
