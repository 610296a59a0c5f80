"""Repeating a fit on many versions of its data. Rows run over versions first, then series."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant, indices, transpose
from gpukit._arrays import float_width, to_float
from gpukit._engines.base import Arrays, Engine
from gpukit._estimator import Estimator
from gpukit._fit import Fit
from gpukit._result import bare
from gpukit._series import map_series


@dataclass(frozen=True)
class Block:
    """Some series of a fit, on an engine."""

    engine: Engine
    estimator: Estimator
    y: Array  # (series, n), NaN where missing
    design: Array  # (n, p) or (series, n, p)
    columns: tuple[Array, ...]  # (n,) or (series, n)
    coef: Array
    scale: Array

    def refit(self, *more_columns: Array) -> Array:
        return self.estimator.refit(self.engine, self.y, self.design, *self.columns, *more_columns)

    def predictions(self, coef: Array) -> Array:
        design = to_float(self.design, float_width(coef))
        return self.estimator.mean((coef[:, None, :] @ transpose(design))[:, 0, :], *self.columns)

    def repeated(self, times: int) -> Self:
        def own(array: Array, core: int) -> Array:
            if array.ndim == core:
                return array
            xp, (series, *tail) = array_namespace(array), array.shape
            return xp.reshape(
                xp.broadcast_to(array, (times, series, *tail)), (times * series, *tail)
            )

        return replace(
            self,
            y=own(self.y, 1),
            design=own(self.design, 2),
            columns=tuple(own(column, 1) for column in self.columns),
            coef=own(self.coef, 1),
            scale=own(self.scale, 0),
        )

    def for_each_series(self, values: Array) -> Array:
        """`values` (versions, k) with a row for each row of `repeated(versions)`."""
        xp, series, (versions, size) = array_namespace(values), self.y.shape[0], values.shape
        spread = xp.broadcast_to(values[:, None, :], (versions, series, size))
        return xp.reshape(spread, (versions * series, size))

    def with_rows(self, rows: Array) -> Self:
        """A version for each row of `rows` (versions, length). Row n is a gap."""
        xp, (series, length) = array_namespace(rows), self.y.shape
        gap = self.for_each_series(rows == length)
        rows = self.for_each_series(xp.where(rows < length, rows, rows - 1))
        first = indices(rows.shape[0], rows)[:, None] % max(series, 1) * length

        def taken(array: Array, core: int) -> Array:
            tail = array.shape[array.ndim - core + 1 :]
            place = xp.reshape(rows if array.ndim == core else rows + first, (-1,))
            flat = xp.reshape(array, (length * (1 if array.ndim == core else series), *tail))
            return xp.reshape(xp.take(flat, place, axis=0), (*rows.shape, *tail))

        return replace(
            self,
            y=xp.where(gap, xp.nan, taken(self.y, 1)),
            design=taken(self.design, 2),
            columns=tuple(taken(column, 1) for column in self.columns),
        )

    def each_version(self, work: Callable[[Array], Array], versions: int, length: int) -> Array:
        """(series, versions, ...) from `work`, which gives the rows for the versions numbered."""
        xp, series = array_namespace(self.y), self.y.shape[0]

        def some(span: slice) -> Arrays:
            count = span.stop - span.start
            values = work(indices(count, self.y) + span.start)
            return {"values": xp.reshape(values, (count, series, *values.shape[1:]))}

        row_bytes = series * _version_bytes(self.estimator, length, self.design.shape[-1])
        values = self.engine.map_blocks(some, versions, row_bytes, give=False)["values"]
        return xp.moveaxis(values, 0, 1)

    def leaving_out(self, fold: np.ndarray) -> Array:
        """The coefficients (series, folds, p) without each fold of the observations."""
        xp = array_namespace(self.y)
        folds = constant(fold, self.y, xp.int64)

        def work(numbers: Array) -> Array:
            versions = self.repeated(numbers.shape[0])
            out = self.for_each_series(folds == numbers[:, None])
            return replace(versions, y=xp.where(out, xp.nan, versions.y)).refit()

        return self.each_version(work, int(fold.max()) + 1, fold.size)


def estimator_of(fit: Any) -> Estimator:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be the result of a regression or trend; got {type(fit).__name__}"
        )
    if fit._estimator is None:
        raise ValueError(f"this kind of fit cannot be repeated on resampled rows: {fit.method}")
    return fit._estimator


def map_fit(
    work: Callable[..., Arrays],
    fit: Fit,
    *extra: tuple[Array, int],
    versions: int,
    length: int,
    engine: str | None,
    memory: int | str | None,
) -> tuple[Arrays, str]:
    """work(block, *extra) over the series of a fit, each with so many versions of that length."""
    estimator, model = estimator_of(fit), fit._model
    companions = [(model.observed.matrix, 2), (bare(fit.coef), 1), (bare(fit.scale)[..., None], 1)]
    return map_series(
        partial(_on_block, work, estimator, len(fit._columns)),
        model.series.values,
        [*companions, *((column, 1) for column in fit._columns), *extra],
        row_bytes=versions * _version_bytes(estimator, length, len(fit.terms)),
        engine=engine or fit.engine,
        memory=memory,
    )


def _version_bytes(estimator: Estimator, length: int, terms: int) -> int:
    return estimator.row_bytes(length, terms, own_design=True) + 8 * length * (terms + 6)


def _on_block(
    work: Callable[..., Arrays],
    estimator: Estimator,
    column_count: int,
    engine: Engine,
    y: Array,
    design: Array,
    coef: Array,
    scale: Array,
    *rest: Array,
) -> Arrays:
    xp, width, series = array_namespace(y), float_width(y), y.shape[0]
    y = to_float(y, width)
    coef = xp.broadcast_to(to_float(coef, width), (series, coef.shape[-1]))
    scale = xp.broadcast_to(to_float(scale, width)[..., 0], (series,))
    y = xp.where(xp.isfinite(y), y, xp.nan)
    columns = estimator.refit_columns(y, design, *rest[:column_count])
    block = Block(engine, estimator, y, design, columns, coef, scale)
    return work(block, *rest[column_count:])
