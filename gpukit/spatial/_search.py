"""A search for the minimum of many smooth functions of a few variables, all at once."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

_MAX_STEPS = 400


def minimise(
    cost: Callable[[np.ndarray], np.ndarray],
    grids: Sequence[np.ndarray],
    tol: float,
    starts: np.ndarray | None = None,
) -> np.ndarray:
    """The best point (problems, variables) within the bounds of evenly spaced `grids`.

    `cost` maps candidates (problems or 1, candidates, variables) to (problems, candidates). The
    best of `starts`, by default the grids' points, begins a pattern search. It ends at `tol` times
    their spacing.
    """
    low, high, spacing = np.array([(g[0], g[-1], g[1] - g[0]) for g in grids]).T
    starts = np.array([list(product(*grids))]) if starts is None else starts
    best = np.take_along_axis(starts, _least(cost(starts))[:, None, None], axis=1)[:, 0]
    moves = np.array(list(product((0, -1, 1), repeat=len(grids)))) * spacing
    step = np.full(len(best), 0.5)
    for _ in range(_MAX_STEPS):
        if not step.any():
            break
        candidates = np.clip(best[:, None] + step[:, None, None] * moves, low, high)
        chosen = _least(cost(candidates))
        best = candidates[np.arange(len(best)), chosen]
        step = np.where(chosen > 0, step, np.where(step > tol, step / 2, 0))
    return best


def _least(costs: np.ndarray) -> np.ndarray:
    """The first of the least in each row. A gain that may be rounding does not count."""
    costs = np.where(np.isnan(costs), np.inf, costs)
    return np.argmax(costs <= costs.min(axis=1, keepdims=True) * (1 + 1e-13), axis=1)
