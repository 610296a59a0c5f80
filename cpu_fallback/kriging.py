"""Variogram shapes, and the weights of kriging from a few neighbours."""

import math
from enum import IntEnum
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, identity, indices, transpose
from cpu_fallback.linalg import whitening
from cpu_fallback.status import Status

# A tabulated shape is a polynomial for the log of the shape, on each step of the log of the lag.
TABLE_START, TABLE_STEP, TABLE_ROWS, TABLE_TERMS = -27.5, 1 / 16, 512, 6


class Shape(IntEnum):
    LINEAR = 0
    SPHERICAL = 1
    EXPONENTIAL = 2
    THIN_PLATE = 3
    TABULATED = 4


class KrigingWeights(NamedTuple):
    weights: Array
    variance: Array
    status: Array


def distances(first: Array, second: Array) -> Array:
    """From each of `first` (..., m, d) to each of `second` (..., n, d)."""
    gaps = (first[..., :, None, k] - second[..., None, :, k] for k in range(first.shape[-1]))
    return array_namespace(first).sqrt(sum(gap * gap for gap in gaps))


def semivariance(lag: Array, shape: Shape, table: Array) -> Array:
    """A variogram with no nugget, at distances in units of its range."""
    xp = array_namespace(lag)
    if shape == Shape.LINEAR:
        return lag
    if shape == Shape.SPHERICAL:
        return xp.where(lag > 1, 1.0, lag * (1.5 - 0.5 * lag * lag))
    if shape == Shape.EXPONENTIAL:
        return -xp.expm1(-lag)
    log = xp.log(xp.where(lag > 0, lag, 1.0))
    if shape == Shape.THIN_PLATE:
        return lag * lag * log / (-8 * math.pi)
    place = xp.clip((log - TABLE_START) / TABLE_STEP, 0.0, TABLE_ROWS - 0.5)
    row = xp.floor(place)
    flat, within = xp.reshape(xp.astype(row, xp.int64), (-1,)), place - row
    total = xp.zeros_like(lag)
    for term in range(TABLE_TERMS):
        total = total * within + xp.reshape(xp.take(table[:, term], flat), lag.shape)
    return xp.where(lag > 0, xp.exp(total), lag)


def tolerances(like: Array) -> dict[str, float]:
    """The share of a trend term that must be its own, and the least pivot as a share of a trace."""
    epsilon = float(array_namespace(like).finfo(like.dtype).eps)
    return {"min_share": epsilon**0.375, "min_pivot": 10 * epsilon}


def kriging_weights(
    sites: Array,
    noise: Array,
    design: Array,
    points: Array,
    point_design: Array,
    neighbours: Array,
    table: Array,
    *,
    shape: Shape,
    reach: float,
    amplitude: float,
    sill: float,
) -> KrigingWeights:
    """The best unbiased weights of the `neighbours` (m, k) of each of `points` (m, 3).

    Covariance is sill - amplitude * semivariance(distance / reach), plus `noise` (n,) for a site
    with itself. `design` (n, p) holds the trend's terms, the constant first; p is 0 for simple
    kriging. Each term fixes the weights along one direction, which then leaves the system. What
    remains is positive definite even if the model has no sill.
    """
    xp = array_namespace(sites)
    count, size = neighbours.shape
    limits = tolerances(sites)

    def gather(array: Array) -> Array:
        rows = xp.take(array, xp.reshape(neighbours, (-1,)), axis=0)
        return xp.reshape(rows, (count, size, *array.shape[1:]))

    def covariance(first: Array, second: Array) -> Array:
        return sill - amplitude * semivariance(distances(first, second) / reach, shape, table)

    near = gather(sites)
    matrix = covariance(near, near) + identity(size, sites) * gather(noise)[:, None, :]
    right = covariance(points[:, None, :], near)[:, 0, :]
    largest = xp.max(xp.abs(matrix), axis=(1, 2))[:, None]
    largest = xp.where(largest > 0, largest, 1.0)
    weights, variance = xp.zeros_like(right), xp.full_like(largest, sill)
    failed = xp.zeros_like(largest, dtype=xp.bool)

    constant = xp.astype(indices(design.shape[1], sites) == 0, sites.dtype)
    terms = gather(design) - point_design[:, None, :] + constant
    fixed: list[tuple[Array, Array]] = []
    for j in range(design.shape[1]):
        direction, target = terms[:, :, j], xp.full_like(largest, float(j == 0))
        least = limits["min_share"] * xp.sqrt(_dot(direction, direction))
        for earlier, amount in fixed * 2:
            overlap = _dot(earlier, direction)
            direction, target = direction - overlap * earlier, target - overlap * amount
        length = xp.sqrt(_dot(direction, direction))
        # A term that the neighbours cannot tell from the others is harmless if the point cannot.
        failed = failed | ((length <= least) & (xp.abs(target) > 10 * least))
        length = xp.where(length > least, length, xp.inf)
        direction, amount = direction / length, target / length
        fixed.append((direction, amount))

        image = apply_matrix(matrix, direction)
        energy = _dot(direction, image)
        weights = weights + amount * direction
        variance = variance + amount * (amount * energy - 2 * _dot(direction, right))
        right = right - amount * image
        right = right - _dot(direction, right) * direction
        update = direction[:, :, None] * (image - (energy + largest) / 2 * direction)[:, None, :]
        matrix = matrix - update - transpose(update)

    factor = whitening(matrix, limits["min_pivot"])
    white = apply_matrix(factor, right)
    weights = weights + apply_matrix(transpose(factor), white)
    variance = variance - _dot(white, white)
    failed = failed | xp.isnan(variance)
    return KrigingWeights(
        weights=xp.where(failed, xp.nan, weights),
        variance=xp.where(failed, xp.nan, variance)[:, 0],
        status=xp.astype(failed[:, 0], xp.uint8) * int(Status.SINGULAR),
    )


def _dot(first: Array, second: Array) -> Array:
    return array_namespace(first).sum(first * second, axis=-1, keepdims=True)
