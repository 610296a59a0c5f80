"""Turning what a user passes as `y` and `X` (arrays, tables or a formula) into a linear model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace, is_array_api_obj, is_torch_array

from cpu_fallback.arrays import Array
from gpukit._arrays import (
    as_array,
    device_of,
    float_width,
    is_labelled,
    move,
    to_float,
    to_host,
    unmask,
    without_fill,
)
from gpukit._checks import missing_column
from gpukit._labels import Labels
from gpukit._series import Series, as_series


class Design(NamedTuple):
    matrix: Array  # (n, p) or (..., n, p), with the intercept's column
    dim: Hashable = "observation"
    coordinate: np.ndarray | None = None


class Source(NamedTuple):
    """Where a column of a formula's design comes from."""

    term: str  # as it could be written in a formula
    variables: frozenset[str]


@dataclass(frozen=True)
class Model:
    series: Series
    observed: Design
    terms: tuple[str, ...]
    encode: Callable[[Any], Design]  # makes the design for new data
    table: Any = None  # a formula's DataFrame
    sources: tuple[Source, ...] = ()  # of a formula's columns

    @property
    def has_intercept(self) -> bool:
        return self.terms[0] == "intercept"

    @property
    def labels(self) -> Labels:
        return self.series.labels.with_axes(term=list(self.terms), other_term=list(self.terms))

    def column(self, value: Any, name: str) -> Array:
        """A number for each observation, such as a weight: (n,), or laid out as `y` is.

        With a formula, `value` may name a column.
        """
        value, series = self._looked_up(value, name), self.series
        if is_labelled(value) and series.dim is not None:
            if set(value.dims) - {*(series.labels.dims or ()), series.dim}:
                raise ValueError(f"{name} has a dimension that y lacks: {value.dims}")
            values = unmask(as_array(without_fill(_in_order_of(value, series)[0]), name))[..., 0]
        else:
            values = unmask(as_array(without_fill(value), name))
            if values.ndim == series.values.ndim:
                values = array_namespace(values).moveaxis(values, series.axis, -1)
        if values.ndim == 0 or values.shape[-1] != series.length:
            raise ValueError(
                f"{name} must have a value for each of the {series.length} observations; "
                f"got the shape {tuple(np.shape(value))}"
            )
        return values

    def groups(self, value: Any, name: str = "groups") -> tuple[np.ndarray, np.ndarray]:
        """Each observation's group as a code, −1 if missing, and the groups' sorted labels."""
        import pandas as pd

        value = self._looked_up(value, name)
        on_device = is_labelled(value) or is_array_api_obj(value)
        labels = to_host(value) if on_device else np.asarray(value, dtype=object)
        if labels.shape != (self.series.length,):
            raise ValueError(
                f"{name} must have a label for each of the {self.series.length} observations; "
                f"got the shape {labels.shape}"
            )
        codes, names = pd.factorize(np.ma.getdata(labels), sort=True)
        return np.where(np.ma.getmaskarray(labels), -1, codes).astype(np.int64), np.asarray(names)

    def _looked_up(self, value: Any, name: str) -> Any:
        if not isinstance(value, str):
            return value
        if self.table is None:
            raise TypeError(f"{name}={value!r} names a column, which needs a formula and data=")
        if value not in self.table:
            raise ValueError(f"{name}: {missing_column(value, list(map(str, self.table)))}")
        return self.table[value]


def linear_model(
    y: Any,
    X: Any,
    *,
    data: Any,
    intercept: bool,
    axis: int | None,
    dim: Hashable | None,
    one_term: bool = False,
) -> Model:
    """With `one_term`, an X of the shape of `y` holds one term for each series."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False; got {intercept!r}")
    if isinstance(y, str):
        if data is None or X is not None:
            raise TypeError(f"the formula {y!r} takes its table as data=, and no X")
        from gpukit._formula import formula_model

        return formula_model(y, data, intercept=intercept)
    if X is None or data is not None:
        raise TypeError("give arrays y and X, or a formula and data=")

    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    given = X
    if one_term and not is_labelled(X) and np.ndim(X) > 1 and np.shape(X) == np.shape(y):
        X = array_namespace(X := as_array(X, "X")).moveaxis(X, series.axis, -1)[..., None]
    design, names = _from_array(X, series, intercept)
    if design.matrix.shape[-2] != series.length:
        raise ValueError(
            f"y has {series.length} observations along its axis, so X must be ({series.length}, p) "
            f"or (..., {series.length}, p); got {tuple(np.shape(X))}"
        )
    check_aligned(y, given, "y and X")
    if is_torch_array(design.matrix) and isinstance(series.values, np.ndarray):
        series = replace(series, values=move(series.values, design.matrix))
    terms = ("intercept", *names) if intercept else names
    if not terms:
        raise ValueError("the model has no terms: X has no columns and intercept is False")
    observed = Design(design.matrix, design.dim, series.index if series.dim else None)
    return Model(series, observed, terms, partial(_encode, series, intercept, names))


def _encode(series: Series, intercept: bool, names: tuple[str, ...], X: Any) -> Design:
    if hasattr(X, "columns") and set(map(str, X.columns)) >= set(names):
        X = X.rename(columns=str)[list(names)]
    design, new_names = _from_array(X, series, intercept)
    if len(new_names) != len(names):
        raise ValueError(f"X must have the {len(names)} columns of the fit; got {len(new_names)}")
    return design


def _from_array(X: Any, series: Series, intercept: bool) -> tuple[Design, tuple[str, ...]]:
    names, coordinate = getattr(X, "columns", None), None
    if is_labelled(X) and series.dim is not None:
        X, names = _in_order_of(X, series)
        coordinate = X[series.dim].values if series.dim in X.coords else None
    matrix = unmask(as_array(without_fill(X), "X"))
    if matrix.ndim == 0:
        raise ValueError(f"X must be (n,), (n, p) or (..., n, p); got {X!r}")
    if matrix.ndim == 1:
        matrix, names = matrix[:, None], [X.name] if getattr(X, "name", None) else None
    if names is None:
        names = [f"x{k + 1}" for k in range(matrix.shape[-1])]
    if intercept:
        with device_of(matrix):
            xp = array_namespace(matrix)
            matrix = to_float(matrix, float_width(matrix))
            ones = 1 + xp.sum(matrix[..., :0], axis=-1, keepdims=True)
            matrix = xp.concat([ones, matrix], axis=-1)
    dim = "observation" if series.dim is None else series.dim
    return Design(matrix, dim, coordinate), tuple(map(str, names))


def _in_order_of(X: Any, series: Series) -> tuple[Any, Any]:
    """A labelled X with its axes as (batch..., observation, term), and the names of its terms."""
    batch = series.labels.dims or ()
    own = [dim for dim in X.dims if dim not in (*batch, series.dim)]
    if series.dim not in X.dims or len(own) > 1:
        raise ValueError(
            f"X must have the dimension {series.dim!r}, any of {batch}, and at most one other "
            f"for its terms; got {X.dims}. Name the dimension of observations with dim="
        )
    if not own:
        X, own = X.expand_dims(term=[X.name or "x1"]), ["term"]
    if set(batch) & set(X.dims):
        X = X.expand_dims([dim for dim in batch if dim not in X.dims])
    X = X.transpose(*(dim for dim in batch if dim in X.dims), series.dim, *own)
    return X, X[own[0]].values if own[0] in X.coords else None


def check_aligned(first: Any, second: Any, names: str) -> None:
    """Values pair by position, so labels that say otherwise are an error."""
    if is_labelled(first) and is_labelled(second):
        for dim in set(first.indexes) & set(second.indexes):
            if not first.indexes[dim].equals(second.indexes[dim]):
                raise ValueError(f"{names} differ in their {dim!r} coordinate; align them first")
    in_pandas = hasattr(first, "iloc") and hasattr(second, "iloc")
    if in_pandas and not any(axis.equals(second.index) for axis in first.axes):
        raise ValueError(f"{names} have different indexes; align them, or pass arrays")
