"""Chances of moving between classes: as given, between uneven dates, and as estimated."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy import linalg, optimize

from cpu_fallback.chains import smooth_chains
from gpukit._arrays import as_array, device_of, to_host
from gpukit._checks import between, whole_number
from gpukit._engines import choose_engine
from gpukit.landcover._probability import (
    all_classes,
    as_stack,
    check_range,
    checked_error,
    checked_prior,
)
from gpukit.landcover._sample import is_known, sample_pixels, take_pixels

# Nothing is impossible, so that no evidence can leave a pixel without a class.
_LEAST_CHANCE = 1e-12
_MOST_ESTIMATED_CLASSES = 8


def checked_transition(transition: Any, classes: int) -> np.ndarray:
    if isinstance(transition, Real):
        leaving = between("transition", transition, 0, 1 - 1 / classes)
        return np.where(np.eye(classes), 1 - leaving, leaving / (classes - 1))
    matrix = to_host(as_array(transition, "transition")).astype(float)
    square = matrix.shape == (classes, classes)
    if not square or not (np.all(matrix >= 0) and np.allclose(matrix.sum(axis=1), 1, atol=1e-4)):
        raise ValueError(
            f"transition must be a number, or a {classes} x {classes} matrix of chances whose "
            f"rows sum to 1; got {matrix.tolist()}"
        )
    return matrix / matrix.sum(axis=1, keepdims=True)


def between_dates(matrix: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The matrix to the power of each gap between sorted times, after one gap of zero."""
    gaps = np.diff(times, prepend=times[0])
    whole = np.floor(gaps + 1e-9)
    steps = np.array([np.linalg.matrix_power(matrix, int(count)) for count in whole])
    if np.any(gaps - whole > 1e-9):
        steps = steps @ linalg.expm(np.maximum(gaps - whole, 0)[:, None, None] * _rates(matrix))
    return np.maximum(steps, _LEAST_CHANCE)


def _rates(matrix: np.ndarray) -> np.ndarray:
    """The logarithm of a transition matrix, with any negative rate of moving set to zero."""
    roots = np.linalg.eigvals(matrix)
    if np.any((roots.real < 1e-9) & (np.abs(roots.imag) < 1e-9)):
        raise ValueError(
            "transition moves pixels so often that it has no meaning for part of a unit of time; "
            f"give it for a shorter unit, or leave time out. Got {matrix.tolist()}"
        )
    return _with_diagonal(np.maximum(linalg.logm(matrix).real, 0))


def _with_diagonal(rates: np.ndarray) -> np.ndarray:
    return rates - np.diag(rates.sum(axis=1))


def estimate_transition(
    probability: Any,
    time: Any = None,
    *,
    prior: Any = None,
    error: float = 0.01,
    max_pixels: int = 5000,
    seed: int = 0,
    dim: Hashable | None = None,
    engine: str | None = None,
) -> np.ndarray:
    """Estimate the `transition` matrix of `smooth_classes`, which takes the same arguments.

    Maximises the likelihood of the chains, without the neighbour term, on a sample of at most
    `max_pixels` pixels. Entry (j, k) of the NumPy array is the chance that class j is class k a
    year later, or a unit of `time` later. Probabilities that are too sure of themselves, as are
    those of a hard map, need an `error` to match, or their flicker is taken for change.
    """
    stack = as_stack(probability, time, dim)
    classes, order = stack.classes, np.argsort(stack.times, kind="stable")
    if classes > _MOST_ESTIMATED_CLASSES:
        raise ValueError(
            f"transitions are estimated for at most {_MOST_ESTIMATED_CLASSES} classes; "
            f"got {classes}"
        )
    shares, error = checked_prior(prior, classes), checked_error(error)
    size, seed = whole_number("max_pixels", max_pixels, minimum=1), whole_number("seed", seed)
    xp, gaps = array_namespace(stack.values), np.diff(stack.times[order], prepend=stack.times.min())
    with device_of(stack.values):
        seen = xp.all(is_known(stack.values), axis=1)
        valid = to_host(xp.count_nonzero(seen, axis=0)) >= 2
    if not valid.any() or not gaps.any():
        raise ValueError("no pixel has probabilities on two different dates")
    sample = take_pixels(stack.values, sample_pixels(valid, size, seed))[order]
    check_range(sample, "probability")
    moves, span = ~np.eye(classes, dtype=bool), gaps.sum()

    def rates(roots: np.ndarray) -> np.ndarray:
        """The unknowns are square roots of moves per record: of one scale, and free to be 0."""
        matrix = np.zeros((classes, classes))
        matrix[moves] = roots**2 / span
        return _with_diagonal(matrix)

    with choose_engine(engine, sample) as chosen:
        values, start = chosen.put(np.ascontiguousarray(all_classes(sample))), chosen.put(shares)
        options: dict[str, Any] = {"neighbours": (), "strength": 0.0, "error": error}

        def cost(roots: np.ndarray) -> float:
            steps = np.maximum(linalg.expm(gaps[:, None, None] * rates(roots)), _LEAST_CHANCE)
            found = chosen.run(smooth_chains, values, values, chosen.put(steps), start, **options)
            return -float(to_host(found.log_evidence).mean())

        best = optimize.minimize(cost, np.full(moves.sum(), 0.5), method="BFGS", tol=1e-5)
    return np.maximum(linalg.expm(rates(best.x)), 0)
