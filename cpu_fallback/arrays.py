"""Small array-API helpers."""

from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace, device

Array: TypeAlias = Any
"""An array of NumPy, CuPy, PyTorch or any other array-API library."""


def constant(values: Any, like: Array, dtype: Any = None) -> Array:
    """Host values as an array beside `like`, of its type unless `dtype` is given."""
    xp = array_namespace(like)
    return xp.asarray(values, dtype=like.dtype if dtype is None else dtype, device=device(like))


def indices(size: int, like: Array) -> Array:
    xp = array_namespace(like)
    return xp.arange(size, dtype=xp.int64, device=device(like))


def identity(size: int, like: Array) -> Array:
    return array_namespace(like).eye(size, dtype=like.dtype, device=device(like))


def diagonal(matrices: Array) -> Array:
    if type(matrices) is np.ndarray:  # the wrappers cost ten times the view
        return matrices.diagonal(0, -2, -1)
    return array_namespace(matrices).linalg.diagonal(matrices)


def transpose(matrices: Array) -> Array:
    if type(matrices) is np.ndarray:
        return matrices.mT
    return array_namespace(matrices).matrix_transpose(matrices)


def apply_matrix(matrices: Array, vectors: Array) -> Array:
    """Each vector (..., k) times its own matrix (..., n, k), or times one shared (n, k)."""
    if matrices.ndim == 2:
        return vectors @ transpose(matrices)
    return (matrices @ vectors[..., None])[..., 0]


def nanmedian(values: Array) -> Array:
    """The median along the last axis, skipping NaN; infinity where nothing is left."""
    xp = array_namespace(values)
    missing = xp.isnan(values)
    ordered = xp.sort(xp.where(missing, xp.inf, values), axis=-1, stable=False)
    count = xp.sum(xp.astype(~missing, xp.int64), axis=-1, keepdims=True)
    middle = xp.concat([xp.where(count > 0, count - 1, count) // 2, count // 2], axis=-1)
    return xp.mean(xp.take_along_axis(ordered, middle, axis=-1), axis=-1)


def weighted_median(values: Array, weights: Array) -> Array:
    """`nanmedian` of `weights` copies of each value. NaN must have weight 0."""
    xp = array_namespace(values)
    values = xp.where(xp.isnan(values), xp.inf, values)
    order = xp.argsort(values, axis=-1, stable=False)
    below = xp.cumulative_sum(xp.take_along_axis(weights, order, axis=-1), axis=-1)
    half = below[..., -1:] / 2
    ranks = (xp.astype(short[..., :-1], xp.int64) for short in (below < half, below <= half))
    middle = xp.stack([xp.sum(rank, axis=-1) for rank in ranks], axis=-1)
    middle = xp.take_along_axis(order, middle, axis=-1)
    return xp.mean(xp.take_along_axis(values, middle, axis=-1), axis=-1)
