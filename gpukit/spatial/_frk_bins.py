"""Binned estimates of the covariance: by moments, and by medians.

Both fit  Σ = S V S' + nugget I  to a covariance Σ between bins, where S holds the mean of each
basis function in each bin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant, diagonal, identity, weighted_median
from gpukit._arrays import move

FEWEST_IN_A_BIN = 3
_MAD_TO_SD = 1.482602218505602
_PAIRED = 16  # order statistics that stand for a bin in pairwise sums
_PAIRS_AT_ONCE = 1000
_RANK_TOLERANCE = 1e-2
_LEAST_SHARE = 1e-6  # of the mean eigenvalue, for the least
_L1_STEPS, _L1_TOLERANCE = 400, 1e-2
_RELAXATION = 1.7


@dataclass(frozen=True)
class Bins:
    """Sites that are sorted by bin."""

    label: np.ndarray  # of each site
    start: np.ndarray  # of each bin that has enough sites
    count: np.ndarray

    @classmethod
    def of(cls, label: np.ndarray) -> Self:
        _, start, count = np.unique(label, return_index=True, return_counts=True)
        return cls(label, start[count >= FEWEST_IN_A_BIN], count[count >= FEWEST_IN_A_BIN])

    def partial_means(self, values: Array, first: int = 0) -> Array:
        """What rows `first` onwards, (m, k), add to the mean (bins, k) of each bin."""
        xp = array_namespace(values)
        running = xp.cumulative_sum(values, axis=0, include_initial=True)
        low, high = (
            xp.take(running, move(np.clip(edge - first, 0, values.shape[0]), values), axis=0)
            for edge in (self.start, self.start + self.count)
        )
        return (high - low) / constant(self.count, values)[:, None]

    def sort(self, values: Array) -> Array:
        """`values` in rising order within each bin."""
        xp = array_namespace(values)
        order = xp.argsort(values, stable=False)
        within = xp.argsort(xp.take(move(self.label, values), order), stable=True)
        return xp.take(values, xp.take(order, within))


def moment_covariance(residuals: Array, bins: Bins) -> Array:
    """Mean squares within bins, and products of means between them."""
    xp = array_namespace(residuals)
    means = bins.partial_means(xp.stack([residuals, residuals**2], axis=1))
    mean, square = means[:, 0], means[:, 1]
    return mean[:, None] * mean + identity(len(bins.count), mean) * (square - mean**2)


def robust_covariance(residuals: Array, bins: Bins) -> Array:
    """MAD² within bins; between two, (MAD² of pairwise sums − MAD² of differences) / 4."""
    xp, ordered, size = array_namespace(residuals), bins.sort(residuals), len(bins.count)
    own = np.maximum(np.searchsorted(bins.start, np.arange(len(bins.label)), "right") - 1, 0)
    centre = xp.take(_middle(ordered, bins.start, bins.count), move(own, ordered))
    within = _middle(bins.sort(xp.abs(ordered - centre)), bins.start, bins.count) ** 2

    kept, rank = np.minimum(bins.count, _PAIRED), np.arange(_PAIRED)
    place = ((rank + 0.5) * bins.count[:, None] / kept[:, None]).astype(int)
    present = rank < kept[:, None]
    chosen = xp.take(ordered, move((bins.start[:, None] + place * present).ravel(), ordered))
    # Infinity pads the smaller bins: it sorts last, and so does any sum with it.
    plus, minus = (
        xp.where(move(present, ordered), sign * xp.reshape(chosen, present.shape), xp.inf)
        for sign in (1, -1)
    )
    first, second = np.triu_indices(size, 1)
    found = []
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        one, other = (index[start : start + _PAIRS_AT_ONCE] for index in (first, second))
        left = xp.take(plus, move(one, plus), axis=0)[:, :, None]
        sums, differences = (
            _mad(
                left + xp.take(right, move(other, plus), axis=0)[:, None, :],
                kept[one] * kept[other],
            )
            for right in (plus, minus)
        )
        found.append((sums**2 - differences**2) / 4)
    source = np.diag(len(first) + np.arange(size))
    source[first, second] = source[second, first] = np.arange(len(first))
    entries = xp.take(xp.concat([*found, within]), move(source.ravel(), within))
    return _MAD_TO_SD**2 * xp.reshape(entries, (size, size))


def _middle(ordered: Array, start: np.ndarray, count: np.ndarray) -> Array:
    """The medians of sorted runs."""
    xp = array_namespace(ordered)
    low, high = (xp.take(ordered, move(start + k // 2, ordered)) for k in (count - 1, count))
    return (low + high) / 2


def _mad(values: Array, count: np.ndarray) -> Array:
    xp, start = array_namespace(values), np.arange(len(count)) * _PAIRED**2
    values = xp.reshape(values, (len(count), _PAIRED**2))

    def median(rows: Array) -> Array:
        return _middle(xp.reshape(xp.sort(rows, axis=1, stable=False), (-1,)), start, count)

    return median(xp.abs(values - median(values)[:, None]))


@dataclass(frozen=True)
class BinnedBasis:
    """S = left @ diag(sizes) @ right, without the directions that the bins hardly see."""

    left: Array
    unmix: Array  # right' / sizes: it takes coefficients of `left` to those of S

    @classmethod
    def of(cls, means: Array) -> Self:
        xp = array_namespace(means)
        left, sizes, right = xp.linalg.svd(means, full_matrices=False)
        rank = int(xp.sum(xp.astype(sizes > _RANK_TOLERANCE * sizes[0], xp.int64)))
        return cls(left[:, :rank], right[:rank, :].T / sizes[:rank])

    def outside(self) -> Array:
        """The projection onto what the basis cannot represent."""
        return identity(self.left.shape[0], self.left) - self.left @ self.left.T


def frobenius_fit(covariance: Array, basis: BinnedBasis) -> tuple[Array, Array]:
    """V and the nugget by least squares."""
    xp, outside, left = array_namespace(covariance), basis.outside(), basis.left
    nugget = xp.sum(outside * covariance) / xp.sum(diagonal(outside))
    inner = left.T @ covariance @ left - nugget * identity(left.shape[1], left)
    return basis.unmix @ inner @ basis.unmix.T, nugget


def l1_fit(covariance: Array, basis: BinnedBasis) -> tuple[Array, Array]:
    """The nugget, and then each column of V, by least absolute deviations."""
    xp, outside, left = array_namespace(covariance), basis.outside(), basis.left
    ratios = xp.where(outside == 0, xp.nan, covariance @ outside / outside)
    nugget = weighted_median(xp.reshape(ratios, (-1,)), xp.reshape(xp.abs(outside), (-1,)))
    responses = (covariance @ left - nugget * left) @ basis.unmix.T
    estimate = basis.unmix @ least_absolute(left, responses)
    return (estimate + estimate.T) / 2, nugget


def least_absolute(design: Array, responses: Array) -> Array:
    """Coefficients of each column of `responses` on an orthonormal design, by ADMM.

    All columns share one projection, which a simplex or interior-point method could not.
    """
    xp, coef = array_namespace(design), design.T @ responses
    target = responses - design @ coef
    size = xp.mean(xp.abs(target), axis=0)
    target = target / xp.where(size > 0, size, 1.0)
    state = xp.zeros_like(target)  # the split residual plus the scaled multiplier
    for step in range(_L1_STEPS):
        dual = xp.where(xp.abs(state) < 1, state, xp.sign(state))
        shift = design.T @ (2 * dual - state)
        residual = target - design @ shift
        state += _RELAXATION * (residual + dual - state)
        if step % 20 == 19:
            # Any multiplier within ±1 and orthogonal to the design bounds the optimum from below.
            dual = dual - design @ (design.T @ dual)
            bound = xp.sum(dual * target, axis=0) / xp.clip(xp.max(xp.abs(dual), axis=0), min=1.0)
            if xp.sum(bound) >= (1 - _L1_TOLERANCE) * xp.sum(xp.abs(residual)):
                break
    return coef + size * shift


def lifted(covariance: Array) -> tuple[Array, bool]:
    """A root of the matrix with its eigenvalues shifted above 0, and whether any was positive.

    They are then scaled to the sum of the positive ones. The sum of all would not do: it is often
    near 0 or below, which would leave a strong field no variance.
    """
    xp = array_namespace(covariance)
    values, vectors = xp.linalg.eigh(covariance)
    total, floor = (
        float(xp.sum(xp.clip(values, min=0.0))),
        _LEAST_SHARE * float(xp.mean(xp.abs(values))),
    )
    values = values + max(floor - float(xp.min(values)), 0.0) + 1e-300
    return vectors * xp.sqrt(values * (max(total, floor, 1e-300) / xp.sum(values))), total > floor


Fitter = Callable[[Array, BinnedBasis], tuple[Array, Array]]
BINNED: dict[str, tuple[Callable[[Array, Bins], Array], Fitter]] = {
    "moments": (moment_covariance, frobenius_fit),
    "robust": (robust_covariance, l1_fit),
}
