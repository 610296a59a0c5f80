"""The table of areas: a label, a size and the population mean of each column of the design."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpukit._areas import Areas, as_labels, by_label, host_floats, required_by_label
from gpukit._arrays import is_labelled, to_host
from gpukit._checks import missing_column
from gpukit._model import Model

TABLE = "the table of areas"


class MissingMeans(ValueError):
    """The table of areas lacks the means of `term`."""

    def __init__(self, term: str, problem: str = "") -> None:
        super().__init__(term, problem)
        self.term, self.problem = term, problem

    def __str__(self) -> str:
        return f"{TABLE} must give the mean of {self.term!r} in each area: {self.problem}"


class Population(NamedTuple):
    """`means` and `sizes` follow `areas`; `order` puts results back in the table's order."""

    areas: Areas
    order: np.ndarray
    means: np.ndarray  # (areas, p) or (..., areas, p)
    sizes: np.ndarray  # infinite if not given


def read_population(
    model: Model, sampled: Areas, groups_name: Hashable | None, table: Any, labels: Any, sizes: Any
) -> Population:
    if hasattr(table, "data_vars"):
        table = table.to_dataframe()
    if isinstance(table, Mapping):
        table = pd.DataFrame(dict(table))
    listed = _labels(table, labels, groups_name)
    areas, order = sampled.listed_in(listed, TABLE)
    if model.sources:
        means = _formula_means(model, sampled, table)
    else:
        others = [name for name in (groups_name, labels, sizes) if isinstance(name, str)]
        means = _array_means(model, table, others)
    if means.shape[-2] != len(listed):
        raise ValueError(f"{TABLE} has {means.shape[-2]} rows for {len(listed)} labels")
    rows = np.argsort(order)
    if isinstance(sizes, str):
        sizes = np.asarray(_column(table, sizes, "sizes"))
    if sizes is not None and (_is_column(sizes, table, listed) or not by_label(sizes, "sizes")):
        if np.shape(sizes) != listed.shape:
            raise ValueError(
                f"sizes must have a number for each of the {len(listed)} areas; "
                f"got the shape {tuple(np.shape(sizes))}"
            )
        sizes = pd.Series(host_floats(sizes, "sizes"), listed)
    return Population(areas, order, means[..., rows, :], sizes_of(areas, sizes))


def sizes_of(areas: Areas, sizes: Any) -> np.ndarray:
    """Each area's number of units, from a mapping of labels."""
    if sizes is None:
        return np.full(len(areas), np.inf)
    listed, values = required_by_label(sizes, "sizes")
    values = values[areas.rows_in(listed, "sizes")]
    rows = np.bincount(areas.codes[areas.codes >= 0], minlength=len(areas))
    for k in np.flatnonzero((values < rows) | (values <= 0)):
        raise ValueError(
            f"the area {str(areas.labels[k])!r} has the size {values[k]:g} and {rows[k]} sampled "
            "rows; a size counts all of an area's units, sampled or not"
        )
    return values


def _is_column(sizes: Any, table: Any, listed: np.ndarray) -> bool:
    """A column of the table goes with its rows, even if its row numbers could pass for labels."""
    if not (isinstance(sizes, pd.Series) and isinstance(table, pd.DataFrame)):
        return False
    if not sizes.index.equals(table.index) or sizes.index.names != table.index.names:
        return False
    if sizes.name in table and sizes.equals(table[sizes.name]):
        return True
    rows, labels = list(sizes.index), list(listed)
    if rows != labels and set(rows) == set(labels):
        raise ValueError(
            f"the index of sizes could be the areas' labels or the row numbers of {TABLE}; "
            "pass a dict to join by label, or an array to follow the rows"
        )
    return True


def _column(table: Any, name: str, option: str) -> pd.Series:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"{option}={name!r} names a column, so {TABLE} must be a DataFrame")
    if name not in table:
        raise ValueError(f"{option}: {missing_column(name, list(map(str, table)))}")
    return table[name]


def _labels(table: Any, labels: Any, groups_name: Hashable | None) -> np.ndarray:
    if labels is not None:
        return as_labels(_column(table, labels, "areas") if isinstance(labels, str) else labels)
    if isinstance(table, pd.DataFrame) and groups_name in table:
        return as_labels(table[groups_name])
    if isinstance(table, pd.DataFrame | pd.Series):
        if table.index.name is not None or not pd.api.types.is_integer_dtype(table.index):
            return as_labels(table.index)
    elif is_labelled(table) and groups_name in table.coords:
        return as_labels(table[groups_name])
    elif is_labelled(table) and "area" in table.coords:
        return as_labels(table["area"])
    # Row numbers could pass for labels, and a wrong join looks like an answer.
    raise ValueError(f"give areas=, the labels of the rows of {TABLE} or the name of their column")


def _array_means(model: Model, table: Any, others: list[str]) -> np.ndarray:
    if isinstance(table, pd.DataFrame):
        names = [term for term in model.terms if term != "intercept"]
        unnamed = names == [f"x{k + 1}" for k in range(len(names))]
        table = table.drop(columns=others, errors="ignore") if unnamed else table
        for name in () if unnamed else names:
            _column(table.rename(columns=str), name, TABLE)
    if is_labelled(table):
        table = table.rename({table.dims[-min(table.ndim, 2)]: model.series.dim or "area"})
    return host_floats(model.encode(table).matrix, TABLE)


def _formula_means(model: Model, sampled: Areas, table: Any) -> np.ndarray:
    """A column that has a term's name; else the term of the variables' means, where that is right.

    It is right for scale(x) or for a property of the whole area, and wrong for x² or log(x).
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"with a formula, {TABLE} must be a DataFrame or a dict of columns; "
            f"got {type(table).__name__}"
        )
    columns = []
    for k, (name, source) in enumerate(zip(model.terms, model.sources, strict=True)):
        if not source.variables:
            columns.append(np.ones(len(table)))
        elif name in table:
            columns.append(host_floats(table[name], f"the column {name!r} of {TABLE}"))
        elif absent := sorted(source.variables - set(table.columns)):
            raise MissingMeans(name, missing_column(absent[0], list(map(str, table))))
        elif _commutes_with_means(model, sampled, k):
            columns.append(_evaluate(model, table, k))
        else:
            variables = " and ".join(sorted(source.variables))
            problem = f"it does not follow from the means of {variables}, so it needs that column"
            raise MissingMeans(name, problem)
    return np.column_stack(columns)


def _evaluate(model: Model, table: pd.DataFrame, column: int) -> np.ndarray:
    """One column of the design for `table`. Variables that it does not use get any valid value."""
    variables = sorted(set().union(*(source.variables for source in model.sources)))
    complete = np.isfinite(model.observed.matrix).all(axis=1)
    filler = model.table[variables].iloc[np.full(len(table), complete.argmax())]
    own = {name: table[name].to_numpy() for name in model.sources[column].variables}
    return to_host(model.encode(filler.assign(**own)).matrix)[:, column]


def _commutes_with_means(model: Model, sampled: Areas, column: int) -> bool:
    used = np.isfinite(model.observed.matrix).all(axis=1) & (sampled.codes >= 0)
    codes, values = sampled.codes[used], model.observed.matrix[used, column]
    by_area, means = model.table[used].groupby(codes), {}
    for name in model.sources[column].variables:
        if (by_area[name].nunique() == 1).all():
            means[name] = by_area[name].first()
        elif pd.api.types.is_numeric_dtype(model.table[name]):
            means[name] = by_area[name].mean()
        else:
            return False
    try:
        of_means = _evaluate(model, pd.DataFrame(means), column)
    except ValueError:  # the mean of a category's code is no category
        return False
    gap = np.abs(of_means - pd.Series(values).groupby(codes).mean().to_numpy())
    return bool(np.all(gap <= 1e-9 * np.ptp(values) + 1e-14 * np.abs(values).max()))
