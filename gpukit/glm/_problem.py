"""A model's data, from the user's arguments to the block that an engine is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array, apply_matrix, identity, transpose
from cpu_fallback.iteration import State
from gpukit._arrays import device_of, is_float, to_float, widest_float
from gpukit._model import Model, check_aligned
from gpukit.regression._basis import orthogonal_basis


def offset_and_weights(model: Model, y: Any, offset: Any, weights: Any) -> tuple[Array, Array]:
    """Both as arrays whose last axis is the observations'."""
    columns = []
    for name, value, default in (("offset", offset, 0.0), ("weights", weights, 1.0)):
        value = default if value is None else value
        check_aligned(y, value, f"y and {name}")
        spread = np.full(model.series.length, float(value)) if isinstance(value, Real) else value
        columns.append(model.column(spread, name))
    offset, weights = columns
    if not is_dask_array(weights):  # lazy ones give their series a status instead
        with device_of(weights):
            if array_namespace(weights).any(to_float(weights, widest_float(weights)) < 0):
                raise ValueError("weights must not be negative")
    return offset, weights


def companions(model: Model, columns: Sequence[Array]) -> list[tuple[Array, int]]:
    return [(model.observed.matrix, 2), *((column, 1) for column in columns)]


@dataclass(frozen=True)
class Problem:
    """A block of series. What all of them share lacks the first axis."""

    y: Array  # (series, n), NaN where left out
    basis: Array
    transform: Array  # from the basis to the design
    offset: Array
    weights: Array
    penalty: Array  # (series, p, p) on the basis, or (series, 0, 0)

    @classmethod
    def of(
        cls,
        y: Array,
        design: Array,
        offset: Array,
        weights: Array,
        *,
        width: str,
        alone: bool = False,
        penalty: float = 0.0,
    ) -> Self:
        xp = array_namespace(y)
        y, offset, weights = (to_float(values, width) for values in (y, offset, weights))
        if alone and design.ndim == 2:
            design = design[None, ...]  # so that rows without a response do not shape the basis
        design = design if is_float(design) else to_float(design, widest_float(y))
        rows = xp.all(xp.isfinite(design), axis=-1)
        usable = rows & xp.isfinite(offset) & xp.isfinite(weights) & (weights != 0)
        present = usable & xp.isfinite(y)
        rows = present if design.ndim == 3 else rows
        if penalty:
            used = xp.where(present, weights, 0.0)
            basis, transform, matrix = _penalised_basis(design, rows, used, penalty)
        else:
            basis, transform = orthogonal_basis(design, rows)
            matrix = y[:, :0, None][:, :, :0]
        y, basis, matrix = (
            xp.where(present, y, xp.nan),
            *(to_float(v, width) for v in (basis, matrix)),
        )
        return cls(y, basis, transform, offset, weights, matrix)

    def own(self) -> State:
        """The arrays that have a row for each series."""
        axes = {"y": 2, "basis": 3, "transform": 3, "offset": 2, "weights": 2, "penalty": 3}
        return {k: getattr(self, k) for k, ndim in axes.items() if getattr(self, k).ndim == ndim}

    def narrowed(self, live: State) -> Self:
        """The problem of the series that are left in `live`, which began with `own()`."""
        return replace(self, **{name: live[name] for name in self.own()})

    def predictor(self, coef: Array) -> Array:
        return apply_matrix(self.basis, coef) + self.offset

    def total(self, values: Array) -> Array:
        """The sum over the observations that are used."""
        xp = array_namespace(values)
        return xp.sum(xp.where(xp.isnan(self.y), 0.0, values), axis=-1)


def _penalised_basis(
    design: Array, rows: Array, weights: Array, penalty: float
) -> tuple[Array, Array, Array]:
    """A ridge identifies columns that the data do not, so its rows help to shape the basis."""
    xp, wide = array_namespace(design), widest_float(design)
    length, terms = design.shape[-2:]
    design, weights = (
        xp.where(rows[..., None], to_float(design, wide), 0.0),
        to_float(weights, wide),
    )
    overall = column_variances(design, xp.astype(rows, design.dtype))
    ridge = identity(terms, design) * xp.sqrt(penalty * overall)[..., None]
    stacked = xp.concat([design, ridge], axis=-2)
    basis, transform = orthogonal_basis(stacked, xp.ones_like(stacked[..., 0], dtype=xp.bool))
    strength = penalty * column_variances(design, weights)
    return (
        basis[..., :length, :],
        transform,
        (transpose(transform) * strength[:, None, :]) @ transform,
    )


def column_variances(design: Array, weights: Array) -> Array:
    xp = array_namespace(design)
    # Centring on a row that is used keeps a constant column's variance at exactly 0.
    row = xp.argmax(xp.sum(xp.abs(design), axis=-1), axis=-1, keepdims=True)[..., None]
    index = xp.broadcast_to(row, (*row.shape[:-1], design.shape[-1]))
    centred = transpose(design - xp.take_along_axis(design, index, axis=-2))
    total = xp.sum(weights, axis=-1, keepdims=True)
    variance = (
        apply_matrix(centred**2, weights) / total - (apply_matrix(centred, weights) / total) ** 2
    )
    return xp.where(variance > 0, variance, 0.0)
