"""How a bootstrap makes new data: by reweighting units of observations, or drawing responses."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant, indices
from cpu_fallback.draws import Draw, draws, variance_shortfall
from gpukit._arrays import float_width, to_float, widest_float
from gpukit._checks import one_of, whole_number
from gpukit._fit import Fit
from gpukit._model import Model
from gpukit.resampling._refits import Block, estimator_of

SCHEMES = ("pairs", "residual", "multiplier", "cluster", "block", "parametric")
_STREAM = 4
_MOST_JACKKNIFE_FOLDS = 500


def units_of(model: Model, groups: Any) -> np.ndarray:
    """Each observation's unit: its group, or else itself."""
    if groups is None:
        return np.arange(model.series.length)
    codes, names = model.groups(groups)
    if names.size < 2:
        raise ValueError(f"groups must name at least 2 groups; got {names.size}")
    return np.where(codes < 0, names.size + np.cumsum(codes < 0) - 1, codes)


@dataclass(frozen=True, eq=False)
class Scheme:
    """The draws depend on the replicate alone, so a batch keeps the dependence of its series."""

    name: str
    kind: Draw
    unit: np.ndarray  # of each observation
    run: int  # units drawn together
    seed: int

    @classmethod
    def checked(
        cls, fit: Fit, name: str, groups: Any, block_length: int | None, seed: int
    ) -> "Scheme":
        estimator, model, run = estimator_of(fit), fit._model, 1
        one_of("scheme", name, SCHEMES)
        if name == "cluster" and groups is None:
            raise ValueError("scheme='cluster' needs groups")
        if groups is not None and name not in ("cluster", "multiplier"):
            raise ValueError(f"groups needs scheme='cluster' or 'multiplier'; got {name!r}")
        if block_length is not None and name != "block":
            raise ValueError(f"block_length needs scheme='block'; got {name!r}")
        if name == "residual" and not estimator.additive_errors:
            raise ValueError(
                f"this fit has no residuals to swap ({fit.method}); use scheme='pairs'"
            )
        unit = units_of(model, groups)
        if name == "block":
            run = round(unit.size ** (1 / 3)) if block_length is None else block_length
            run = whole_number("block_length", run, minimum=1, maximum=max(1, unit.size // 2))
            time = model.observed.coordinate
            if time is not None and time.dtype.kind in "fiuMm":
                unit = np.argsort(np.argsort(time, kind="stable"))
        kind = Draw.UNIFORM if name in ("residual", "parametric") else Draw.COUNTS
        if name == "multiplier":
            kind = Draw.EXPONENTIAL if estimator.takes_case_weights else Draw.POISSON
        return cls(name, kind, unit, run, whole_number("seed", seed))

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def length(self) -> int:
        """Room for a replicate's rows: six standard deviations above their mean number."""
        sizes = np.bincount(self.unit)
        varying = sizes if self.kind is Draw.POISSON else sizes - sizes.mean()
        return self.unit.size + math.ceil(6 * math.sqrt(np.sum(varying**2)))

    @property
    def error_factor(self) -> float:
        if self.kind is Draw.UNIFORM:
            return 1.0
        return variance_shortfall(self.kind, max(2, self.units / self.run)) ** -0.5

    @property
    def jackknife_folds(self) -> np.ndarray | None:
        if self.kind is Draw.UNIFORM:
            return None
        return self.unit // self.run % _MOST_JACKKNIFE_FOLDS

    def refit(self, block: Block, numbers: Array) -> Array:
        """The coefficients of the replicates with these numbers."""
        xp, versions = array_namespace(numbers), numbers.shape[0]
        if self.kind is Draw.UNIFORM:
            uniform = self._draws(block, numbers, widest_float(block.y))
            y = self._new_responses(block, block.for_each_series(uniform), versions)
            return replace(block.repeated(versions), y=to_float(y, float_width(block.y))).refit()
        weights = self._draws(block, numbers, float_width(block.y))
        weights = xp.take(weights, constant(self.unit, numbers), axis=1)
        if block.estimator.takes_case_weights:
            return block.repeated(versions).refit(block.for_each_series(weights))
        return block.with_rows(_repeat_rows(xp.astype(weights, xp.int64), self.length)).refit()

    def _draws(self, block: Block, numbers: Array, width: str) -> Array:
        like = to_float(numbers[:1], width)
        options = {"size": self.units, "run": self.run, "seed": self.seed, "stream": _STREAM}
        return block.engine.run(draws, numbers, like, kind=self.kind, **options)

    def _new_responses(self, block: Block, uniform: Array, versions: int) -> Array:
        xp, estimator, copies = array_namespace(uniform), block.estimator, block.repeated(versions)
        mean = copies.predictions(copies.coef)
        if self.name == "parametric":
            y = estimator.simulate(mean, copies.scale[:, None], uniform, *copies.columns)
            return xp.where(xp.isnan(copies.y), xp.nan, y)

        residual = (block.y - block.predictions(block.coef)) / estimator.spread(*block.columns)
        present = xp.isfinite(residual)
        count = xp.sum(xp.astype(present, uniform.dtype), axis=1, keepdims=True)
        order = xp.argsort(xp.astype(~present, xp.uint8), axis=1)
        # Residuals are smaller than errors, by what the fit took up.
        pool = xp.take_along_axis(residual, order, axis=1) / xp.sqrt(
            1 - block.coef.shape[1] / count
        )
        pool = replace(block, y=pool, scale=count[:, 0]).repeated(versions)
        drawn = xp.take_along_axis(
            pool.y, xp.astype(uniform * pool.scale[:, None], xp.int64), axis=1
        )
        return xp.where(
            xp.isnan(copies.y), xp.nan, mean + drawn * estimator.spread(*copies.columns)
        )


def _repeat_rows(counts: Array, length: int) -> Array:
    """(versions, length): each row's index as often as it is counted, and then n."""
    xp, (versions, size) = array_namespace(counts), counts.shape
    version = indices(versions, counts)[:, None]
    ends = xp.cumulative_sum(counts, axis=1)
    ends = xp.where(ends < length, ends, xp.zeros_like(ends) + length) + version * length
    slots = indices(versions * length, counts)
    found = xp.searchsorted(xp.reshape(ends, (-1,)), slots, side="right")
    return xp.reshape(found, (versions, length)) - version * size
