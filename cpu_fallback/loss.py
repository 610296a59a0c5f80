"""Robust losses as functions of u = residual / (c * scale)."""

from enum import IntEnum

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array


class Loss(IntEnum):
    HUBER = 0
    BISQUARE = 1


def weight(loss: Loss, u: Array) -> Array:
    """ψ(u) / u."""
    xp = array_namespace(u)
    size = xp.abs(u)
    if loss is Loss.HUBER:
        return 1 / xp.where(size < 1, 1.0, size)
    return (1 - xp.where(size < 1, size, 1.0) ** 2) ** 2


def curvature(loss: Loss, u: Array) -> Array:
    """ψ'(u)."""
    xp = array_namespace(u)
    inside = xp.abs(u) <= 1
    if loss is Loss.HUBER:
        return xp.astype(inside, u.dtype)
    square = xp.where(inside, u, 1.0) ** 2
    return (1 - square) * (1 - 5 * square)
