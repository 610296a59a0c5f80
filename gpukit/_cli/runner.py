"""Running the blocks of a job here or on a Dask cluster, a few at a time and in order."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, TypeVar

from gpukit._cli.console import progress
from gpukit._engines import memory_budget
from gpukit._threads import thread_count

Item = TypeVar("Item")
Output = TypeVar("Output")
DEFAULT_MEMORY = 512_000_000
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Runner:
    memory: int
    quiet: bool
    client: Any = None

    def map(
        self, work: Callable[[Item], Output], items: Sequence[Item], label: str
    ) -> Iterator[Output]:
        results = map(work, items) if self.client is None else self._on_cluster(work, items)
        return progress(results, len(items), label, quiet=self.quiet)

    def call(self, work: Callable[[Item], Output], item: Item) -> Output:
        """One call where the blocks run, whose machine may differ from this one."""
        return work(item) if self.client is None else self.client.submit(work, item).result()

    def _on_cluster(
        self, work: Callable[[Item], Output], items: Sequence[Item]
    ) -> Iterator[Output]:
        """Dask runs a block again if its worker dies. Few results wait, so memory is bounded."""
        from distributed import KilledWorker

        waiting: deque[Any] = deque()
        ahead = 2 * max(1, len(self.client.nthreads()))
        try:
            for item in items:
                waiting.append(self.client.submit(work, item, pure=False))
                if len(waiting) > ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except KilledWorker:
            raise RuntimeError(
                "Dask workers keep dying on one block; try a smaller --memory"
            ) from None


@contextmanager
def start_runner(
    *, memory: str | None, workers: int | None, scheduler: str | None, quiet: bool
) -> Iterator[Runner]:
    budget = memory_budget(memory) or DEFAULT_MEMORY
    if workers is None and scheduler is None:
        yield Runner(budget, quiet)
        return
    if workers and scheduler:
        raise ValueError("give --workers or --scheduler, not both")
    if not find_spec("distributed"):
        raise ValueError(
            "--workers and --scheduler need Dask; run `pip install 'dask[distributed]'`"
        )
    import dask
    from distributed import Client, LocalCluster

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        address = scheduler
        if workers:
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            threads = os.environ.get("GPUKIT_THREADS") or str(max(1, thread_count() // workers))
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env={"GPUKIT_THREADS": threads},
            )
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        except OSError:
            raise OSError(f"no Dask scheduler answers at {scheduler}") from None
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
        except TimeoutError:
            raise OSError(f"the Dask scheduler at {scheduler} has no workers") from None
        yield Runner(budget, quiet, client)
