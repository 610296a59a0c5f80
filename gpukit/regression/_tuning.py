"""Choosing the tuning constant of each series by the efficiency factor τ = (E ψ')² / E ψ²."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant
from cpu_fallback.loss import Loss
from gpukit._checks import between
from gpukit._fit import Fit
from gpukit._result import output
from gpukit.regression._errors import count_of, score_and_slope, weighted_mean

M_GRIDS = {
    Loss.HUBER: (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.2, 1.345, 1.6, 2.0, 2.5, 3.0),
    Loss.BISQUARE: (2.5, 3.0, 3.5, 4.0, 4.685, 5.5, 6.5, 8.0, 10.0),
}
S_GRID = tuple(round(1.548 + step / 10, 3) for step in range(45))
WINDOW = 2.5  # of ψ', as for `sandwich`
_BANDWIDTH = 0.8  # along c


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TunedFit(Fit):
    """A `Fit` whose tuning constant was chosen from the data.

    Attributes
    ----------
    c : (...)
        The constant chosen for each series.
    tau : (..., len(grid))
        The efficiency factor at each constant of `grid`, as a share of its largest value.
    grid : tuple of float
    """

    c: Array = output("tuning constant")
    tau: Array = output("efficiency factor, relative to the best", "grid")
    grid: tuple[float, ...]

    def plot_efficiency(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: τ against c for the series at `index`, or a batch's choices."""
        from gpukit._plots.tuning import efficiency_figure

        return efficiency_figure(self, index)


def constant_or_auto(c: Any) -> float | None:
    """None stands for "auto"."""
    if isinstance(c, str):
        if c != "auto":
            raise ValueError(f"c must be a number or 'auto'; got {c!r}")
        return None
    return between("c", c, 0)


def smoothed_efficiency(loss: Loss, residual: Array, used: Array, terms: int) -> Array:
    """τ (series, grid) from a first fit's residuals, in scales."""
    xp = array_namespace(residual)
    window, logs = WINDOW * xp.sqrt(terms / count_of(used)), []
    for c in M_GRIDS[loss]:
        score, slope = score_and_slope(loss, residual, xp.full_like(window, c), window)
        # Small c may see no residual at all; half of one keeps the logarithm finite.
        slope = xp.maximum(weighted_mean(slope, used), 0.5 / count_of(used))
        logs.append(xp.log(slope**2 / weighted_mean(score**2, used)))
    return xp.exp(xp.stack(logs, axis=1) @ constant(_smoother(loss), residual))


def best_of(tau: Array, grid: tuple[float, ...]) -> tuple[Array, Array]:
    """The constant with the largest τ, and τ as a share of that; NaN where there is none."""
    xp = array_namespace(tau)
    known = xp.where(xp.isfinite(tau), tau, 0.0)
    top = xp.max(known, axis=1)
    c = xp.take(constant(grid, tau), xp.argmax(known, axis=1))
    return xp.where(top > 0, c, xp.nan), tau / xp.where(top > 0, top, xp.nan)[:, None]


@cache
def _smoother(loss: Loss) -> np.ndarray:
    """Local linear smoothing along the grid: the raw maximum of τ would chase its noise."""
    grid, columns = np.array(M_GRIDS[loss]), []
    for c in grid:
        root = np.sqrt(np.exp(-(((grid - c) / _BANDWIDTH) ** 2) / 2) * np.gradient(grid))
        columns.append(np.linalg.pinv(np.column_stack([root, root * (grid - c)]))[0] * root)
    return np.column_stack(columns)
