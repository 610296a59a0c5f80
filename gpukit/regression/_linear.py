"""What every linear estimator shares: blocks, missing rows, the basis, and gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal
from gpukit._arrays import float_width, move, needs_gradient, to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width
from gpukit._estimator import Estimator
from gpukit._model import Model
from gpukit._series import map_series
from gpukit.regression._basis import orthogonal_basis, to_design_units
from gpukit.regression._gradient import Problem, attach_gradients
from gpukit.regression._remote import as_fitted, better_of, reject_remote

_TOLERANCE = {"float64": 1e-9, "float32": 1e-5}
# float32 sums and counts lose their last digits past this many observations.
_LONGEST_IN_FLOAT32 = 2**20


@dataclass(frozen=True, kw_only=True)
class LinearEstimator(Estimator):
    derive: Callable[[Arrays], Arrays] | None = None  # further results, made block by block
    weighted: bool = False  # the first column holds inverse variances, and `solve` never sees it

    @property
    def method(self) -> str:
        raise NotImplementedError

    @property
    def resists_leverage(self) -> bool:
        """If so, `solve` also returns the `_objective` that its search minimised."""
        return False

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        """The arrays of a `Fit` but `se`, for rows of `y` (NaN where missing) on the basis.

        `columns` are those given to `fit`: (n,) or a row for each series, and NaN where missing.
        Arrays whose names start with an underscore are kept only for `smooth`.
        """
        raise NotImplementedError

    def smooth(self, problem: Problem) -> Arrays:
        """The change in coef, and scale and cov, as differentiable functions of the problem.

        `problem.fit` also holds the columns, as "_column0" and so on.
        """
        raise NotImplementedError

    def search_values(self, terms: int) -> int:
        """How many values a series needs besides copies of its data."""
        return 0

    def coefficients(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Array:
        """`solve`, where nothing else is needed."""
        return self.solve(engine, y, basis, tolerance, *columns)["coef"]

    def fit(
        self,
        model: Model,
        *columns: Array,
        weights: Any = None,
        engine: str | None,
        memory: int | str | None,
    ) -> dict[str, Any]:
        """The fields of a `Fit`. `columns` come from `Model.column`."""
        if weights is not None:
            columns = (model.column(weights, "weights"), *columns)
            return replace(self, weighted=True).fit(model, *columns, engine=engine, memory=memory)
        y, design = model.series.values, model.observed.matrix
        tracked = needs_gradient(y, design, *columns)
        own_design = design.ndim > 2 or (self.weighted and columns[0].ndim > 1)
        values, name = map_series(
            partial(self._solve_block, float_width(y), y.ndim == 1, tracked),
            y,
            [(design, 2), *((column, 1) for column in columns)],
            row_bytes=self.row_bytes(*design.shape[-2:], own_design=own_design),
            engine=engine,
            memory=memory,
        )
        if tracked:
            if self.resists_leverage:
                on_device = (move(array, values["coef"]) for array in (y, design))
                y, design = as_fitted(values.pop("_rejected"), *on_device)
            values = _public(values | self._with_gradients(values, y, design, *columns))
        kept = {"_model": model, "_estimator": self, "_columns": columns}
        return values | kept | {"engine": name, "method": self.method}

    def refit(self, engine: Engine, y: Array, design: Array, *columns: Array) -> Array:
        width = float_width(y)
        if self.resists_leverage and reject_remote(y, design):
            return self._solve_block(width, False, False, engine, y, design, *columns)["coef"]
        y, basis, transform, columns = self._on_basis(width, False, y, design, *columns)
        coef = self.coefficients(engine, y, basis, _TOLERANCE[width], *columns)
        return to_float(apply_matrix(transform, to_float(coef, widest_float(coef))), width)

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        per_observation = 14 + (7 * terms if own_design else terms)
        return 8 * (length * per_observation + 8 * terms**2 + self.search_values(terms))

    def spread(self, *columns: Array) -> Array | float:
        return 1 / _root_weights(columns[0]) if self.weighted else 1.0

    def _solve_block(
        self, width: str, alone: bool, tracked: bool, engine: Engine, *arrays: Array
    ) -> Arrays:
        fit = self._solved(width, alone, engine, *arrays)
        if self.resists_leverage and (without := reject_remote(*arrays[:2])):
            other = self._solved(width, alone, engine, without.y, without.design, *arrays[2:])
            fit = better_of(fit, other, without.affected)
        elif self.resists_leverage:
            fit["_rejected"] = array_namespace(fit["status"]).zeros_like(fit["status"]) > 0
        fit = fit if tracked else _public(fit)
        return fit | (self.derive(fit) if self.derive else {})

    def _solved(self, width: str, alone: bool, engine: Engine, *arrays: Array) -> Arrays:
        y, basis, transform, columns = self._on_basis(width, alone, *arrays)
        fit = self.solve(engine, y, basis, _TOLERANCE[width], *columns)
        fit["coef"], fit["cov"] = to_design_units(transform, fit["coef"], fit["cov"])
        fit["se"] = array_namespace(y).sqrt(diagonal(fit["cov"]))
        return in_width(fit, width)

    def _on_basis(
        self, width: str, alone: bool, y: Array, design: Array, *columns: Array
    ) -> tuple[Array, Array, Array, tuple[Array, ...]]:
        """`y` with NaN for every kind of gap, the basis, its transform, and the columns."""
        xp = array_namespace(y)
        working = width if y.shape[1] <= _LONGEST_IN_FLOAT32 else widest_float(y)
        y, design, *rest = self._equally_precise(y, design, *columns)
        y, columns = to_float(y, working), tuple(to_float(column, working) for column in rest)
        for column in columns:
            y = xp.where(xp.isfinite(column), y, xp.nan)
        if alone and design.ndim == 2:
            design = design[None, ...]  # so that rows without a response do not shape the basis
        rows = xp.all(xp.isfinite(to_float(design, widest_float(y))), axis=-1)
        if design.ndim == 3:
            rows = rows & xp.isfinite(y)
        basis, transform = orthogonal_basis(design, rows)
        return xp.where(rows, y, xp.nan), to_float(basis, working), transform, columns

    def _equally_precise(self, y: Array, design: Array, *columns: Array) -> tuple[Array, ...]:
        """The data times the square root of their weights, and the other columns."""
        if not self.weighted:
            return y, design, *columns
        xp, root = array_namespace(y), _root_weights(columns[0])
        if bool(xp.any(to_float(columns[0], widest_float(y)) < 0)):
            raise ValueError("weights must not be negative")

        def scaled(values: Array, factor: Array) -> Array:
            # A gap enters no product, where its NaN would spoil the other factor's gradient.
            width, values = float_width(values), to_float(values, widest_float(y))
            known = xp.isfinite(values) & xp.isfinite(factor)
            product = xp.where(known, values, 0.0) * xp.where(known, factor, 0.0)
            return to_float(xp.where(known, product, xp.nan), width)

        return scaled(y, root), scaled(design, root[..., None]), *columns[1:]

    def _with_gradients(self, fit: Arrays, y: Array, *others: Array) -> Arrays:
        y = move(y, fit["coef"])
        y, design, *columns = self._equally_precise(y, *(move(array, y) for array in others))
        for column in columns:
            y = y.where(column.isfinite(), float("nan"))
        return attach_gradients(self.smooth, fit, y, design, columns)


def _root_weights(weights: Array) -> Array:
    """NaN where the weight is 0 or missing."""
    xp, weights = array_namespace(weights), to_float(weights, widest_float(weights))
    usable = (weights > 0) & xp.isfinite(weights)
    return xp.where(usable, xp.sqrt(xp.where(usable, weights, 1.0)), xp.nan)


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
