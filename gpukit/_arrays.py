"""Taking arrays in: their library, their float type, and what counts as missing."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from array_api_compat import (
    array_namespace,
    device,
    is_array_api_obj,
    is_cupy_array,
    is_dask_array,
    is_torch_array,
)

from cpu_fallback.arrays import Array


def is_labelled(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def as_array(value: Any, name: str) -> Array:
    """`value` as an array of real numbers, in its own library where it has one."""
    if is_labelled(value):
        value = value.data
    elif hasattr(value, "data_vars"):
        raise TypeError(f"{name} is a Dataset; pick one variable of {list(value.data_vars)}")
    if isinstance(value, np.generic | np.matrix) or not is_array_api_obj(value):
        value = _from_container(value, name)
    if is_torch_array(value):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers; got {value.dtype}")
    elif not array_namespace(value).isdtype(value.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"{name} must hold real numbers; got {value.dtype}")
    return value


def declared_fill(value: Any) -> float | None:
    """The fill of a DataArray that was read without masking."""
    attrs = value.attrs if is_labelled(value) else {}
    fills = (
        np.ravel(attrs[key]) for key in ("_FillValue", "missing_value", "nodata") if key in attrs
    )
    return next((float(f[0]) for f in fills if f.dtype.kind in "iuf" and np.isfinite(f[0])), None)


def without_fill(value: Any) -> Any:
    """`value` with NaN for its declared fill, if it has one."""
    if (fill := declared_fill(value)) is None:
        return value
    return value.astype(float_width(value.data)).where(value != fill)


def _from_container(value: Any, name: str) -> np.ndarray:
    try:
        if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(item) for item in value):
            return np.ma.stack(value)
        array = np.asarray(value)
        if array.dtype != object or array.ndim == 0:
            return array
        if hasattr(value, "to_numpy"):  # pandas' nullable columns
            return value.to_numpy(dtype=float, na_value=np.nan)
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a regular array of numbers: {error}") from None


def is_float(array: Array) -> bool:
    if is_torch_array(array):
        return array.is_floating_point()
    return array_namespace(array).isdtype(array.dtype, "real floating")


def bits(array: Array) -> int:
    xp = array_namespace(array)
    if array.dtype == xp.bool:
        return 1
    return (xp.finfo if is_float(array) else xp.iinfo)(array.dtype).bits


def widest_float(array: Array) -> str:
    """float64, except on Apple's GPUs, which have none."""
    return "float32" if is_torch_array(array) and array.device.type == "mps" else "float64"


def float_width(array: Array) -> str:
    """The float type of results for this input."""
    return "float32" if is_float(array) and bits(array) <= 32 else widest_float(array)


def unmask(array: Array) -> Array:
    """A masked array as floats with NaN for the mask; any other array as it is."""
    if not np.ma.isMaskedArray(array):
        return array
    if not np.ma.is_masked(array):
        return array.data
    return np.ma.filled(array.astype(np.promote_types(array.dtype, np.float32)), np.nan)


def to_float(array: Array, width: str) -> Array:
    array = unmask(array)
    xp = array_namespace(array)
    return xp.astype(array, getattr(xp, width), copy=False)


def device_of(array: Array) -> AbstractContextManager[Any]:
    """Makes the array's GPU current, since CuPy computes on the current one wherever data lie."""
    return array.device if is_cupy_array(array) else nullcontext()


def needs_gradient(*arrays: Array) -> bool:
    tracked = any(is_torch_array(array) and array.requires_grad for array in arrays)
    return tracked and sys.modules["torch"].is_grad_enabled()


def to_host(array: Array) -> np.ndarray:
    if is_labelled(array):
        array = array.data
    if is_dask_array(array):
        array = array.compute()
    if is_torch_array(array):
        half = array.is_floating_point() and array.element_size() < 4
        return (array.float() if half else array).detach().cpu().resolve_neg().numpy()
    if is_cupy_array(array):
        return array.get()
    if isinstance(array, np.ndarray | np.generic) or not is_array_api_obj(array):
        return np.asanyarray(array)
    return np.from_dlpack(array, device="cpu")


def move(array: Array, like: Array) -> Array:
    """`array` in the library and on the device of `like`, without a copy where possible."""
    if isinstance(like, np.ndarray | np.generic) or is_dask_array(like):
        return to_host(array)
    xp = array_namespace(like)
    if is_torch_array(like) and is_torch_array(array):
        return array.to(like.device)
    if is_torch_array(like) and is_cupy_array(array) and like.is_cuda:
        return xp.from_dlpack(array).to(like.device)
    if is_dask_array(array) or array_namespace(array) is not xp:
        array = plain(to_host(array))
    return xp.asarray(array, device=device(like))


def plain(array: np.ndarray) -> np.ndarray:
    """A host array in a form that every other library can take."""
    array = np.asarray(unmask(array))
    awkward = not (array.dtype.isnative and array.flags.writeable and array.flags.aligned)
    if awkward or any(stride < 0 for stride in array.strides):
        return np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return array
