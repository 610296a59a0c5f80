"""The host's thread pool. Kernels and NumPy release the GIL, so threads run side by side."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
_state = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # one for each call under way; the first holds the original setting


def thread_count() -> int:
    """GPUKIT_THREADS, or the usable cores; 1 inside the pool, so that work never nests."""
    if getattr(_state, "in_pool", False):
        return 1
    setting = os.environ.get("GPUKIT_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"GPUKIT_THREADS must be a whole number above 0; got {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, "gpukit", lambda: setattr(_state, "in_pool", True))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's own threads spin between products, on the cores that the pool needs."""
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            if original := _blas_limits.pop():
                original.restore_original_limits()


def for_each(
    work: Callable[[Item], object], items: Sequence[Item], *, parallel: bool = True
) -> None:
    """Run `work` on every item. An error or Ctrl-C cancels the items not yet started."""
    threads = thread_count() if parallel else 1
    if threads == 1 or len(items) == 1:
        for item in items:
            work(item)
        return
    with _one_blas_thread():
        _wait_for([_pool(threads, os.getpid()).submit(work, item) for item in items])


def _wait_for(futures: list[Future[object]]) -> None:
    try:
        for future in futures:
            future.result()
    except BaseException:
        # Running items write into the caller's arrays, which must outlive them.
        for future in [future for future in futures if not future.cancel()]:
            future.exception()
        raise


def spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, max(size, 1), step)]
