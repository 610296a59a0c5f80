"""Batches of small symmetric matrices. Unlike `xp.linalg`, nothing here raises or synchronises."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal, identity, indices, transpose


def whitening(matrices: Array, min_pivot: float = 0.0) -> Array:
    """The lower triangular W with W A W' = I, so that W'W inverts A.

    W holds NaN where a pivot is not above `min_pivot` times the trace.
    """
    xp = array_namespace(matrices)
    size = matrices.shape[-1]
    floor = min_pivot * xp.sum(diagonal(matrices), axis=-1, keepdims=True) if min_pivot else 0.0
    # Gaussian elimination turns [A | I] into [L' | inverse of L].
    rest = xp.concat([matrices, xp.zeros_like(matrices) + identity(size, matrices)], axis=-1)
    rows = []
    for j in range(size):
        pivot = rest[..., 0, j : j + 1]
        row = rest[..., 0, :] / xp.sqrt(xp.where(pivot > floor, pivot, xp.nan))
        rows.append(row[..., size:])
        if j + 1 < size:
            rest = rest[..., 1:, :] - row[..., j + 1 : size, None] * row[..., None, :]
    return xp.stack(rows, axis=-2)


def inverse(matrices: Array, min_pivot: float = 0.0) -> Array:
    """The inverse of each positive definite matrix, or NaN."""
    factor = whitening(matrices, min_pivot)
    return transpose(factor) @ factor


def pack_lower(matrices: Array) -> Array:
    """The lower triangle of each matrix, row by row: the layout that kernels use."""
    xp = array_namespace(matrices)
    return xp.concat([matrices[..., j, : j + 1] for j in range(matrices.shape[-1])], axis=-1)


def unpack_symmetric(packed: Array, size: int) -> Array:
    xp = array_namespace(packed)
    index = indices(size, packed)
    row, column = xp.maximum(index[:, None], index), xp.minimum(index[:, None], index)
    flat = xp.take(packed, xp.reshape(row * (row + 1) // 2 + column, (-1,)), axis=packed.ndim - 1)
    return xp.reshape(flat, (*packed.shape[:-1], size, size))
