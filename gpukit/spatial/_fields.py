"""Batches of fields that share their sites."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import float_width, to_float, to_host, widest_float
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._series import Series, as_series, map_series
from gpukit.spatial._coordinates import Frame, as_columns, as_coordinates


def as_fields(
    values: Any, coords: Any, *, axis: int | None, dim: Hashable | None, **kind: Any
) -> tuple[Series, np.ndarray]:
    """The fields, with their sites on the last axis, and the sites' coordinates."""
    series = as_series(values, "values", axis=axis, dim=dim, default=-1)
    return series, as_coordinates(coords, "coords", rows=series.length, **kind)


def trend_terms(
    frame: Frame, places: np.ndarray, trend: Any, covariates: Any, name: str = "covariates"
) -> np.ndarray:
    """The polynomial of degree `trend`, then the covariates. Unusable rows are all NaN."""
    terms = frame.polynomial(places, whole_number("trend", trend, maximum=2))
    if covariates is not None:
        terms = np.hstack([terms, as_columns(covariates, name, len(places))])
    return np.where(np.isnan(np.hstack([terms, places])).any(axis=1, keepdims=True), np.nan, terms)


def map_fields(
    solve: Callable[..., Arrays],
    values: Array,
    companions: Sequence[tuple[Array, int]] = (),
    *,
    field_bytes: int = 1,
    engine: str | None,
    memory: int | str | None,
) -> tuple[Arrays, str]:
    """`map_series` in the widest floats, with NaN for all that is missing.

    By default `solve` gets all fields at once, since most of its work is on the sites that they
    share; it then makes blocks of its own. Results get the input's width, except private ones.
    """
    return map_series(
        partial(_solve_wide, solve),
        values,
        [(np.zeros(1, np.float32), 1), *companions],
        row_bytes=field_bytes,
        engine=engine,
        memory=memory,
    )


def _solve_wide(
    solve: Callable[..., Arrays], engine: Engine, values: Array, trial: Array, *companions: Array
) -> Arrays:
    xp, width = array_namespace(values), float_width(values)
    values = to_float(values, widest_float(values))
    # Dask's trial run passes ones for the zero in `trial`. It wants shapes only, and fields with
    # no values are quickly done.
    values = xp.where(xp.isfinite(values) & (trial == 0), values, xp.nan)
    return {
        name: to_float(array, width) if array.dtype == values.dtype and name[0] != "_" else array
        for name, array in solve(engine, values, *companions).items()
    }


def put_like(engine: Engine, array: np.ndarray, like: Array) -> Array:
    """Host floats beside `like`, and as wide."""
    return engine.put(np.asarray(array, dtype=float_width(like)))


def take(engine: Engine, array: Array, index: np.ndarray, axis: int = 0) -> Array:
    return array_namespace(array).take(array, engine.put(index), axis=axis)


def alike_fields(values: Array, *keys: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Which values are present, and the groups of fields with the same gaps and `keys`."""
    present = ~to_host(array_namespace(values).isnan(values))
    if not len(present):
        return present, []
    parts = (np.ascontiguousarray(key).view(np.uint8) for key in keys)
    rows = np.ascontiguousarray(np.hstack([np.packbits(present, axis=1), *parts]))
    _, group, sizes = np.unique(
        rows.view(f"V{rows.shape[1]}")[:, 0], return_inverse=True, return_counts=True
    )
    return present, np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1])


def rejoin(engine: Engine, parts: list[Arrays], groups: list[np.ndarray]) -> Arrays:
    """The results of groups of fields, back in the fields' order."""
    if len(parts) == 1:
        return parts[0]
    xp, order = array_namespace(*parts[0].values()), np.argsort(np.concatenate(groups))
    return {name: take(engine, xp.concat([p[name] for p in parts]), order) for name in parts[0]}


def standardised(terms: np.ndarray, like: np.ndarray) -> np.ndarray:
    """`terms` shifted and scaled so that those of `like` lie within ±1. The constant stays."""
    if not len(known := like[~np.isnan(like[:, 0])]):
        return terms
    low, high = known.min(axis=0), known.max(axis=0)
    varies = high - low > 1e-12 * np.maximum(np.abs(low), np.abs(high))
    spread = np.where(varies, (high - low) / 2, np.where(high == 0, 1, np.abs(high)))
    return np.hstack([terms[:, :1], ((terms - (low + high) / 2) / spread)[:, 1:]])
