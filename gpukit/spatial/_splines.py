"""Cubic and thin-plate smoothing splines."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, transpose
from cpu_fallback.kriging import distances
from gpukit._arrays import device_of, float_width, to_float, to_host
from gpukit._checks import between, one_of
from gpukit._engines.base import Arrays, Engine
from gpukit._result import Result, bare, output, tally
from gpukit._series import Series, as_series
from gpukit._text import Text, table
from gpukit._time import as_times
from gpukit.spatial._coordinates import Frame, as_columns, as_coordinates, column_names, in_order
from gpukit.spatial._fields import alike_fields, as_fields, map_fields, put_like, rejoin, take
from gpukit.spatial._penalty import MAX_SPLINE_SITES, radial_basis
from gpukit.spatial._smoother import CANDIDATES, Smoother

# With this few sites, decomposing for each field at once beats a loop over rare patterns of gaps.
_FEW_SITES, _FEW_FIELDS = 128, 16


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spline(Result):
    """A smoothing spline for each field. `fitted` fills the gaps too."""

    fitted: Array = output("the spline at the sites", "site", units="{y}")
    smoothing: Array = output("weight of the roughness")
    df: Array = output("degrees of freedom: the trace of the smoother")
    scale: Array = output("standard deviation of the noise", units="{y}")
    gcv: Array = output("generalised cross-validation score")
    ocv: Array = output("mean squared leave-one-out error")
    count: Array = output("observations used")
    status: Array = output("outcome of the fit")
    _coef: Array
    _knots: "_Knots"
    _values: Array
    _coord_names: tuple[str, ...] = ()

    def predict(self, points: Any, *, memory: int | str | None = None) -> Array:
        """The spline at `points`, as (..., point). Far from the sites it tends to a plane."""
        points = in_order(points, self._coord_names)
        places = as_coordinates(_numbers(points), "points", columns=self._knots.sites.shape[1])
        found = self._curve(self._coef, places, self.engine, memory)
        with device_of(found):
            found = to_float(found, float_width(bare(self.fitted)))
        return self._labels.wrap("prediction", found, ("point",), units="{y}")

    def _curve(self, coef: Array, places: np.ndarray, engine: str | None, memory: Any) -> Array:
        solve = partial(_evaluate, self._knots, places)
        return map_fields(solve, coef, engine=engine, memory=memory)[0]["spline"]

    def summary(self) -> Text:
        """The smoothing and the scores; for a batch, their medians."""
        names = ("smoothing", "df", "scale", "gcv", "ocv")
        status, *columns = self._on_host("status", *names)
        known = [column[~np.isnan(column)] for column in columns]
        row = [float(np.median(column)) if column.size else math.nan for column in known]
        kind = "Cubic" if self._knots.sites.shape[1] == 1 else "Thin-plate"
        heading = f"{kind} spline on {len(self._knots.sites):,} sites ({self.engine})"
        rows = [["median" if status.ndim else "", *row]]
        return Text(f"{heading}: {tally(status)}\n{table(['', *names], rows)}")

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """The data with the spline, and the residuals. `index` picks one field of a batch."""
        from gpukit._plots.spatial import plot_spline

        return plot_spline(self, index)


def cubic_spline(
    values: Any,
    x: Any = None,
    *,
    smoothing: float | str = "gcv",
    df: float | None = None,
    weights: Any = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Spline:
    """The curve g that minimises Σ weights (values - g(x))² + smoothing ∫ g''², for each series.

    `values` is (..., n). `x` (n,) is numbers or dates, in any order and with ties; by default it
    is the index of xarray or pandas input, or else 0, 1, 2... Dates count in years.

    `smoothing` is a number (0 interpolates), or is chosen for each series by generalised ("gcv")
    or ordinary ("ocv") cross-validation; or give the degrees of freedom `df`. The status is
    BOUNDARY if the choice is a straight line or an interpolant.
    """
    series = as_series(values, "values", axis=axis, dim=dim, default=-1)
    if x is None:
        x = np.arange(series.length) if series.index is None else series.index
    sites = as_coordinates(_numbers(x), "x", rows=series.length, columns=1)
    return _smooth(series, sites, smoothing, df, weights, engine=engine, memory=memory)


def thin_plate_spline(
    values: Any,
    coords: Any,
    *,
    smoothing: float | str = "gcv",
    df: float | None = None,
    weights: Any = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Spline:
    """`cubic_spline` for surfaces, at `coords` (n, 2). Roughness is ∬ g_xx² + 2 g_xy² + g_yy²."""
    series, sites = as_fields(values, coords, axis=axis, dim=dim, columns=2)
    spline = _smooth(series, sites, smoothing, df, weights, engine=engine, memory=memory)
    return replace(spline, _coord_names=column_names(coords))


def _numbers(places: Any) -> Any:
    """Dates as years; other coordinates as they are."""
    return as_times(places)[0] if to_host(places).ndim <= 1 else places


@dataclass(frozen=True)
class _Knots:
    sites: np.ndarray
    frame: Frame

    def basis(self, engine: Engine, places: np.ndarray, like: Array) -> tuple[Array, Array]:
        """The radial and the linear functions at `places`."""
        own, knots = self.frame.embed(places), np.nan_to_num(self.frame.embed(self.sites))
        apart = distances(put_like(engine, own, like), put_like(engine, knots, like))
        linear = put_like(engine, self.frame.polynomial(places, 1), like)
        return radial_basis(apart, places.shape[1]), linear


def _evaluate(knots: _Knots, places: np.ndarray, engine: Engine, coef: Array) -> Arrays:
    def work(span: slice) -> Arrays:
        basis = array_namespace(coef).concat(knots.basis(engine, places[span], coef), axis=1)
        return {"spline": basis @ transpose(coef)}

    row_bytes = 8 * (8 * coef.shape[1] + coef.shape[0])
    found = engine.map_blocks(work, len(places), row_bytes, give=False)
    return {"spline": transpose(found["spline"])}


def _smooth(
    series: Series, sites: np.ndarray, smoothing: Any, df: Any, weights: Any, **resources: Any
) -> Spline:
    count, dimensions = sites.shape
    if count > MAX_SPLINE_SITES:
        raise ValueError(
            f"a spline takes at most {MAX_SPLINE_SITES:,} sites; got {count:,}. Average them in "
            "cells and pass weights, or use krige() with neighbours"
        )
    weights = np.ones(count) if weights is None else as_columns(weights, "weights", count)
    if weights.size != count or (weights < 0).any():
        raise ValueError(f"weights must be {count} numbers, none negative")
    roots = np.sqrt(np.nan_to_num(weights.ravel())) * ~np.isnan(sites[:, 0])
    frame = Frame.around(sites)
    if (
        rank := np.linalg.matrix_rank(frame.polynomial(sites[roots > 0], 1), rtol=1e-7)
        if roots.any()
        else 0
    ) <= dimensions:
        shape = ("are all missing", "all coincide", "lie on one line; use cubic_spline along it")
        raise ValueError(f"the sites do not determine a spline: they {shape[rank]}")

    unit = frame.scale ** (4 - dimensions)
    if df is not None:
        if not (isinstance(smoothing, str) and smoothing == "gcv"):
            raise ValueError("give smoothing or df, not both")
        distinct = len(np.unique(sites[roots > 0], axis=0))
        if not dimensions + 1 <= (df := between("df", df, 0)) <= distinct:
            raise ValueError(f"df must be from {dimensions + 1} to {distinct}; got {df:g}")
    elif isinstance(smoothing, str):
        one_of("smoothing", smoothing, ("gcv", "ocv"))
    else:
        smoothing = 0.0 if smoothing == 0 else between("smoothing", smoothing, 0) / unit

    knots = _Knots(sites, frame)
    solver = _Solver(knots, roots, smoothing, df, unit)
    arrays, engine = map_fields(solver, series.values, **resources)
    labels = series.labels if series.index is None else series.labels.with_axes(site=series.index)
    return Spline._build(labels, engine=engine, _knots=knots, _values=series.values, **arrays)


@dataclass(frozen=True)
class _Solver:
    knots: _Knots
    roots: np.ndarray
    smoothing: float | str
    df: float | None
    unit: float

    def __call__(self, engine: Engine, values: Array) -> Arrays:
        xp, (fields, count) = array_namespace(values), values.shape
        if not fields:
            nothing = put_like(engine, np.full((1, count), np.nan), values)
            return {name: array[:0, ...] for name, array in self(engine, nothing).items()}
        sites = self.knots.sites
        places = np.where(np.isnan(sites), self.knots.frame.centre, sites)
        basis = self.knots.basis(engine, places, values)
        present, groups = alike_fields(values)
        rare = [group for group in groups if len(group) < _FEW_FIELDS and count <= _FEW_SITES]
        common = [group for group in groups if len(group) >= _FEW_FIELDS or count > _FEW_SITES]
        parts = [self._fit(engine, basis, values, group, present[group[:1]]) for group in common]
        if rare:
            common.append(rest := np.concatenate(rare))
            parts.append(self._fit(engine, basis, values, rest, present[rest]))
        found = rejoin(engine, parts, common)
        fitted = found["_coef"] @ transpose(xp.concat(basis, axis=1))
        fitted = xp.where(engine.put(np.isnan(sites[:, 0])), xp.nan, fitted)
        return found | {"fitted": fitted, "smoothing": found["smoothing"] * self.unit}

    def _fit(
        self,
        engine: Engine,
        basis: tuple[Array, Array],
        values: Array,
        members: np.ndarray,
        present: np.ndarray,
    ) -> Arrays:
        """The fields `members`. `present` has one row for all of them, or a row for each."""
        xp, count = array_namespace(values), values.shape[1]

        def smoother(rows: np.ndarray) -> Smoother:
            return Smoother(*basis, put_like(engine, rows * self.roots, values))

        shared = smoother(present) if len(present) == 1 else None

        def work(span: slice) -> Arrays:
            block = take(engine, values, members[span])
            block = block[None, ...] if shared else block[:, None, :]
            found = (shared or smoother(present[span])).fit(block, self.smoothing, self.df)
            return {name: xp.reshape(a, (-1, *a.shape[2:])) for name, a in found.items()}

        row_bytes = 48 * count * (CANDIDATES + (0 if shared else count))
        return engine.map_blocks(work, len(members), row_bytes, give=False)
