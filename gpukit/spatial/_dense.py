"""Kriging from all sites: one factorisation serves every point and every field."""

from collections.abc import Callable

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal, identity, transpose
from cpu_fallback.kriging import tolerances
from cpu_fallback.linalg import whitening
from gpukit._engines.base import Engine
from gpukit.spatial._fields import put_like

_SMALL_MATRIX = 32
_ROWS_AT_ONCE = 256


class DenseSystem:
    """The system of `cpu_fallback.kriging.kriging_weights`, when all sites are neighbours.

    Its methods return a mean (points, fields) and a variance (points,), NaN where singular.
    """

    def __init__(
        self,
        engine: Engine,
        values: Array,
        sites: Array,
        noise: Array,
        terms: np.ndarray,
        covariance: Callable[[Array, Array], Array],
    ) -> None:
        xp, count, limits = array_namespace(values), sites.shape[0], tolerances(values)
        self._values, self._sites, self._covariance = transpose(values), sites, covariance
        self._min_share = limits["min_share"]
        left, sizes, right = np.linalg.svd(terms, full_matrices=False)
        own = sizes > self._min_share * sizes.max(initial=0)
        self._spanned, self._sizes = (put_like(engine, a[own], values) for a in (right, sizes))
        self._basis = basis = put_like(engine, left[:, own], values)

        starts = range(0, count, _ROWS_AT_ONCE)
        matrix = xp.concat(
            [covariance(sites[k : min(k + _ROWS_AT_ONCE, count), :], sites) for k in starts]
        )
        matrix += identity(count, values) * noise
        largest = float(xp.max(xp.abs(matrix))) or 1.0
        self._image = matrix @ basis
        self._energy = transpose(basis) @ self._image
        half = self._image - basis @ (self._energy + largest * identity(int(own.sum()), values)) / 2
        matrix -= xp.concat([basis, half], axis=1) @ transpose(xp.concat([half, basis], axis=1))
        factor = _whitening(matrix)
        least_pivot = 1 / xp.max(diagonal(factor)) ** 2
        if not least_pivot > limits["min_pivot"] * xp.sum(diagonal(matrix)):
            factor *= xp.nan
        del matrix
        factor -= (factor @ basis) @ transpose(basis)
        self._factor, self._white = factor, factor @ self._values
        self._trend = transpose(basis) @ self._values

    def predict(self, points: Array, terms: Array, sill: float) -> tuple[Array, Array]:
        """The signal at `points`, whose trend has these `terms`."""
        xp, near = array_namespace(points), self._covariance(points, self._sites)
        spanned = terms @ transpose(self._spanned)
        fixed = spanned / self._sizes
        white = (near - fixed @ transpose(self._image)) @ transpose(self._factor)
        variance = sill + xp.sum(fixed * (fixed @ self._energy - 2 * near @ self._basis), axis=1)
        variance = variance - xp.sum(white * white, axis=1)
        beyond = xp.any(xp.abs(terms - spanned @ self._spanned) > 10 * self._min_share, axis=1)
        return fixed @ self._trend + white @ self._white, xp.where(beyond, xp.nan, variance)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each observation from all the others, by the diagonal of the inverse."""
        xp = array_namespace(self._factor)
        variance = 1 / xp.sum(self._factor**2, axis=0)
        errors = transpose(self._factor) @ self._white * variance[:, None]
        needed_by_trend = xp.sum(self._basis**2, axis=1) > 1 - self._min_share**2
        return self._values - errors, xp.where(needed_by_trend, xp.nan, variance)


def _whitening(matrix: Array) -> Array:
    """`linalg.whitening` of a large matrix, by halves, so that the work is matrix products."""
    if matrix.shape[0] <= _SMALL_MATRIX:
        return whitening(matrix)
    half = matrix.shape[0] // 2
    factor = array_namespace(matrix).zeros_like(matrix)
    factor[:half, :half] = first = _whitening(matrix[:half, :half])
    link = matrix[half:, :half] @ transpose(first)
    factor[half:, half:] = second = _whitening(matrix[half:, half:] - link @ transpose(link))
    factor[half:, :half] = -second @ (link @ first)
    return factor
