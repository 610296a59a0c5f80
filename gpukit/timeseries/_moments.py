"""Sums of lagged products, from which every estimator here starts.

Series are (batch, d, n), with d = 1 for a single one. A time is missing if any variable is.
"""

from dataclasses import dataclass
from typing import Self

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal, indices, transpose
from cpu_fallback.linalg import whitening
from cpu_fallback.status import Status

_ROUNDING = 64  # units in the last place that a mean can be off by


@dataclass(frozen=True)
class Centred:
    values: Array  # minus their mean; 0 where missing
    known: Array  # (batch, 1, n)
    count: Array  # (batch,), as floats
    mean: Array  # (batch, d)
    scale: Array  # (batch, d), NaN for a constant variable

    @classmethod
    def of(cls, rows: Array) -> Self:
        xp = array_namespace(rows)
        known = xp.isfinite(rows)
        if rows.shape[1] > 1:
            known = xp.all(known, axis=1, keepdims=True)
        weight, values = xp.astype(known, rows.dtype), xp.where(known, rows, 0.0)
        count = xp.sum(weight, axis=-1)
        mean = xp.sum(values, axis=-1) / count
        values -= mean[..., None]
        values *= weight
        scale = xp.sqrt(xp.vecdot(values, values) / count)
        varies = scale > _ROUNDING * xp.finfo(rows.dtype).eps * xp.abs(mean)
        return cls(values, known, count[:, 0], mean, xp.where(varies, scale, xp.nan))

    @property
    def constant(self) -> Array:
        xp = array_namespace(self.scale)
        return xp.any(xp.isnan(self.scale), axis=-1)

    def complete(self, order: int) -> Array:
        """Which times (batch, 1, n − order) are known together with the `order` before them."""
        whole = self.known[..., order:]
        for lag in range(1, order + 1):
            whole = whole & self.known[..., order - lag : -lag]
        return whole

    def window_sums(self, order: int, used: Array) -> Array:
        """Σ z z' over the `used` times, for z = (1, lag 1, ..., lag `order`, now), standardised."""
        xp, n = array_namespace(used), self.values.shape[-1]
        weight = xp.astype(used, self.values.dtype)
        lags = [self.values[..., order - lag : n - lag] for lag in (*range(1, order + 1), 0)]
        windows = xp.concat([weight, *lags], axis=1)
        windows *= weight
        unit = xp.concat([xp.ones_like(self.scale[:, :1]), *[self.scale] * (order + 1)], axis=1)
        return windows @ transpose(windows) / outer(unit, unit)

    def lagged_sums(self, lags: int) -> tuple[Array, Array]:
        """Σ y(t) y(t − h)', standardised, and its number of terms, for h = 0..lags."""
        xp, n = array_namespace(self.values), self.values.shape[-1]
        values, weight = self.values, xp.astype(self.known[:, 0, :], self.values.dtype)
        sums = [values[..., h:] @ transpose(values[..., : n - h]) for h in range(lags + 1)]
        pairs = [xp.vecdot(weight[:, h:], weight[:, : n - h]) for h in range(lags + 1)]
        unit = outer(self.scale, self.scale)[:, None, ...]
        return xp.stack(sums, axis=1) / unit, xp.stack(pairs, axis=1)

    def correlations(self, lags: int) -> tuple[Array, Array]:
        """Correlations (batch, lags + 1, d, d), and the pairs behind each.

        The usual estimate is the mean product times 1 − h/n. Taking that mean over the pairs
        present, and n from first to last value, keeps gaps from pulling it towards 0.
        """
        xp = array_namespace(self.values)
        sums, pairs = self.lagged_sums(lags)
        time = xp.astype(indices(self.values.shape[-1], sums), sums.dtype)
        last, first = (xp.max(xp.where(self.known, t, -xp.inf), axis=-1) for t in (time, -time))
        taper = 1 - time[: lags + 1] / (last + first + 1)
        return sums * (taper / xp.where(pairs > 0, pairs, xp.nan))[..., None, None], pairs


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def about_means(sums: Array) -> tuple[Array, Array, Array]:
    """From `window_sums`: the count, the means, and the sums of products about them."""
    count = sums[:, 0, 0]
    means = sums[:, 0, 1:] / count[:, None]
    return count, means, sums[:, 1:, 1:] - outer(means, sums[:, 0, 1:])


def resolution(like: Array) -> float:
    """The share of a sum of squares below which a remainder is rounding."""
    return 1e3 * float(array_namespace(like).finfo(like.dtype).eps)


def regress(products: Array, size: int) -> tuple[Array, Array, Array]:
    """The last `size` terms on the rest: coefficients, the rest's inverse, what is left over."""
    factor = whitening(products[:, :-size, :-size], resolution(products))
    explained = products[:, -size:, :-size] @ transpose(factor)
    left = products[:, -size:, -size:] - explained @ transpose(explained)
    return explained @ factor, transpose(factor) @ factor, left


def log_determinant(factor: Array) -> Array:
    """Of the matrix whose `whitening` is `factor`."""
    xp = array_namespace(factor)
    return -2 * xp.sum(xp.log(diagonal(factor)), axis=-1)


def has_nan(values: Array) -> Array:
    """For each row of a batch."""
    xp = array_namespace(values)
    return xp.any(xp.isnan(values), axis=tuple(range(1, values.ndim)))


def first_status(*causes: tuple[Status, Array]) -> Array:
    """For each row, the first status whose condition holds; else OK."""
    xp = array_namespace(causes[0][1])
    status = xp.zeros_like(causes[0][1], dtype=xp.uint8)
    for code, holds in reversed(causes):
        status = xp.where(holds, xp.full_like(status, int(code)), status)
    return status


def only_where(kept: Array, values: Array) -> Array:
    """NaN for the rows that are not `kept`."""
    xp = array_namespace(values)
    return xp.where(kept[(..., *[None] * (values.ndim - kept.ndim))], values, xp.nan)
