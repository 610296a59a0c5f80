"""Counts and the table of their samples, joined by name; and library sizes."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array, nanmedian, transpose
from gpukit._arrays import device_of, to_float, to_host, widest_float
from gpukit._checks import one_of
from gpukit._model import Model, linear_model
from gpukit._series import as_series

_NO_RESPONSE = "gpukit_response"


def counts_model(
    y: Any, X: Any, *, data: Any, intercept: bool, axis: int | None, dim: Hashable | None
) -> Model:
    """As `linear_model`, but `X` may also be the right side of a formula on `data`."""
    if not isinstance(X, str):
        return linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    from gpukit._formula import _as_table, formula_model

    left, _, right = X.rpartition("~")
    if data is None or left.strip():
        raise TypeError(f"X={X!r} must look like '~ condition', with the samples' table as data=")
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    table = _as_table(_in_order(data, series.index))
    if len(table) != series.length:
        raise ValueError(f"y has {series.length} samples, but data has {len(table)} rows")
    table = table.assign(**{_NO_RESPONSE: 0.0})
    model = formula_model(f"{_NO_RESPONSE} ~ {right}", table, intercept=intercept)
    return replace(model, series=series)


def _in_order(data: Any, samples: Any) -> Any:
    """Named samples find their rows in the index, or else in the one column that has them all."""
    import pandas as pd

    if (
        samples is None
        or isinstance(samples, pd.RangeIndex)
        or not isinstance(data, pd.DataFrame | dict)
    ):
        return data
    data, samples = pd.DataFrame(data), pd.Index(samples).astype(str)
    named = not isinstance(data.index, pd.RangeIndex) and data.index.dtype.kind not in "iu"
    keys = [pd.Index(key).astype(str) for key in (data.index, *(data[name] for name in data))]
    names = max(keys, key=lambda key: samples.isin(key).sum())
    if not named and not samples.isin(names).any():
        return data
    if lost := samples.difference(names).tolist():
        raise ValueError(f"the samples' table has no row for {', '.join(lost[:10])}")
    if names.has_duplicates:
        raise ValueError(f"the samples' table has {names[names.duplicated()][0]} twice")
    return data.iloc[names.get_indexer(samples)]


def library_sizes(
    counts: Any, *, method: str = "total", axis: int | None = None, dim: Hashable | None = None
) -> Array:
    """Each sample's size (n,), from counts (..., n). Its log is the usual offset.

    "total" sums the counts. "median-ratio" takes the median ratio to each gene's geometric mean,
    over the genes with no zero, so that a few abundant genes cannot sway it; it is scaled to the
    geometric mean of the totals.
    """
    one_of("method", method, ("total", "median-ratio"))
    series = as_series(counts, "counts", axis=axis, dim=dim, default=-1)
    values = in_memory(series.values)
    with device_of(values), np.errstate(all="ignore"):
        values = to_float(values, widest_float(values))
        xp = array_namespace(values)
        values = xp.reshape(values, (-1, series.length))
        totals = xp.sum(xp.where(xp.isfinite(values) & (values > 0), values, 0.0), axis=0)
        if method == "total":
            return totals
        logs = xp.log(values)
        centre = xp.mean(logs, axis=1, keepdims=True)
        if not xp.any(xp.isfinite(centre)):
            raise ValueError("median-ratio sizes need a gene that is counted in every sample")
        median = nanmedian(transpose(xp.where(xp.isfinite(centre), logs - centre, xp.nan)))
        return xp.exp(median - xp.mean(median) + xp.mean(xp.log(totals)))


def in_memory(values: Array) -> Array:
    return to_host(values) if is_dask_array(values) else values
