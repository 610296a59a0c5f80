"""The 103 hexagons of the multifocal electroretinogram, and a simulated recording."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpukit._arrays import as_array, to_float, to_host
from gpukit._checks import whole_number
from gpukit.datasets import _generator

_ROW_LENGTHS = (6, 9, 10, 11, 10, 11, 10, 11, 10, 9, 6)
_RINGS = 5
_WARM_UP = 200


@dataclass(frozen=True, eq=False)
class RetinaLayout:
    """The hexagons in reading order, so that number 52, at index 51, is the centre.

    Attributes
    ----------
    coords : (103, 2)
        Centres, with the fovea at the origin and neighbours one unit apart.
    ring : (103,)
        From 1, the centre and its six neighbours, to 5.
    """

    coords: np.ndarray
    ring: np.ndarray

    def ring_means(self, values: Any) -> np.ndarray:
        """The mean (5, ...) of the known `values` (103, ...) in each ring."""
        values = self._checked(values)
        members = (self.ring == np.arange(1, _RINGS + 1)[:, None]).astype(float)
        total = np.tensordot(members, np.nan_to_num(values), 1)
        count = np.tensordot(members, ~np.isnan(values), 1)
        return total / np.where(count > 0, count, np.nan)

    def plot(self, values: Any = None, *, label: str = "") -> Any:
        """A Figure of the hexagons coloured by `values` (103,); by default, rings and numbers."""
        from gpukit._plots import timeseries

        if values is not None and (values := self._checked(values)).ndim != 1:
            raise ValueError(f"values must be one number for each hexagon; got {values.shape}")
        return timeseries.retina_figure(self, values, label)

    def _checked(self, values: Any) -> np.ndarray:
        values = to_float(to_host(as_array(values, "values")), "float64")
        if values.shape[:1] != self.ring.shape:
            raise ValueError(f"values must have the shape (103, ...); got {values.shape}")
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class RetinaRecording:
    """Simulated `values` (103, times) on a `layout`, and the true `coef` (103, 3)."""

    values: np.ndarray
    coef: np.ndarray
    layout: RetinaLayout


def retina_layout() -> RetinaLayout:
    """The standard stimulus of 103 equal hexagons."""
    row = np.repeat(np.arange(5, -6, -1), _ROW_LENGTHS)
    across = np.concatenate([np.arange(length) - (length - 1) / 2 for length in _ROW_LENGTHS])
    steps = np.maximum(np.abs(row), np.abs(across) + np.abs(row) / 2)
    coords = np.column_stack([across, row * math.sqrt(3) / 2])
    return RetinaLayout(coords, np.clip(steps, 1, _RINGS).astype(int))


def simulate_retina(*, times: int = 122, seed: int = 0) -> RetinaRecording:
    """A simulated recording: an AR(3) process in each hexagon, with independent noise.

    Each rings like a damped wave. It is louder and slower towards the fovea, and dies sooner in
    one smooth patch, as in a lesion. It is a test bed, not a model of the eye.
    """
    times, layout = whole_number("times", times, minimum=1), retina_layout()
    central = np.exp(-np.sum(layout.coords**2, axis=1) / 18)
    lesion = np.exp(-np.sum((layout.coords - (2, 1.5)) ** 2, axis=1) / 8)
    damping, period = 0.85 - 0.3 * lesion, 7 + 5 * central
    swing, memory = 2 * damping * np.cos(2 * np.pi / period), -0.3 + 0.03 * layout.coords[:, 0]
    # The product of (1 − swing B + damping² B²) and (1 − memory B).
    coef = np.column_stack([swing + memory, -(damping**2) - swing * memory, damping**2 * memory])
    values = _generator(seed).normal(size=(len(coef), _WARM_UP + times)) * (1 + central[:, None])
    for t in range(3, values.shape[1]):
        values[:, t] += np.sum(coef[:, ::-1] * values[:, t - 3 : t], axis=1)
    return RetinaRecording(values[:, _WARM_UP:].copy(), coef, layout)
