"""The exact thin-plate penalty, for scattered sites."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from array_api_compat import array_namespace
from scipy.spatial import KDTree

from cpu_fallback.arrays import Array, apply_matrix, constant, diagonal, identity
from cpu_fallback.linalg import inverse
from gpukit._arrays import move, to_host
from gpukit.spatial._penalty import thin_plate_penalty
from gpukit.timeseries._moments import resolution
from gpukit.timeseries._smoothing import Estimates, quadratic


@dataclass(frozen=True)
class Plate:
    """The penalty of some sites, with the usual distance between neighbours as the unit."""

    sites: np.ndarray
    spacing: float
    penalty: np.ndarray
    stiffness: tuple[float, float]  # its least and greatest eigenvalues above 0

    @classmethod
    def over(cls, sites: np.ndarray, spacing: float | None = None) -> Self:
        dimensions = sites.shape[1]
        if len(sites) < dimensions + 3:
            raise ValueError(f"a field needs at least {dimensions + 3} sites; got {len(sites)}")
        penalty = thin_plate_penalty(sites)
        spacing = spacing or float(np.median(KDTree(sites).query(sites, 2)[0][:, 1]))
        penalty *= spacing ** (4 - dimensions)
        least, greatest = np.linalg.eigvalsh(penalty)[[dimensions + 1, -1]]
        return cls(sites, spacing, penalty, (least, greatest))

    def smoother(self, estimates: Estimates) -> "DenseSmoother | None":
        """None if the usable sites do not determine a surface."""
        kept = np.flatnonzero(to_host(estimates.usable))
        try:
            whole = kept.size == len(self.sites)
            plate = self if whole else Plate.over(self.sites[kept], self.spacing)
        except ValueError:
            return None
        return DenseSmoother(estimates, plate, kept)


class DenseSmoother:
    """Works on the usable sites, with the unknowns ordered by lag and then by site."""

    converged = True

    def __init__(self, estimates: Estimates, plate: Plate, kept: np.ndarray) -> None:
        self.estimates, self._xp = estimates, array_namespace(estimates.coef)
        coef, cov, weight = (
            self._xp.take(values, move(kept, values), axis=0)
            for values in (estimates.coef, estimates.cov, estimates.weight)
        )
        self._kept = replace(estimates, coef=coef, cov=cov, weight=weight)
        self._penalty, self._weight = constant(plate.penalty, coef), self._by_lag(weight)
        self._place = move(
            np.searchsorted(kept, np.arange(estimates.usable.shape[0])) % kept.size, coef
        )
        (least, greatest), unit = plate.stiffness, estimates.typical_weight
        self._ceiling = unit / greatest / resolution(coef)  # more would round the data away
        self.limits = (0.01 * unit / greatest, min(100 * unit / least, self._ceiling / 10))

    def solve(self, smoothing: np.ndarray) -> Array:
        bending = self._bending(smoothing)
        shift = self._xp.linalg.solve(self._weight + bending, bending @ self._stacked())
        return self._everywhere(self._kept.coef - self._by_site(shift))

    def errors(self, smoothing: np.ndarray) -> Array:
        """With the penalty read as a prior, so that they allow for the bias of smoothing."""
        xp, kept, bending = self._xp, self._kept, self._bending(smoothing)
        spread = xp.linalg.inv(self._weight + bending)
        noise = self._by_lag(kept.weight @ kept.cov @ kept.weight)
        # spread @ bending is I − spread @ H, which rounds far less under heavy smoothing.
        variance = diagonal(spread) + xp.vecdot(spread @ (noise - self._weight), spread)
        return self._everywhere(xp.sqrt(self._by_site(variance)))

    def scorer(self) -> Callable[[np.ndarray], float]:
        return self._score

    def _score(self, smoothing: np.ndarray) -> float:
        """Σ e'He, where e is a site's estimate minus its prediction from all the others.

        With B = (H + P)⁻¹ P, that e is the site's part of B â over its own block of B.
        """
        xp, weight, (sites, order) = self._xp, self._kept.weight, self._kept.coef.shape
        bending = self._bending(smoothing)
        spread = xp.linalg.inv(self._weight + bending)
        shift = self._by_site(spread @ (bending @ self._stacked()))
        rows = xp.reshape(spread, (order, sites, order, sites))
        own = xp.sum(rows * self._penalty[:, None, :], axis=-1) * constant(smoothing, spread)
        own = weight @ xp.permute_dims(own, (1, 0, 2))
        missed = apply_matrix(inverse(own), apply_matrix(weight, shift))
        return quadratic(weight, xp.where(xp.isnan(missed), 0.0, missed))

    def _bending(self, smoothing: np.ndarray) -> Array:
        scales = constant(np.diag(np.minimum(smoothing, self._ceiling)), self._penalty)
        blocks = scales[:, None, :, None] * self._penalty[:, None, :]
        return self._xp.reshape(blocks, self._weight.shape)

    def _by_lag(self, blocks: Array) -> Array:
        """One matrix from a (p, p) block for each site."""
        xp, (sites, order, _) = self._xp, blocks.shape
        spread = xp.permute_dims(blocks, (1, 0, 2))[..., None] * identity(sites, blocks)[:, None, :]
        return xp.reshape(spread, (sites * order, sites * order))

    def _stacked(self) -> Array:
        return self._xp.reshape(self._kept.coef.T, (-1, 1))

    def _by_site(self, stacked: Array) -> Array:
        return self._xp.reshape(stacked, self._kept.coef.shape[::-1]).T

    def _everywhere(self, values: Array) -> Array:
        return self._xp.take(values, self._place, axis=0)
