"""Special functions, which the array API lacks: each library's own, under SciPy's names."""

from importlib import import_module

import numpy as np
from array_api_compat import array_namespace, device, is_cupy_array, is_torch_array

from cpu_fallback.arrays import Array

# SciPy, CuPy and PyTorch all have these.
NAMES = (
    "digamma",
    "erf",
    "erfc",
    "expit",
    "gammainc",
    "gammaincc",
    "gammaln",
    "log_ndtr",
    "ndtr",
    "ndtri",
)


def special(name: str, *arrays: Array) -> Array:
    """The function `name` of float arrays of one library, on their device."""
    if name not in NAMES:
        raise ValueError(f"not every array library has the special function {name!r}")
    first = arrays[0]
    if is_torch_array(first):
        if name == "ndtr":  # PyTorch's own is 0 below about −8
            return special("erfc", first * -(0.5**0.5)) / 2
        return getattr(import_module("torch.special"), name)(*arrays)
    if is_cupy_array(first):
        return getattr(import_module("cupyx.scipy.special"), name)(*arrays)
    function = getattr(import_module("scipy.special"), name)
    if isinstance(first, np.ndarray | np.generic):
        return function(*arrays)
    # Any other library has none, so it borrows SciPy's.
    values = function(*map(_on_host, arrays))
    return array_namespace(first).asarray(values, dtype=first.dtype, device=device(first))


def _on_host(array: Array) -> np.ndarray:
    return np.from_dlpack(array, device="cpu")
