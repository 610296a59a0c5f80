"""What every linear estimator shares: blocks, missing rows, the basis, and gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal
from gpukit._arrays import float_width, is_float, needs_gradient, to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._model import Model
from gpukit._series import map_series
from gpukit.regression._basis import orthogonal_basis, to_design_units
from gpukit.regression._gradient import Problem, attach_gradients

_TOLERANCE = {"float64": 1e-9, "float32": 1e-5}
# float32 sums and counts lose their last digits past this many observations.
_LONGEST_IN_FLOAT32 = 2**20


@dataclass(frozen=True, kw_only=True)
class LinearEstimator:
    derive: Callable[[Arrays], Arrays] | None = None  # further results, made block by block

    @property
    def method(self) -> str:
        raise NotImplementedError

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        """The arrays of a `Fit` but `se`, for rows of `y` (NaN where missing) on the basis.

        `columns` are those given to `fit`: (n,) or a row for each series, and NaN where missing.
        Arrays whose names start with an underscore are kept only for `smooth`.
        """
        raise NotImplementedError

    def smooth(self, problem: Problem) -> Arrays:
        """The change in coef, and scale and cov, as differentiable functions of the problem."""
        raise NotImplementedError

    def search_values(self, terms: int) -> int:
        """How many values a series needs besides copies of its data."""
        return 0

    def fit(
        self, model: Model, *columns: Array, engine: str | None, memory: int | str | None
    ) -> dict[str, Any]:
        """The fields of a `Fit`. `columns` come from `Model.column`."""
        y, design = model.series.values, model.observed.matrix
        length, terms = design.shape[-2:]
        per_observation = 14 + (terms if design.ndim == 2 else 7 * terms)
        tracked = needs_gradient(y, design)
        values, name = map_series(
            partial(self._solve_block, float_width(y), y.ndim == 1, tracked),
            y,
            [(design, 2), *((column, 1) for column in columns)],
            row_bytes=8 * (length * per_observation + 8 * terms**2 + self.search_values(terms)),
            engine=engine,
            memory=memory,
        )
        if tracked:
            values = _public(values | attach_gradients(self.smooth, values, y, design))
        return values | {"engine": name, "method": self.method, "_model": model}

    def _solve_block(
        self,
        width: str,
        alone: bool,
        tracked: bool,
        engine: Engine,
        y: Array,
        design: Array,
        *columns: Array,
    ) -> Arrays:
        xp = array_namespace(y)
        working = width if y.shape[1] <= _LONGEST_IN_FLOAT32 else widest_float(y)
        y = to_float(y, working)
        columns = tuple(to_float(column, working) for column in columns)
        for column in columns:
            y = xp.where(xp.isfinite(column), y, xp.nan)
        if alone and design.ndim == 2:
            design = design[None, ...]  # so that rows without a response do not shape the basis
        rows = xp.all(xp.isfinite(to_float(design, widest_float(y))), axis=-1)
        if design.ndim == 3:
            rows = rows & xp.isfinite(y)
        basis, transform = orthogonal_basis(design, rows)
        fit = self.solve(
            engine,
            to_float(xp.where(rows, y, xp.nan), working),
            to_float(basis, working),
            _TOLERANCE[width],
            *columns,
        )
        fit["coef"], fit["cov"] = to_design_units(transform, fit["coef"], fit["cov"])
        fit["se"] = xp.sqrt(diagonal(fit["cov"]))
        fit = {name: to_float(v, width) if is_float(v) else v for name, v in fit.items()}
        fit = fit if tracked else _public(fit)
        return fit | (self.derive(fit) if self.derive else {})


def _public(arrays: Arrays) -> Arrays:
    return {name: values for name, values in arrays.items() if not name.startswith("_")}


def in_units_of_y(cov: Array, scale: Array) -> Array:
    """A covariance in units of the squared scale, which float32 might not hold once multiplied."""
    wide = widest_float(cov)
    return to_float(cov, wide) * to_float(scale, wide)[:, None, None] ** 2


def degrees_of_freedom(spare: Array, share: float, cost: float) -> Array:
    """Robust errors vary more than least squares ones, so t needs fewer degrees than n − p.

    Each estimator's constants match the tails of coef / se in simulated samples.
    """
    xp = array_namespace(spare)
    df = share * spare**2 / (spare + cost)
    return xp.where(spare > 0, xp.where(df > 1, df, 1.0), xp.nan)
