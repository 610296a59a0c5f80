"""Smoothing a field of least-squares estimates, and choosing by how much.

The sum of squares at a site is its least value plus (a − â)' G (a − â). So the penalised fit needs
only â and G: it solves (H + P) a = H â, where H = G + anchor and P holds a penalty for each lag.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from array_api_compat import array_namespace
from scipy.optimize import brentq

from cpu_fallback.arrays import Array, apply_matrix, diagonal

_STRIDES = (1.0, 0.5, 0.25)  # of the search for each lag, in decades
_WORTHWHILE = 1e-5  # the least relative gain that a step of the search must bring


@dataclass(frozen=True)
class Estimates:
    """Least squares at each site. All is 0 at a site that is not `usable`."""

    coef: Array  # (sites, p)
    cov: Array  # (sites, p, p)
    gram: Array  # G, in units of the noise variance
    weight: Array  # H
    usable: Array
    squares: float  # the least sum of squares, over all sites

    @property
    def typical_weight(self) -> float:
        xp = array_namespace(self.coef)
        count = xp.sum(xp.astype(self.usable, self.coef.dtype))
        return float(xp.sum(diagonal(self.weight)) / count) / self.coef.shape[-1]

    def rise(self, coef: Array) -> float:
        """The share by which `coef` raises the sum of squares."""
        return quadratic(self.gram, coef - self.coef) / self.squares


class Smoother(Protocol):
    estimates: Estimates
    limits: tuple[float, float]  # smoothing beyond these changes little
    converged: bool

    def solve(self, smoothing: np.ndarray) -> Array: ...

    def errors(self, smoothing: np.ndarray) -> Array: ...

    def scorer(self) -> Callable[[np.ndarray], float]:
        """The cross-validation score as a function of the smoothing."""


def quadratic(matrices: Array, vectors: Array) -> float:
    xp = array_namespace(vectors)
    return float(xp.sum(vectors * apply_matrix(matrices, vectors)))


def cross_validate(smoother: Smoother) -> np.ndarray:
    """The smoothing with the least score: a scan of equal values, then a search lag by lag."""
    order, scorer = smoother.estimates.coef.shape[-1], smoother.scorer()
    low, high = np.log10(smoother.limits)
    score = cache(lambda above: scorer(10 ** (low + np.array(above))))
    top = math.ceil(high - low)
    best = min(((float(k),) * order for k in range(top + 1)), key=score)
    for stride in _STRIDES:
        before = None
        while best != before:
            before = best
            for lag in range(order):
                for step in (stride, -stride):
                    trial = (*best[:lag], min(max(best[lag] + step, 0), top), *best[lag + 1 :])
                    if score(trial) < score(best) * (1 - _WORTHWHILE):
                        best = trial
                        break
    return 10 ** (low + np.array(best))


def scale_to_rise(
    smoother: Smoother, solve: Callable[[np.ndarray], Array], smoothing: np.ndarray, rise: float
) -> np.ndarray:
    """The multiple of `smoothing` that raises the sum of squares by `rise`, or the greatest."""

    @cache
    def excess(decades: float) -> float:
        found = smoother.estimates.rise(solve(smoothing * 10**decades))
        return math.log(max(found, 1e-300) / rise)

    low = math.log10(smoother.limits[0] / smoothing.max()) - 8
    high = math.log10(smoother.limits[1] / smoothing[smoothing > 0].min())
    if excess(high) <= 0 or excess(low) >= 0:
        return smoothing * 10 ** (high if excess(high) <= 0 else low)
    return smoothing * 10 ** brentq(excess, low, high, xtol=1e-4)
