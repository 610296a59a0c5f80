"""The global search of fast-S and fast-LTS: many starts, a few steps each, the best in full."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, constant, indices
from cpu_fallback.breakdown import Criterion, Refined, elemental_fits, refine
from cpu_fallback.irls import gram, min_pivot
from cpu_fallback.philox import uniform
from cpu_fallback.status import Status
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays, Engine

_STREAM = 3
_FIRST_STEPS = {Criterion.SCALE: 1, Criterion.TRIMMED: 2}
_FIRST_TOLERANCE = 0.005  # enough to rank starts
_MIDDLE_STEPS, _SEMIFINALISTS, _FINALISTS = 8, 10, 2
# Starts are ranked on about this many observations of a long series.
_RANKING_LENGTH = 2000
_NEIGHBOURS, _HOP_STEPS, _HOPS = 24, 8, (1, 0.7, 0.5, 0.7, 0.5, 0.3)
MAX_STEPS = 2000


@dataclass(frozen=True)
class Search:
    starts: int
    seed: int

    @classmethod
    def checked(cls, starts: int, seed: int) -> "Search":
        starts = whole_number("starts", starts, minimum=1, maximum=10**6)
        return cls(starts, whole_number("seed", seed))

    def values(self, terms: int) -> int:
        return 2 * self.starts * (terms + 2) ** 2

    def best(
        self,
        engine: Engine,
        y: Array,
        basis: Array,
        target: Array,
        *,
        criterion: Criterion,
        c: float,
        tol: float,
    ) -> Refined:
        """The best solution of each series, with no axis of starts."""
        xp, (length, terms) = array_namespace(y), basis.shape[-2:]
        run: Callable[..., Refined] = engine.run
        improve = partial(run, refine, criterion=criterion, c=c, tol=tol)
        rows = constant(_rows(self.seed, self.starts, 4 * terms + 8, length), y, xp.int64)
        candidates = engine.run(elemental_fits, y, basis, rows)

        *sample, sample_target = _ranking_sample(y, basis, target, terms)
        first = {"max_iter": _FIRST_STEPS[criterion], "tol": _FIRST_TOLERANCE}
        ranked = _leaders(improve(*sample, candidates, sample_target, **first), _NEIGHBOURS)
        candidates = ranked.coef[:, : min(_SEMIFINALISTS, self.starts), :]
        if criterion is Criterion.TRIMMED and sample[0] is y:
            descend = partial(improve, y, basis, target=target, max_iter=_HOP_STEPS)
            candidates = _hop(ranked.coef, descend)
        found = improve(y, basis, candidates, target, max_iter=_MIDDLE_STEPS)
        candidates = _leaders(found, _FINALISTS).coef
        found = _leaders(improve(y, basis, candidates, target, max_iter=MAX_STEPS), 1)
        return Refined(*(values[:, 0, ...] for values in found))


def _hop(neighbours: Array, descend: Callable[..., Refined]) -> Array:
    """The best found by jumping about: a trimmed sum has many local minima close to its least.

    Jumps are differences between good starts, so they have the size and shape of the valley.
    """
    xp = array_namespace(neighbours)
    best = _leaders(descend(starts=neighbours), _FINALISTS).coef
    for shift, reach in enumerate(_HOPS, start=1):
        jumps = reach * (neighbours - xp.roll(neighbours, shift, axis=1))
        starts = xp.concat([best, best[:, :1, :] + jumps], axis=1)
        best = _leaders(descend(starts=starts), _FINALISTS).coef
    return best


def screen(y: Array, basis: Array) -> tuple[Array, Array, Array]:
    """`y` without the series that cannot be fitted, each one's count, and its status so far."""
    xp = array_namespace(y)
    used = xp.astype(xp.isfinite(y), y.dtype)
    count = xp.sum(used, axis=1)
    singular = xp.isnan(linalg.whitening(gram(basis, used), min_pivot(y))[:, -1, -1])
    status = xp.where(singular, int(Status.SINGULAR), xp.zeros_like(count, dtype=xp.uint8))
    # Fits through a fill value such as −3.4e38 would overflow; a smaller one is as much an outlier.
    largest = float(xp.finfo(y.dtype).max) ** 0.65
    huge = (used > 0) & (xp.abs(y) > largest)
    few = xp.sum(xp.astype(huge, y.dtype), axis=1) < count / 2
    y = xp.where(huge & few[:, None], xp.sign(y) * largest, y)
    status = xp.where(count > basis.shape[-1], status, int(Status.TOO_FEW))
    return xp.where((status == int(Status.OK))[:, None], y, xp.nan), count, status


def final_status(status: Array, found: Refined) -> Array:
    xp = array_namespace(status)
    ended = xp.where(found.iterations >= MAX_STEPS, int(Status.NOT_CONVERGED), status)
    ended = xp.where(found.objective == 0, int(Status.EXACT_FIT), ended)
    ended = xp.where(xp.isfinite(found.objective), ended, int(Status.SINGULAR))
    return xp.where(status == int(Status.OK), ended, status)


def package(
    found: Refined, cov: Array, scale: Array, df: Array, count: Array, status: Array
) -> Arrays:
    """The arrays of a fit, with NaN for what its status does not support."""
    xp = array_namespace(status)
    identified = status < int(Status.TOO_FEW)
    return {
        "coef": xp.where(identified[:, None], found.coef, xp.nan),
        "cov": xp.where((status == int(Status.OK))[:, None, None], cov, xp.nan),
        "scale": xp.where(
            status == int(Status.EXACT_FIT), 0.0, xp.where(identified, scale, xp.nan)
        ),
        "df": df,
        "count": xp.astype(count, xp.int64),
        "iterations": found.iterations,
        "status": status,
    }


@lru_cache(maxsize=4)
def _rows(seed: int, starts: int, draws: int, length: int) -> np.ndarray:
    """The same rows for every series, so that a fit does not depend on its place in a batch."""
    keys = {"replicate": np.arange(starts)[:, None], "draw": np.arange(draws)}
    return (uniform(seed, stream=_STREAM, series=np.zeros(1, int), **keys) * length).astype(
        np.int64
    )


def _ranking_sample(
    y: Array, basis: Array, target: Array, terms: int
) -> tuple[Array, Array, Array]:
    """Of a long series, a sample of the observations present, with the target in proportion."""
    xp, size = array_namespace(y), max(_RANKING_LENGTH, 20 * terms)
    if y.shape[1] <= 2 * size:
        return y, basis, target
    present = xp.isfinite(y)
    count = xp.sum(xp.astype(present, xp.int64), axis=1, keepdims=True)
    # One from each of `size` equal runs, at a place that no period in the data can match.
    slot = indices(size, y)
    place = (slot * count + slot * slot * 7919 % xp.where(count > 0, count, count + 1)) // size
    order = xp.argsort(xp.astype(~present, xp.uint8))
    rows = xp.take_along_axis(order, xp.where(count > size, place, slot), axis=1)
    basis = xp.broadcast_to(basis, (*y.shape, terms))
    columns = [xp.take_along_axis(basis[..., j], rows, axis=1) for j in range(terms)]
    share = size / xp.astype(count[:, 0], y.dtype)
    target = xp.where(share < 1, xp.ceil(target * share), target)
    return xp.take_along_axis(y, rows, axis=1), xp.stack(columns, axis=2), target


def _leaders(found: Refined, count: int) -> Refined:
    xp = array_namespace(found.coef)
    best = xp.argsort(found.objective)[:, : min(count, found.objective.shape[1])]
    spread = xp.broadcast_to(best[..., None], (*best.shape, found.coef.shape[2]))
    return Refined(
        xp.take_along_axis(found.coef, spread, axis=1),
        *(xp.take_along_axis(values, best, axis=1) for values in found[1:]),
    )
