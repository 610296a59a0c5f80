"""The smoothed losses as functions of residuals, for training any model on them."""

import math
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback import smoothing
from cpu_fallback.arrays import Array, transpose
from cpu_fallback.near_pairs import near_pair_loss
from gpukit._arrays import as_array, device_of, float_width, move, to_float, to_host
from gpukit._checks import between
from gpukit.regression._pair_loss import ordered_shares, sort_rows


def quantile_loss(
    residual: Any,
    *,
    q: float = 0.5,
    bandwidth: float | None = None,
    X: Any = None,
    cov: Any = None,
) -> Array:
    """The mean of E ρ(r + s Z) over each series, where ρ(r) = r (q − 1(r < 0)) and Z is normal.

    On tensors it is differentiable, twice, in `residual`, `X` and `cov`.

    Parameters
    ----------
    residual : array (..., n)
        Observed less fitted values. NaN, infinite and masked ones are left out.
    q : number in (0, 1)
    bandwidth : number
        One s for all, in the units of the residuals. 0 gives the unsmoothed loss.
    X, cov : arrays (..., n, p) and (..., p, p)
        Induced smoothing instead: s² = x' cov x. If `cov` has one row more than `X` has columns,
        as a fit's has, the first is the intercept's.

    Examples
    --------
    >>> float(quantile_loss([-1.0, 3.0], q=0.75, bandwidth=0))
    1.25
    """
    q, residual = between("q", q, 0, 1), _as_floats(residual, "residual")
    with device_of(residual):
        xp, rows = array_namespace(residual), _as_rows(residual, None, bandwidth, X, cov)
        width = smoothing.bandwidth(xp.sum(rows.u**2, axis=1) + rows.common**2)
        terms = smoothing.kink(rows.residual, width) + (q - 1) * rows.residual
        return rows.mean(xp.sum(rows.used * terms, axis=-1), xp.sum(rows.used, axis=-1))


def rank_loss(
    residual: Any, *, bandwidth: float | None = None, X: Any = None, cov: Any = None
) -> Array:
    """Wilcoxon's dispersion: the mean of E |rᵢ − rⱼ + s Z| over the pairs of each series.

    The arguments are those of `quantile_loss`; with `X` and `cov`, s² = (xᵢ − xⱼ)' cov (xᵢ − xⱼ).
    Neither the loss nor its backward pass holds all the pairs at once.

    Examples
    --------
    >>> float(rank_loss([0.0, 1.0, 3.0], bandwidth=0))
    2.0
    """
    return _pair_loss(_as_floats(residual, "residual"), None, bandwidth, X, cov)


def gehan_loss(
    residual: Any, *, event: Any, bandwidth: float | None = None, X: Any = None, cov: Any = None
) -> Array:
    """Σᵢⱼ eventᵢ E max(rⱼ − rᵢ + s Z, 0) over i ≠ j, divided by the number of pairs.

    `residual` is log time less the model's value, and `event` is 1 where the event was seen and 0
    where the time is censored. With no censoring it is `rank_loss`, whose arguments it shares.

    Examples
    --------
    The first time is censored, so nothing says that the others outlast it:

    >>> float(gehan_loss([0.0, 1.0, 4.0], event=[0, 1, 1], bandwidth=0))
    1.0
    """
    residual = _as_floats(residual, "residual")
    return _pair_loss(residual, _as_floats(event, "event", residual), bandwidth, X, cov)


class _Rows(NamedTuple):
    residual: Array  # this and the next three have a row for each series, and 0 where missing
    used: Array
    event: Array
    u: Array
    common: float
    batch: tuple[int, ...]

    def mean(self, total: Array, terms: Array) -> Array:
        xp = array_namespace(total)
        known = (terms > 0) & xp.all(xp.isfinite(self.u), axis=(1, 2))
        return xp.reshape(xp.where(known, total / xp.where(known, terms, 1.0), xp.nan), self.batch)


def _pair_loss(residual: Array, event: Array | None, bandwidth: Any, X: Any, cov: Any) -> Array:
    with device_of(residual), np.errstate(all="ignore"):
        xp, given = array_namespace(residual), _as_rows(residual, event, bandwidth, X, cov)
        count, used = xp.sum(given.used, axis=-1), given.used
        # Only differences matter, and centred ones keep their digits in the running sums.
        share = used / xp.where(count > 0, count, 1.0)[:, None]
        centred = given.residual - xp.sum(share * given.residual, axis=-1, keepdims=True)
        u = given.u - xp.sum(share[:, None, :] * given.u, axis=-1, keepdims=True)
        rows, _ = sort_rows(centred, u, given.event, used, common=given.common)
        ordered = xp.sum(ordered_shares(rows.residual[:, None, :], rows), axis=(1, 2)) / 2
        return given.mean(ordered + near_pair_loss(rows, given.common), count * (count - 1) / 2)


def _as_floats(value: Any, name: str, like: Array | None = None) -> Array:
    array = as_array(value, name)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"{name} must have an axis of observations; got {tuple(array.shape)}")
    array = to_host(array) if is_dask_array(array) else array
    with device_of(array if like is None else like):
        array = array if like is None else move(array, like)
        return to_float(array, float_width(array if like is None else like))


def _as_rows(residual: Array, event: Array | None, bandwidth: Any, X: Any, cov: Any) -> _Rows:
    xp, length = array_namespace(residual), residual.shape[-1]
    if (X is None) != (cov is None) or (X is None) == (bandwidth is None):
        raise TypeError("give either bandwidth=, or both X= and cov=")
    common = 0.0 if bandwidth in (None, 0) else between("bandwidth", bandwidth, 0)
    event = xp.ones_like(residual) if event is None else event
    if xp.any(xp.isfinite(event) & (event != 0) & (event != 1)):
        raise ValueError("event must be 1 (seen) or 0 (censored)")
    u, complete = xp.zeros_like(residual)[..., None, :], xp.isfinite(residual)
    if X is not None:
        u, complete = _whitened(_as_floats(X, "X", residual), _as_floats(cov, "cov", residual))
    try:
        shape = np.broadcast_shapes(residual.shape, event.shape, (*u.shape[:-2], u.shape[-1]))
    except ValueError:
        raise ValueError(
            f"event, X and cov must match the shape of residual, {tuple(residual.shape)}"
        ) from None

    def flat(array: Array, *tail: int) -> Array:
        full = xp.broadcast_to(array, (*shape[:-1], *tail, length))
        return xp.reshape(full, (math.prod(shape[:-1]), *tail, length))

    present = flat(xp.isfinite(residual) & xp.isfinite(event) & complete)
    residual, event = (xp.where(present, flat(array), 0.0) for array in (residual, event))
    used = xp.astype(present, residual.dtype)
    return _Rows(residual, used, event, flat(u, u.shape[-2]), common, tuple(shape[:-1]))


def _whitened(X: Array, cov: Array) -> tuple[Array, Array]:
    """u (..., p, n) with u'u = X cov X', and which rows of X are complete."""
    xp, X = array_namespace(X), X[:, None] if X.ndim == 1 else X
    size = cov.shape[-1]
    if cov.ndim < 2 or cov.shape[-2] != size or size - X.shape[-1] not in (0, 1):
        raise ValueError(
            f"cov must be (..., p, p) for the {X.shape[-1]} columns of X, with or without an "
            f"intercept; got {tuple(cov.shape)}"
        )
    complete = xp.all(xp.isfinite(X), axis=-1)
    X = xp.where(complete[..., None], X, 0.0)
    if size > X.shape[-1]:
        X = xp.concat([xp.ones_like(X[..., :1]), X], axis=-1)
    return transpose(X @ smoothing.cholesky((cov + transpose(cov)) / 2)), complete
