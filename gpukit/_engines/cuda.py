"""kernels/ on a CUDA device, through CuPy's RawModule."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np
from array_api_compat import is_cupy_array, is_torch_array

from cpu_fallback.arrays import Array
from gpukit import _threads
from gpukit._arrays import plain, to_host
from gpukit._engines import catalog
from gpukit._engines.base import Arrays, Collect, EngineError, Work
from gpukit._engines.compiled import ACROSS, KernelEngine, Team

_WARP, _ACROSS_BLOCK, _MAX_BLOCK = 32, 128, 256  # the last is max_block_threads of cuda.cu
_THREADS_PER_MULTIPROCESSOR = 1024
# Host arrays go in blocks of at most this working size, so that copies have compute to overlap.
_STREAMED_BLOCK = 1_000_000_000
_INSTALL = "run `pip install 'cupy-cuda13x[ctk]'` (cupy-cuda12x for a CUDA 12 driver)"


@cache
def _probe() -> str | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cupy
    except ImportError:
        return f"CuPy is not installed, or does not load; {_INSTALL}"
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if "NoDevice" not in str(error):
            return (
                f"no NVIDIA driver that CuPy can use was found ({str(error).split(':')[0]}); "
                "install or update the driver, and check it with `nvidia-smi`"
            )
        devices = 0
    if devices == 0:
        return "no CUDA device is visible; check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
    try:
        cupy.cuda.nvrtc.getVersion()
    except (RuntimeError, OSError, ImportError):
        return f"NVRTC, the CUDA compiler library, is missing; {_INSTALL}"
    return None


def compile_options(name: str) -> tuple[str, ...]:
    unsized = ("-DGPUKIT_UNSIZED",) if name.endswith(", 0>") else ()
    return ("--std=c++17", *unsized)


@cache
def _kernel(name: str, device: int) -> Any:
    """Compiled on first use. CuPy caches the binary on disk under a hash of the source."""
    import cupy

    module = cupy.RawModule(
        code=catalog.cuda_source(), options=compile_options(name), name_expressions=[name]
    )
    try:
        return module.get_function(name)
    except cupy.cuda.compiler.CompileException as error:
        raise EngineError(
            f"NVRTC could not compile {name}: {error}\nUpdate CuPy, or use engine='native'"
        ) from error


class _TorchStream:
    """PyTorch's stream under the CUDA stream protocol, which older releases lack."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._stream.cuda_stream


class CudaEngine(KernelEngine):
    name = "cuda"

    def __init__(self, home: Array, memory: int | None) -> None:
        super().__init__(home, memory)
        self._requested_memory = memory
        self._on_device = is_cupy_array(home) or (is_torch_array(home) and home.is_cuda)

    @classmethod
    def why_absent(cls) -> str | None:
        return _probe()

    @classmethod
    def describe(cls) -> str:
        import cupy

        properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
        gigabytes = properties["totalGlobalMem"] / 1e9
        return f"{properties['name'].decode()}, {gigabytes:.0f} GB, CuPy {cupy.__version__}"

    def __enter__(self) -> Self:
        import cupy

        self._scope.enter_context(_explain_out_of_memory())
        if is_cupy_array(self.home):
            self._scope.enter_context(cupy.cuda.Device(self.home.device.id))
        elif self._on_device:
            import torch

            self._scope.enter_context(cupy.cuda.Device(self.home.device.index))
            stream = _TorchStream(torch.cuda.current_stream(self.home.device))
            self._scope.enter_context(cupy.cuda.Stream.from_external(stream))
        device = cupy.cuda.Device()
        self._device = device.id
        self._threads = device.attributes["MultiProcessorCount"] * _THREADS_PER_MULTIPROCESSOR
        free = device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
        self.memory = self._requested_memory or free // 2
        return super().__enter__()

    def put(self, array: Array) -> Array:
        import cupy

        if is_torch_array(array) and array.is_cuda:
            half = array.is_floating_point() and array.element_size() < 4
            array = cupy.from_dlpack((array.float() if half else array).detach())
        elif not is_cupy_array(array):
            return cupy.asarray(plain(to_host(array)))
        # A copy lands on the current device.
        return array if array.device.id == self._device else array.copy()

    def along(self, problems: int, length: int, dtype: np.dtype) -> Team:
        lanes = _WARP
        while lanes < _MAX_BLOCK and lanes * problems < self._threads and lanes * 32 < length:
            lanes *= 2
        return Team("Along", lanes)

    def team_for(self, problems: int, length: int, dtype: np.dtype) -> Team:
        few_but_long = problems * 8 < self._threads and length >= 4 * _WARP
        return self.along(problems, length, dtype) if few_but_long else ACROSS

    def _launch(
        self,
        instance: catalog.Instance,
        team: Team,
        packed: np.ndarray,
        problems: int,
        scratch: int,
    ) -> None:
        import cupy

        block = _ACROSS_BLOCK if team is ACROSS else team.lanes
        wanted = -(-problems * team.lanes // block)
        block_bytes = max(1, block * scratch * np.dtype(instance.width).itemsize)
        grid = max(1, min(wanted, 4 * self._threads // block, self.memory // 4 // block_bytes))
        # The pool reuses this memory only on the same stream, so dropping it early is safe.
        workspace = cupy.empty(grid * block * scratch, dtype=instance.width)
        kernel = _kernel(instance.name, self._device)
        kernel((grid,), (block,), (packed, np.int64(problems), workspace))

    def _schedule(
        self, work: Work, collect: Collect, rows: int, row_bytes: int, *, give: bool
    ) -> None:
        import cupy

        streamed = give and not self._on_device
        while True:
            # Half of the budget is for blocks, half for workspaces; streaming has two of each.
            room = min(self.memory // 4, _STREAMED_BLOCK) if streamed else self.memory // 2
            step = max(1, min(rows, room // row_bytes))
            try:
                if streamed:
                    return _overlap_copies(work, collect, _threads.spans(rows, step))
                for span in _threads.spans(rows, step):
                    collect(span, work(span))
                return None
            except cupy.cuda.memory.OutOfMemoryError:
                if step == 1:
                    raise
            self.memory = min(self.memory, step * row_bytes * (4 if streamed else 2)) // 2
            cupy.get_default_memory_pool().free_all_blocks()


@cache
def _side_streams(device: int) -> list[Any]:
    """Kept for the process, since the memory pool holds its blocks per stream."""
    import cupy

    return [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]


def _overlap_copies(work: Work, collect: Collect, spans: list[slice]) -> None:
    """Queue each block on one stream before fetching the last block from the other."""
    import cupy

    cupy.cuda.get_current_stream().synchronize()  # shared inputs were uploaded there
    streams = _side_streams(cupy.cuda.Device().id)
    queued: dict[int, Arrays] = {}
    try:
        for k in range(len(spans) + 1):
            if k < len(spans):
                with streams[k % 2]:
                    queued[k] = work(spans[k])
            if k > 0:
                with streams[(k - 1) % 2]:
                    collect(spans[k - 1], queued.pop(k - 1))
    finally:
        for stream in streams:
            stream.synchronize()


@contextmanager
def _explain_out_of_memory() -> Iterator[None]:
    import cupy

    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise EngineError(
            f"the GPU is out of memory, even for the smallest block ({error}). Free some, pass "
            "float32, keep the data on the host with engine='cuda', or use engine='native'"
        ) from error
