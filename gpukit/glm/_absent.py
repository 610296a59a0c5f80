"""What can still be tested in genes that are absent from a whole group.

The likelihood of such a gene rises for ever as the means of those samples fall to 0. In the limit
they say nothing of the others, so the gene is fitted without them, and without the terms that
only they identify.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import to_float, to_host, unmask, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit.glm._family import Family
from gpukit.glm._problem import Problem
from gpukit.glm._solver import Solver
from gpukit.regression._basis import orthogonal_basis

POISSON = Solver(Family.checked("poisson", None, None, None), 1e-9, 300)
# With 1 for each count above 0 and the first of these for each 0, means that would vanish end
# far under the second.
_NEARLY_ZERO, _VANISHED = 1e-8, 1e-5
# A gene left with far fewer degrees of freedom than the others would set the critical value of all.
_ENOUGH_SPARE = 3


class Remainder(NamedTuple):
    """Genes that lack the same samples, and the model of the rest."""

    genes: np.ndarray
    counts: np.ndarray
    offset: np.ndarray
    basis: np.ndarray  # NaN in the samples that are left out
    columns: np.ndarray  # of the contrasts that it identifies
    contrasts: np.ndarray  # those, on the basis


def gene_problem(y: Array, offset: Array, basis: Array) -> Problem:
    """A block of genes, without the samples whose row of `basis` is NaN."""
    xp = array_namespace(y)
    y, offset = to_float(y, widest_float(y)), to_float(offset, widest_float(y))
    y = xp.where(xp.isfinite(y) & xp.isfinite(offset) & xp.isfinite(basis[:, 0]), y, xp.nan)
    basis = xp.where(xp.isfinite(basis), basis, 0.0)
    unused = y[:, :0, None][:, :, :0]
    return Problem(y, basis, basis[:0, :], offset, xp.ones_like(basis[:, 0]), unused)


def remainders(
    fit: Callable[..., tuple[Arrays, str]],
    counts: Array,
    offset: Array,
    design: np.ndarray,
    contrasts: np.ndarray,
    status: Array,
) -> Iterator[Remainder]:
    """Those of the INFINITE genes that have one. `fit(work, y, offset, basis)` maps over genes."""
    infinite = to_host(status).ravel() == Status.INFINITE
    if not infinite.any():
        return
    length, complete = len(design), np.isfinite(design).all(axis=1)
    counts, offset = (
        np.broadcast_to(unmask(to_host(v)), (*status.shape, length)).reshape(-1, length)
        for v in (counts, offset)
    )
    genes = np.flatnonzero(infinite & (counts > 0).any(axis=1))
    if not genes.size:
        return
    basis = _model_of(design, complete, contrasts)[0]
    kept = fit(_samples_left, counts[genes], offset[genes], basis)[0]["kept"]
    patterns, which = np.unique(kept & complete, axis=0, return_inverse=True)
    least = max(1, min(_ENOUGH_SPARE, complete.sum() - design.shape[1] - 1))
    for k, rows in enumerate(patterns):
        own = genes[which.ravel() == k]
        rest = Remainder(own, counts[own], offset[own], *_model_of(design, rows, contrasts))
        if rest.columns.size and rows.sum() - rest.basis.shape[1] >= least:
            yield rest


def _samples_left(engine: Engine, y: Array, offset: Array, basis: Array) -> Arrays:
    """Which means stay above 0. That depends only on where the zeros are."""
    xp = array_namespace(y)
    y = gene_problem(y, offset, basis).y
    pattern = xp.where(y == 0, _NEARLY_ZERO, xp.sign(y))
    problem = gene_problem(pattern, xp.zeros_like(basis[:, 0]), basis)
    return {"kept": xp.exp(problem.predictor(POISSON.solve(engine, problem)["coef"])) > _VANISHED}


def _model_of(
    design: np.ndarray, rows: np.ndarray, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last three fields of a Remainder."""
    with np.errstate(all="ignore"):
        basis, transform = orthogonal_basis(design, rows)
    kept = basis.any(axis=0)
    basis, on_basis = basis[:, kept], contrasts @ transform[:, kept]
    # A contrast is identified if it is a combination of the rows that are left.
    back = basis[rows].T @ design[rows] / len(design)
    size = np.outer(np.linalg.norm(on_basis, axis=1), np.linalg.norm(back, axis=0))
    columns = np.flatnonzero((np.abs(on_basis @ back - contrasts) <= 1e-9 * size).all(axis=1))
    return np.where(rows[:, None], basis, np.nan), columns, on_basis[columns]
