"""The engines that run cpu_fallback as it is written."""

from importlib.metadata import version
from importlib.util import find_spec
from typing import Self

import numpy as np
from array_api_compat import is_cupy_array, is_torch_array

from cpu_fallback.arrays import Array
from gpukit._arrays import move
from gpukit._engines.base import Engine


class NumpyEngine(Engine):
    """NumPy, or the caller's own array-API library if no other engine is made for it."""

    name = "numpy"

    @classmethod
    def describe(cls) -> str:
        return f"NumPy {np.__version__}"

    def put(self, array: Array) -> Array:
        home = self.home
        if isinstance(home, np.ndarray) or is_torch_array(home) or is_cupy_array(home):
            return super().put(array)
        return move(array, home)


class TorchEngine(Engine):
    name = "torch"

    @classmethod
    def why_absent(cls) -> str | None:
        return None if find_spec("torch") else "PyTorch is not installed; run `pip install torch`"

    @classmethod
    def describe(cls) -> str:
        return f"PyTorch {version('torch')}"

    def __enter__(self) -> Self:
        import torch

        # Gradients come from the solution (see _implicit.py), so the search needs no graph.
        self._scope.enter_context(torch.no_grad())
        if is_torch_array(self.home):
            kind = self.home.device.type
            self._scope.enter_context(torch.autocast(kind, enabled=False))
        return super().__enter__()

    def put(self, array: Array) -> Array:
        import torch

        tensor = move(array, self.home if is_torch_array(self.home) else torch.empty(0)).detach()
        # PyTorch can store wide unsigned integers, but hardly compute with them.
        wider = {torch.uint16: torch.float32, torch.uint32: torch.int64, torch.uint64: torch.double}
        return tensor.to(wider.get(tensor.dtype, tensor.dtype))

    def _thread_count(self) -> int:
        return 1  # PyTorch has threads of its own
