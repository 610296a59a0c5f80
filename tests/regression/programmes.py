"""The exact losses by brute force, and their minima by linear programming."""

import numpy as np
from scipy.optimize import linprog


def check_loss(residual, q):
    return np.sum(residual * (q - (residual < 0)))


def pair_terms(y, x, event=None, weights=None):
    """The responses, designs and weights of Σ weight · max(r, 0), a row for each ordered pair."""
    event = np.ones(len(y), bool) if event is None else event
    i, j = np.nonzero(event[:, None] & ~np.eye(len(y), dtype=bool))
    return y[j] - y[i], x[j] - x[i], np.ones(i.size) if weights is None else weights[i, j]


def least(y, x, low, high):
    """The minimum of Σ max(low r, high r), from the dual programme."""
    bounds = np.column_stack(np.broadcast_arrays(low, high, y)[:2])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds, options=tight)
    assert found.status == 0
    return -found.fun


def quantile_excess(y, x, coef, q):
    """How far above the minimum the loss at `coef` is, relative to it."""
    design = np.column_stack([np.ones(len(y)), x])
    best = least(y, design, q - 1, q)
    return (check_loss(y - design @ coef, q) - best) / max(best, 1e-3)


def pair_excess(y, x, slopes, event=None, weights=None):
    y, x, weights = pair_terms(y, x, event, weights)
    best = least(y, x, 0, weights)
    return (weights @ np.maximum(y - x @ slopes, 0) - best) / max(best, 1e-3)
