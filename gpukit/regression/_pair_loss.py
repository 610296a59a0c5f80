"""The Gehan loss Σᵢⱼ eventᵢ max(rⱼ − rᵢ, 0), which is Wilcoxon's dispersion if nothing is censored.

Rows are sorted, running sums give each sum as if every later residual were the larger, and
`near_pairs` corrects that for the pairs where it is in doubt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, constant, diagonal, indices, transpose
from cpu_fallback.near_pairs import NearSums, SortedRows, near_pairs
from cpu_fallback.smoothing import REACH, Smoothed, Sums, bandwidth, minimise
from cpu_fallback.status import Status

# Past this length, a search starts with narrow smoothing, which leaves about 100 pairs a row.
_LONG = 2000


@dataclass(frozen=True)
class Clusters:
    """Groups of observations, the same in every series. The arrays are on the host."""

    codes: np.ndarray  # from 0; observations without a group share one, and are left out
    known: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray) -> Self:
        return cls(np.unique(codes, return_inverse=True)[1], codes >= 0)

    def sums(self, values: Array) -> Array:
        """Sums (..., groups) of values (..., n)."""
        xp, last = array_namespace(values), values.ndim - 1
        order = constant(np.argsort(self.codes, kind="stable"), values, xp.int64)
        running = _running(xp.take(values, order, axis=last))
        edges = xp.take(running, constant(self.edges(), values, xp.int64), axis=last)
        return edges[..., 1:] - edges[..., :-1]

    def edges(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(np.bincount(self.codes))])


def _running(values: Array) -> Array:
    xp = array_namespace(values)
    return xp.concat([xp.zeros_like(values[..., :1]), xp.cumulative_sum(values, axis=-1)], axis=-1)


def _trace(matrices: Array) -> Array:
    return array_namespace(matrices).sum(diagonal(matrices), axis=-1)[:, None, None]


def in_order(values: Array, order: Array) -> Array:
    """Each series of (series, n) or (series, p, n) values in its own `order`."""
    xp, (*rows, length) = array_namespace(values), values.shape
    # One flat index is several times quicker than take_along_axis.
    starts = xp.reshape(indices(math.prod(rows), order) * length, (*rows, 1))
    flat = xp.reshape(starts + (order if values.ndim == 2 else order[:, None, :]), (-1,))
    return xp.reshape(xp.take(xp.reshape(values, (-1,)), flat, axis=0), values.shape)


def sort_rows(
    residual: Array,
    u: Array,
    event: Array,
    used: Array,
    *,
    common: float = 0.0,
    within: Clusters | None = None,
) -> tuple[SortedRows, Array]:
    """Rows as `near_pairs` takes them, in one segment or one for each cluster, and their order."""
    xp, length = array_namespace(residual), residual.shape[-1]
    residual = xp.where(used > 0, residual, 0.0)
    reach = REACH * (bandwidth(xp.sum(u**2, axis=1)) + common / 2)
    low = xp.where(used > 0, residual - reach, xp.inf)
    order, stop = xp.argsort(low, axis=-1, stable=False), 0 * indices(length, low) + length
    if within is not None:
        codes = xp.broadcast_to(constant(within.codes, low, xp.int64), order.shape)
        order = in_order(order, xp.argsort(in_order(codes, order), axis=-1, stable=True))
        stop = constant(within.edges()[1:][np.sort(within.codes)], low, xp.int64)
    residual, low, event, u = (in_order(values, order) for values in (residual, low, event, u))
    return SortedRows(residual, low, event, u, stop), order


def ordered_shares(values: Array, rows: SortedRows, within: Clusters | None = None) -> Array:
    """For each row of `values` (series, p, n), Σ eventᵢ (valuesⱼ − valuesᵢ) over its pairs i<j."""
    xp, event = array_namespace(values), rows.event[:, None, :]
    used = xp.astype(xp.isfinite(rows.low), values.dtype)[:, None, :]

    # A row may count among its own partners, since its difference from itself is zero.
    def before(terms: Array) -> Array:
        if within is None:
            return xp.cumulative_sum(terms, axis=-1)
        running = _running(terms)
        start = constant(within.edges()[np.sort(within.codes)], terms, xp.int64)
        return running[..., 1:] - xp.take(running, start, axis=2)

    def after(terms: Array) -> Array:
        running = xp.cumulative_sum(terms, axis=-1)
        ends = running[..., -1:] if within is None else xp.take(running, rows.stop - 1, axis=2)
        return ends - running

    as_later = used * (values * before(event) - before(event * values))
    return as_later + event * (after(values) - values * after(used))


@dataclass(frozen=True)
class PairLoss:
    x: Array  # (series, p, n), centred, and 0 where missing
    used: Array
    event: Array
    gram: Array
    absorbed: Array  # the part of `gram` whose scatter the fit itself takes out of the residuals
    correlation: Array | None  # pairs within a cluster weigh 1 − correlation
    clusters: Clusters | None
    covariance: str | None  # "sandwich" or "iid"; None if the size of the variance is enough
    run: Callable[..., NearSums]
    narrowing: float = 1.0

    @classmethod
    def of(
        cls,
        x: Array,
        used: Array,
        event: Array,
        *,
        clusters: Clusters | None,
        covariance: str | None,
        run: Callable[..., NearSums],
    ) -> Self:
        """`x` is (n, p) or (series, n, p), without the intercept."""
        xp, weights = array_namespace(x), used[:, None, :]
        x = transpose(x) * weights
        count = xp.sum(weights, axis=-1, keepdims=True)
        x = (x - xp.sum(x, axis=-1, keepdims=True) / xp.where(count > 0, count, 1.0)) * weights
        gram = x @ transpose(x)
        white = linalg.whitening(gram) @ x
        if clusters is None:
            absorbed = (x * xp.sum(white**2, axis=1, keepdims=True)) @ transpose(x)
        else:
            parts = (clusters.sums(x * white[:, k : k + 1, :]) for k in range(x.shape[1]))
            absorbed = sum(part @ transpose(part) for part in parts)
        return cls(x, used, event, gram, absorbed, None, clusters, covariance, run)

    def fitted(self, coef: Array) -> Array:
        return (coef[:, None, :] @ self.x)[:, 0, :]

    def take(self, rows: Array) -> Self:
        xp = array_namespace(rows)
        names = ("x", "used", "event", "gram", "absorbed", "correlation")
        own = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return replace(self, **{name: xp.take(a, rows, axis=0) for name, a in own.items()})

    def units(self) -> Array:
        """How many independent units each series has."""
        xp = array_namespace(self.used)
        used = self.used if self.clusters is None else self.clusters.sums(self.used)
        return xp.sum(xp.astype(used > 0, used.dtype), axis=-1)

    def shares(self, residual: Array, root: Array, *, ordered: bool = True) -> NearSums:
        """Each row's share of the score (they add up to twice it), and the Hessian.

        Unless `ordered`, the shares come in any order.
        """
        xp, u = array_namespace(residual), transpose(root * self.narrowing) @ self.x

        def sweep(within: Clusters | None) -> NearSums:
            rows, order = sort_rows(residual, u, self.event, self.used, within=within)
            near = self.run(near_pairs, rows)
            shares = ordered_shares(rows.u, rows, within) - near.shares
            if ordered:
                shares = in_order(shares, xp.argsort(order, axis=-1, stable=False))
            return NearSums(shares / self.narrowing, near.hessian / self.narrowing**2)

        everywhere = sweep(None)
        if self.correlation is None:
            return everywhere
        pairs = zip(everywhere, sweep(self.clusters), strict=True)
        return NearSums(*(a - self.correlation[:, None, None] * b for a, b in pairs))

    def sums(self, residual: Array, root: Array) -> Sums:
        xp = array_namespace(residual)
        shares, hessian = self.shares(residual, root, ordered=self.clusters is not None)
        score, gram = xp.sum(shares, axis=-1) / 2, transpose(root) @ self.gram @ root
        count = xp.sum(self.used, axis=-1)[:, None, None]
        if self.covariance is None:
            return Sums(score, hessian, count**3 / 3 * gram)
        if self.covariance == "iid":
            # The Hessian is then a multiple of X'X, and this makes the sandwich use only that.
            rate = _trace(hessian) / _trace(gram)
            shaped = hessian / xp.where(rate > 0, rate, 1.0)
            shaped = xp.where(rate > 0, shaped @ linalg.inverse(gram) @ shaped, gram)
            return Sums(score, hessian, count * (count + 1) / 3 * shaped)
        # The score is a U-statistic, whose variance is that of its shares. What the fit absorbs
        # of them is put back at the average rate, so a lone category still has a variance.
        shares = shares if self.clusters is None else self.clusters.sums(shares)
        units = self.units()[:, None, None]
        variance = shares @ transpose(shares) * (units / (units - 1))
        absorbed = transpose(root) @ self.absorbed @ root
        return Sums(score, hessian, variance + _trace(variance) / _trace(gram) * absorbed)

    def narrowed(self) -> Self:
        length = self.x.shape[-1]
        return replace(self, narrowing=math.sqrt(100 / length)) if length > _LONG else self

    def minimise(self, y: Array, root: Array, floor: Array, **options: Any) -> Smoothed:
        xp, narrowed = array_namespace(y), self.narrowed()
        y = xp.where(xp.isnan(y), 0.0, y)
        if not options["adapt"]:
            return minimise(replace(self, covariance=None), y, root, floor, **options)
        if narrowed is self:
            return minimise(self, y, root, floor, **options)
        rough = minimise(narrowed, y, root, floor, adapt=True, tol=0.01, max_iter=40)
        good = (rough.status == int(Status.OK))[:, None]
        coef, root = xp.where(good, rough.coef, 0.0), xp.where(good[..., None], rough.root, root)
        fine = minimise(self, y - self.fitted(coef), root, floor, **options)
        return fine._replace(coef=coef + fine.coef, iterations=rough.iterations + fine.iterations)

    def influence(self, residual: Array, root: Array) -> Array:
        """How far each row (series, p, n) moves the coefficients."""
        shares, hessian = self.narrowed().shares(residual, root)
        return root @ linalg.inverse(hessian) @ shares

    def rank_correlation(self, residual: Array) -> Array:
        """The correlation of the residuals' ranks within clusters, in [0, 1]."""
        assert self.clusters is not None
        xp = array_namespace(residual)

        def places(values: Array) -> Array:
            order = xp.argsort(xp.where(self.used > 0, values, xp.inf), axis=-1, stable=True)
            return xp.astype(xp.argsort(order, axis=-1), residual.dtype)

        # Counting from both ends centres the ranks, and gives tied residuals the same one.
        ranks = self.used * (places(residual) - places(-residual))
        sizes, squares = self.clusters.sums(self.used), xp.sum(ranks**2, axis=-1)
        products = xp.sum(self.clusters.sums(ranks) ** 2, axis=-1) - squares
        share = products / squares * xp.sum(sizes, axis=-1) / xp.sum(sizes * (sizes - 1), axis=-1)
        return xp.where(share > 1, 1.0, xp.where(share > 0, share, 0.0))
