"""Removing a polynomial trend."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.linalg import inverse
from gpukit._arrays import as_array, is_labelled, to_float, to_host
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays
from gpukit._series import as_series
from gpukit._time import as_times
from gpukit.timeseries._input import Runner
from gpukit.timeseries._moments import Centred, resolution

_MAX_DEGREE = 12


def detrend(
    y: Any,
    at: Any = None,
    *,
    degree: int = 1,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Array:
    """`y` minus the least-squares polynomial of each series, in the shape of `y`.

    Gaps stay NaN, and so does a series whose known values do not fix the polynomial.

    Parameters
    ----------
    at : (n,) or (n, 2), optional
        Times or dates; by default, evenly spaced. With the coordinates of sites, and `axis`
        along the sites, it removes a trend surface of total degree `degree`.
    """
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    degree = whole_number("degree", degree, maximum=_MAX_DEGREE)
    basis = _basis(_positions(at, series.length), degree)
    numbers = (basis.shape[1] + 8) * series.length + 6 * basis.shape[1] ** 2
    found, _ = Runner(engine, memory)(_remove, series.values, 1, [(basis, 2)], numbers=numbers)
    xp = array_namespace(found["values"])
    order = list(range(series.values.ndim - 1))
    order.insert(series.axis, len(order))
    values = xp.permute_dims(found["values"], tuple(order))
    if not is_labelled(y):
        return values
    result = y.copy(data=values).drop_encoding()
    result.attrs = {k: v for k, v in y.attrs.items() if k == "units"} | dict(series.labels.place)
    return result


def _positions(at: Any, length: int) -> np.ndarray:
    if at is None:
        return np.arange(length, dtype=float)[:, None]
    if np.ndim(at) == 2:
        positions = to_float(to_host(as_array(at, "at")), "float64")
    else:
        positions = as_times(at)[0][:, None]
    if len(positions) != length or positions.shape[1] not in (1, 2):
        raise ValueError(f"at must be ({length},) or ({length}, 2); got shape {np.shape(at)}")
    if not np.isfinite(positions).all():
        raise ValueError("at has missing values; every observation needs its time or place")
    return positions


def _basis(positions: np.ndarray, degree: int) -> np.ndarray:
    """Orthonormal columns that span the polynomials; fewer if the sites lie on a line."""
    low, reach = positions.min(axis=0), np.ptp(positions, axis=0)
    unit = 2 * (positions - low) / np.where(reach > 0, reach, 1) - 1
    each = [np.polynomial.legendre.legvander(column, degree) for column in unit.T]
    powers = (p for p in itertools.product(range(degree + 1), repeat=len(each)) if sum(p) <= degree)
    terms = [np.prod([v[:, k] for v, k in zip(each, p, strict=True)], axis=0) for p in powers]
    left, sizes, _ = np.linalg.svd(np.column_stack(terms), full_matrices=False)
    return left[:, sizes > 1e-9 * sizes[0]]


def _remove(rows: Array, basis: Array) -> Arrays:
    xp, series = array_namespace(rows), Centred.of(rows[:, None, :])
    seen = transpose(basis) * xp.astype(series.known, rows.dtype)
    spread, values = inverse(seen @ basis, resolution(rows)), series.values[:, 0, :]
    for _ in range(2):  # the second pass removes the rounding of the first
        values = values - apply_matrix(basis, apply_matrix(spread, apply_matrix(seen, values)))
    values = xp.where(series.known[:, 0, :], values, 0.0)
    # What an exact polynomial leaves is rounding, which a later fit would take for data.
    left, whole = (
        xp.max(xp.abs(a), axis=-1, keepdims=True) for a in (values, series.values[:, 0, :])
    )
    values = xp.where(left <= resolution(rows) / 100 * (whole + xp.abs(series.mean)), 0.0, values)
    return {"values": xp.where(series.known[:, 0, :], values, xp.nan)}
