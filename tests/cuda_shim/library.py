"""Replaces the installed CuPy, for one process, with a copy of its surface that runs on the host.

Only names that the installed CuPy has are offered, and their signatures are enforced.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.special

from gpukit._engines import catalog
from tests.cuda_shim import arrays, compiler
from tests.cuda_shim.arrays import ndarray, state


class Stream:
    def __init__(self, non_blocking=False, ptr=None):
        self.ptr, self._previous = ptr, []

    @classmethod
    def from_external(cls, stream):
        version, pointer = stream.__cuda_stream__()
        assert version == 0
        return cls(ptr=pointer)

    def __enter__(self):
        self._previous.append(state.stream)
        state.stream = self
        return self

    def __exit__(self, *exception):
        state.stream = self._previous.pop()

    def synchronize(self):
        state.record("synchronize")


class RawModule:
    flags = ()

    def __init__(self, *, code, options, name_expressions):
        self._code, self._names, self._device = code, name_expressions, state.device

    def get_function(self, name):
        assert name in self._names
        names = tuple(instance.name for instance in catalog.instances())
        launch = compiler.build(self._code, names, self.flags)[name]

        def kernel(grid, block, args):
            assert state.device == self._device
            assert grid[0] > 0 and 0 < block[0] <= 256 and block[0] % 32 == 0
            state.record("launch", (name, grid[0], block[0], state.device))
            launch(grid[0], block[0], [_as_passed(argument) for argument in args])
            arrays.check_guards()

        return kernel


def _as_passed(argument):
    """Device arrays go as pointers; NumPy scalars and one-element arrays by value."""
    if isinstance(argument, ndarray):
        return np.uint64(arrays.unwrap(argument).ctypes.data).tobytes()
    assert isinstance(argument, np.generic | np.ndarray) and argument.size == 1
    return argument.tobytes()


def _mirror(real, host):
    module = ModuleType(real.__name__)
    module.__spec__, module.__path__ = ModuleSpec(real.__name__, None), []
    for name in set(dir(real)) & set(dir(host)):
        theirs, ours = getattr(real, name), getattr(host, name)
        if not name.startswith("_") and not isinstance(theirs, ModuleType):
            plain = theirs is ours or isinstance(ours, type) or not callable(ours)
            setattr(module, name, theirs if plain else arrays.on_device(ours, theirs))
    module.__all__ = [name for name in vars(module) if not name.startswith("_")]
    return module


def _namespace(real, **members):
    assert all(hasattr(real, name) for name in members), (real, list(members))
    return SimpleNamespace(**members)


def install(*, sanitize):
    import cupy as real
    import cupyx.scipy.special

    ndarray.real_class = real.ndarray
    if sanitize:
        RawModule.flags, state.guard_bytes = compiler.SANITIZE, 0
    cupy = _mirror(real, np)
    cupy.linalg, cupy.fft = _mirror(real.linalg, np.linalg), _mirror(real.fft, np.fft)
    pool = _namespace(real.cuda.MemoryPool, free_bytes=lambda: 0, free_all_blocks=lambda: None)
    default_stream, properties = (
        Stream(),
        {"name": b"host shim, not a GPU", "totalGlobalMem": 2**31},
    )
    cuda = _namespace(
        real.cuda,
        Device=arrays.Device,
        Stream=Stream,
        get_current_stream=lambda: state.stream or default_stream,
        memory=_namespace(real.cuda.memory, OutOfMemoryError=arrays.OutOfMemoryError),
        compiler=_namespace(
            real.cuda.compiler, CompileException=real.cuda.compiler.CompileException
        ),
        nvrtc=_namespace(real.cuda.nvrtc, getVersion=lambda: (13, 0)),
        runtime=_namespace(
            real.cuda.runtime,
            getDeviceCount=lambda: 2,
            getDevice=lambda: state.device,
            getDeviceProperties=lambda device: properties,
        ),
    )
    own = _namespace(
        real,
        __version__=real.__version__,
        ndarray=ndarray,
        empty=arrays.empty,
        asarray=arrays.asarray,
        from_dlpack=lambda tensor: ndarray(np.from_dlpack(tensor)),
        RawModule=RawModule,
        get_default_memory_pool=lambda: pool,
        cuda=cuda,
    )
    vars(cupy).update(vars(own))
    special = _mirror(cupyx.scipy.special, scipy.special)
    for name in [name for name in sys.modules if name.startswith("array_api_compat.cupy")]:
        del sys.modules[name]
    sys.modules.update({"cupy": cupy, "cupy.linalg": cupy.linalg, "cupy.fft": cupy.fft})
    sys.modules["cupyx.scipy.special"] = special
