"""Taking in groups of series: the variables of one process, or the sites of one field."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import float_width, to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width
from gpukit._labels import Labels
from gpukit._series import Series, Solver, as_series, map_series


def as_group(y: Any, member: str, axis: int | None, dim: Hashable | None) -> Series:
    """`y` as (..., members, n)."""
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    if series.values.ndim < 2 or series.values.shape[-2] == 0:
        raise ValueError(f"y must be (..., {member}, n); got shape {tuple(series.values.shape)}")
    return series


def as_variables(y: Any, axis: int | None, dim: Hashable | None) -> Series:
    """A multivariate series, with labels for its batch and for the axes of its matrices."""
    series = as_group(y, "variables", axis, dim)
    labels, size = series.labels, series.values.shape[-2]
    if size >= series.length:
        raise ValueError(
            f"y has {size} variables and only {series.length} times. It must be "
            "(..., variables, n); give axis=0 if time runs down the rows"
        )
    names: Any = range(size)
    if hasattr(y, "columns"):
        names = y.axes[1 - series.axis]
    elif labels.dims and labels.dims[-1] in labels.coords:
        names = labels.coords[labels.dims[-1]].values
    labels = outer_labels(labels, 1).with_axes(variable=list(names), other_variable=list(names))
    return replace(series, labels=labels)


def outer_labels(labels: Labels, dropped: int) -> Labels:
    """The labels of a batch without its last axes."""
    if labels.dims is None:
        return Labels(axes=labels.axes)
    dims = labels.dims[:-dropped]
    coords = {k: v for k, v in labels.coords.items() if set(v.dims) <= set(dims)}
    return Labels(dims, coords, labels.place, labels.units, labels.axes)


@dataclass(frozen=True)
class Runner:
    """Where a call runs."""

    engine: str | None
    memory: int | str | None

    def __call__(
        self,
        solve: Solver,
        values: Array,
        core: int,
        companions: Sequence[tuple[Array, int]] = (),
        *,
        numbers: int,
    ) -> tuple[Arrays, str]:
        """`solve(rows, *companions)` on blocks of `values`, whose last `core` axes stay whole.

        It works in the widest float, and holds up to `numbers` of them for a row. Its results
        take the width of `values`.
        """
        first = values.ndim - core
        shape, width = tuple(values.shape[first:]), float_width(values)
        if core > 1:
            if is_dask_array(values):
                values = values.rechunk(dict.fromkeys(range(first, values.ndim), -1))
            flat = (*values.shape[:first], math.prod(shape))
            values = array_namespace(values).reshape(values, flat)
        return map_series(
            partial(_solve_block, solve, shape, width),
            values,
            companions,
            row_bytes=8 * numbers,
            engine=self.engine,
            memory=self.memory,
        )


def _solve_block(
    solve: Solver, shape: tuple[int, ...], width: str, _: Engine, rows: Array, *others: Array
) -> Arrays:
    xp, wide = array_namespace(rows), widest_float(rows)
    # Flattening first makes each series contiguous, wherever its axis was.
    rows = xp.reshape(to_float(xp.reshape(rows, (-1,)), wide), (rows.shape[0], *shape))
    results = solve(rows, *(to_float(other, wide) for other in others))
    return in_width(results, width)
