"""The thin-plate penalty on a grid, as second differences, solved by conjugate gradients.

No matrix is stored. Fields are (p, y, x).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg
from array_api_compat import array_namespace
from scipy import ndimage

from cpu_fallback.arrays import Array, constant, indices, transpose
from cpu_fallback.linalg import whitening
from cpu_fallback.philox import random_words
from gpukit._arrays import move, to_host
from gpukit.timeseries._smoothing import Estimates, quadratic

# The terms (down, across, factor) of each difference. The mixed one counts twice.
_ROOT2 = math.sqrt(2)
_STENCILS = (
    ((0, 0, 1.0), (0, 1, -2.0), (0, 2, 1.0)),
    ((0, 0, 1.0), (1, 0, -2.0), (2, 0, 1.0)),
    ((0, 0, _ROOT2), (0, 1, -_ROOT2), (1, 0, -_ROOT2), (1, 1, _ROOT2)),
)
_BRIDGE = 2  # the penalty reaches this far into a gap; across wider ones the solver would crawl
_FINE, _ROUGH, _COARSE = 1e-5, 1e-3, 1e-2  # tolerances, in standard errors of one pixel
_MAX_STEPS = 1000
_LONGEST_REACH = 48  # pixels
_TRIAL_SIDE = 192
_FOLDS = 5
_DRAWS, _STREAM = 32, 80  # one for each bit of a random word
_FEWEST = 10


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, int]
    seed: int

    def smoother(self, estimates: Estimates) -> "SparseSmoother | None":
        usable = to_host(estimates.usable).reshape(self.shape)
        return SparseSmoother(estimates, usable, self.seed) if usable.sum() >= _FEWEST else None


class SparseSmoother:
    def __init__(self, estimates: Estimates, usable: np.ndarray, seed: int) -> None:
        self.estimates, self.converged, self._usable, self._seed = estimates, True, usable, seed
        xp = self._xp = array_namespace(estimates.coef)
        like, unit = estimates.coef, estimates.typical_weight
        reach = min(max(usable.shape), _LONGEST_REACH)
        self.limits = (0.01 * unit / 64, 100 * unit * (reach / 4.73) ** 4)

        inside = ndimage.maximum_filter(usable, 2 * _BRIDGE + 1)
        self._inside = constant(inside, like)
        self._counted = [
            constant(np.all([inside[_part(stencil, term)] for term in stencil], axis=0), like)
            for stencil in _STENCILS
        ]
        self._weight = self._as_maps(estimates.weight)
        self._mean_weight = to_host(xp.sum(estimates.weight, axis=0)) / inside.sum()
        self._cosines = [constant(_cosine_basis(size), like) for size in usable.shape]
        down, across = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in usable.shape)
        self._stiffness = constant((down[:, None] + across) ** 2, like)
        self._target = _times(self._weight, self._as_maps(like))
        total = to_host(xp.sum(self._target, axis=(1, 2))) / inside.sum()
        level = constant(np.linalg.solve(self._mean_weight, total), like)
        self._last = level[:, None, None] * self._inside

    def solve(self, smoothing: np.ndarray, tol: float = _FINE) -> Array:
        if not smoothing.any():
            return self.estimates.coef
        self._last, self.converged = self._iterate(smoothing, self._target, self._last, tol)
        return self._by_pixel(self._last)

    def errors(self, smoothing: np.ndarray) -> Array:
        """Those of the dense form, from the solutions for random signs in place of the data."""
        xp, found = self._xp, self.estimates
        if not smoothing.any():
            return xp.sqrt(xp.linalg.diagonal(found.cov))
        noise = found.weight @ found.cov @ found.weight
        root = xp.where(found.usable[:, None, None], noise @ transpose(whitening(noise)), 0.0)
        root, scales = self._as_maps(root), constant(np.sqrt(smoothing), root)[:, None, None]
        draw = xp.reshape(indices(math.prod(self._target.shape), root), self._target.shape)
        zero = indices(1, root)
        words = random_words(self._seed, stream=_STREAM, series=zero, replicate=zero, draw=draw)
        total = xp.zeros_like(self._target)
        for bit in range(_DRAWS):
            own, *others = (xp.astype((word >> bit) & 1, root.dtype) * 2 - 1 for word in words)
            push = _times(root, own)
            for stencil, counted, signs in zip(_STENCILS, self._counted, others, strict=True):
                _spread(push, stencil, scales * counted * signs[_part(stencil, stencil[0])])
            total += self._iterate(smoothing, push, xp.zeros_like(push), _COARSE)[0] ** 2
        return self._by_pixel(xp.sqrt(total / _DRAWS))

    def scorer(self) -> Callable[[np.ndarray], float]:
        """Predicts every fifth pixel from the rest, in the fullest window of a large image."""
        xp, found, window = self._xp, self.estimates, _fullest_window(self._usable)
        usable, numbers = self._usable[window], np.arange(self._usable.size)
        pixels = move(numbers.reshape(self._usable.shape)[window].ravel(), found.coef)
        coef, weight = (xp.take(values, pixels, axis=0) for values in (found.coef, found.weight))
        row, column = np.indices(usable.shape)
        fold = (row + 2 * column) % _FOLDS  # so that no two held-out pixels touch
        held = fold == 0
        if not 0.1 < held[usable].mean() < 0.4:  # the gaps have a pattern of their own
            held = np.cumsum(usable).reshape(usable.shape) % _FOLDS == 0
        left = move((usable & ~held).ravel(), coef)
        kept = weight * xp.astype(left, coef.dtype)[:, None, None]
        trial = SparseSmoother(replace(found, coef=coef, weight=kept, usable=left), usable, 0)
        return lambda smoothing: quadratic(weight - kept, trial.solve(smoothing, _ROUGH) - coef)

    def _iterate(
        self, smoothing: np.ndarray, target: Array, field: Array, tol: float
    ) -> tuple[Array, bool]:
        xp, scales = self._xp, constant(smoothing, field)[:, None, None]
        guess = self._preconditioner(smoothing)

        def system(values: Array) -> Array:
            result = _times(self._weight, values)
            for stencil, counted in zip(_STENCILS, self._counted, strict=True):
                bend = sum(term[2] * values[_part(stencil, term)] for term in stencil)
                _spread(result, stencil, bend * counted * scales)
            return result

        residual = target - system(field)
        direction, before = xp.zeros_like(field), 1.0
        # Heavy smoothing leaves few free coefficients, and each of those must be right.
        goal = tol**2 * self._freedom(smoothing)
        for _ in range(_MAX_STEPS):
            step = guess(residual)
            energy = float(xp.sum(residual * step))
            if energy <= goal:
                return field, True
            direction = step + (energy / before) * direction
            image, before = system(direction), energy
            length = energy / xp.sum(direction * image)
            field, residual = field + length * direction, residual - length * image
        return field, False

    def _freedom(self, smoothing: np.ndarray) -> float:
        ratio = float(np.max(smoothing / np.diag(self._mean_weight)))
        return float(self._xp.mean(1 / (1 + ratio * self._stiffness))) * int(self._usable.sum())

    def _preconditioner(self, smoothing: np.ndarray) -> Callable[[Array], Array]:
        """The inverse if all pixels weighed the same and edges were mirrors: cosines give it."""
        xp, (down, across) = self._xp, self._cosines
        ratios, mixing = scipy.linalg.eigh(np.diag(smoothing), self._mean_weight)
        gain = 1 / (1 + constant(np.maximum(ratios, 0), down)[:, None, None] * self._stiffness)
        mixing = constant(mixing, down)

        def mix(matrix: Array, maps: Array) -> Array:
            return xp.reshape(matrix @ xp.reshape(maps, (maps.shape[0], -1)), maps.shape)

        def guess(residual: Array) -> Array:
            spectrum = gain * (down @ mix(mixing.T, residual) @ across.T)
            return mix(mixing, down.T @ spectrum @ across) * self._inside

        return guess

    def _as_maps(self, values: Array) -> Array:
        """(pixels, ...) as contiguous (..., y, x)."""
        xp = self._xp
        flat = xp.reshape(xp.permute_dims(values, (*range(1, values.ndim), 0)), (-1,))
        return xp.reshape(flat, (*values.shape[1:], *self._usable.shape))

    def _by_pixel(self, maps: Array) -> Array:
        return self._xp.reshape(maps, (maps.shape[0], -1)).T


Term = tuple[int, int, float]


def _part(stencil: tuple[Term, ...], term: Term) -> tuple[Any, slice, slice]:
    """Where one term of a difference lies, for every place where the whole of it fits."""
    height, width, _ = stencil[-1]
    return ..., slice(term[0], term[0] - height or None), slice(term[1], term[1] - width or None)


def _spread(onto: Array, stencil: tuple[Term, ...], differences: Array) -> None:
    """Add the transpose of a difference."""
    for term in stencil:
        onto[_part(stencil, term)] += term[2] * differences


def _times(matrices: Array, maps: Array) -> Array:
    return sum(matrices[:, k, ...] * maps[k, ...] for k in range(maps.shape[0]))


def _cosine_basis(size: int) -> np.ndarray:
    waves = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def _fullest_window(usable: np.ndarray) -> tuple[slice, slice]:
    starts = (
        [*range(0, size - _TRIAL_SIDE, _TRIAL_SIDE // 2), max(size - _TRIAL_SIDE, 0)]
        for size in usable.shape
    )
    windows = [np.s_[y : y + _TRIAL_SIDE, x : x + _TRIAL_SIDE] for y, x in product(*starts)]
    return max(windows, key=lambda window: int(usable[window].sum()))
