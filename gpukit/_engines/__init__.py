"""The one place that chooses an engine."""

import os

import numpy as np
from array_api_compat import is_cupy_array, is_dask_array, is_torch_array

from cpu_fallback.arrays import Array
from gpukit._arrays import needs_gradient
from gpukit._checks import byte_count, one_of
from gpukit._engines.array import NumpyEngine, TorchEngine
from gpukit._engines.base import Engine, EngineError
from gpukit._engines.cuda import CudaEngine
from gpukit._engines.native import NativeEngine

ENGINES: dict[str, type[Engine]] = {
    engine.name: engine for engine in (CudaEngine, TorchEngine, NativeEngine, NumpyEngine)
}


def choose_engine(
    requested: str | None, home: Array, *others: Array, memory: int | str | None = None
) -> Engine:
    """The engine for a call whose results take the array type and device of `home`."""
    home = home._meta if is_dask_array(home) else home
    name = engine_name(requested, home, *others)
    if reason := ENGINES[name].why_absent():
        raise EngineError(f"the {name} engine is not available: {reason}")
    return ENGINES[name](home, memory_budget(memory))


def engine_name(requested: str | None, home: Array, *others: Array) -> str:
    """The engine that would be chosen, whether or not this machine has it."""
    if requested is not None:
        return one_of("engine", requested, ENGINES)
    if setting := os.environ.get("GPUKIT_ENGINE"):
        return one_of("GPUKIT_ENGINE", setting, ENGINES)
    return _natural_engine(home._meta if is_dask_array(home) else home, others)


def memory_budget(memory: int | str | None) -> int | None:
    if memory is not None:
        return byte_count("memory", memory)
    setting = os.environ.get("GPUKIT_MEMORY")
    return byte_count("GPUKIT_MEMORY", setting) if setting else None


def _natural_engine(home: Array, others: tuple[Array, ...]) -> str:
    if is_cupy_array(home):
        return "cuda"
    if is_torch_array(home):
        kernels = home.is_cuda and not needs_gradient(home, *others)
        return "cuda" if kernels and not CudaEngine.why_absent() else "torch"
    if isinstance(home, np.ndarray) and not NativeEngine.why_absent():
        return "native"
    return "numpy"
