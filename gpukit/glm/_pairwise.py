"""Working correlations that are built pair by pair, as full matrices."""

import math
from collections.abc import Callable

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, constant, diagonal, identity, transpose
from cpu_fallback.glm_family import within
from cpu_fallback.iteration import State
from gpukit.glm._clusters import Clusters
from gpukit.glm._working import MARGIN, STRONGEST, Residuals, Working, in_bucket

MAX_CLUSTER, MAX_CELLS, MAX_VISITS = 2000, 50_000_000, 100
_SHRINK = 0.9
_LARGEST_LOG_ODDS_RATIO = 15.0


class Pairwise(Working):
    """Pairs of one kind share a correlation. The state's `rho` is (series, kinds)."""

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        if clusters.largest > MAX_CLUSTER or clusters.cells > MAX_CELLS:
            raise ValueError(
                f"this correlation needs a matrix for each cluster, so it takes clusters of up to "
                f"{MAX_CLUSTER:,} and {MAX_CELLS:,} cells in all; got {clusters.largest:,} and "
                f"{clusters.cells:,}. The exchangeable correlation has no limit"
            )
        self.first, self.second = clusters.pairs
        self._tables: dict[str, np.ndarray] = {}

    def classify(self, kinds: np.ndarray, count: int) -> None:
        """Each pair's kind, of `count` for each stratum."""
        kinds, total = self.clusters.stratum[self.first] * count + kinds, self.strata * count
        order = np.argsort(kinds, kind="stable")
        self._tables |= {"first": self.first[order], "second": self.second[order]}
        self._tables["bounds"] = np.searchsorted(kinds[order], np.arange(total + 1))
        self._keep_matrices(kinds, total)

    def _keep_matrices(self, kinds: np.ndarray, total: int) -> None:
        self.kinds = total
        self._tables |= {
            f"cells {k}": v for k, v in enumerate(self.clusters.matrices(kinds, total))
        }

    @property
    def values_per_series(self) -> int:
        return 12 * self.clusters.cells + 20 * self.kinds

    def tables(self) -> dict[str, np.ndarray]:
        return self._tables

    def start(self, zero: Array) -> State:
        rho = array_namespace(zero).broadcast_to(zero[:, None], (zero.shape[0], self.kinds))
        return super().start(zero) | {"rho": rho}

    def averages(self, tables: State, residuals: Residuals) -> tuple[Array, Array]:
        """The mean product of residuals and the number of pairs: (series, strata, kinds) each."""
        xp = array_namespace(residuals.used)

        def sums(values: Array) -> Array:
            products = xp.take(values, tables["first"], axis=1) * xp.take(
                values, tables["second"], axis=1
            )
            running = xp.cumulative_sum(products, axis=1, include_initial=True)
            ends = xp.take(running, tables["bounds"], axis=1)
            shape = (values.shape[0], self.strata, self.kinds // self.strata)
            return xp.reshape(ends[:, 1:] - ends[:, :-1], shape)

        counts = sums(residuals.used)
        return xp.where(counts > 0, sums(residuals.scaled) / counts, 0.0), counts

    def whiten(
        self, state: State, tables: State, columns: Array, used: Array
    ) -> tuple[list[Array], Array]:
        """Correlations that no matrix can have are shrunk towards 0, and stay so."""
        xp = array_namespace(used)
        rho = xp.where(xp.isfinite(state["rho"]), state["rho"], 0.0)
        rho = xp.concat([rho, xp.zeros_like(used[:, :1])], axis=1)
        failed = xp.zeros_like(state["edge"])
        while True:
            factors = self._factors(rho * state["shrink"][:, None], tables, used)
            log_det = xp.zeros_like(used[:, 0])
            for factor, bucket in zip(factors, self.clusters.buckets, strict=True):
                copies = bucket.clusters // factor.shape[1]
                log_det = log_det - 2 * copies * xp.sum(xp.log(diagonal(factor)), axis=(1, 2))
            # One step more after the last failure keeps the matrix well away from singular.
            failed, again = xp.isnan(log_det), failed | xp.isnan(log_det)
            if not xp.any(again):
                break
            state["shrink"] = xp.where(again, state["shrink"] * _SHRINK, state["shrink"])
        blocks = []
        for factor, bucket in zip(factors, self.clusters.buckets, strict=True):
            block = in_bucket(columns, bucket)
            if factor.shape[1] == 1:
                blocks.append(factor @ block)
            else:
                swapped = (0, 3, 2, 1)
                blocks.append(xp.permute_dims(factor @ xp.permute_dims(block, swapped), swapped))
        return blocks, log_det

    def _factors(self, rho: Array, tables: State, used: Array) -> list[Array]:
        xp, factors = array_namespace(used), []
        for k, bucket in enumerate(self.clusters.buckets):
            cells, present = tables[f"cells {k}"], transpose(in_bucket(used, bucket))
            matrices = xp.take(rho, xp.reshape(cells, (-1,)), axis=1)
            matrices = xp.reshape(matrices, (rho.shape[0], *cells.shape))
            if not xp.all(present > 0):
                matrices = matrices * (present[..., :, None] * present[..., None, :])
            factors.append(_whitening(matrices + identity(bucket.size, rho)))
        return factors


def _whitening(matrices: Array) -> Array:
    """As `linalg.whitening`, by halves, so that large matrices spend their time in products."""
    xp, half = array_namespace(matrices), matrices.shape[-1] // 2
    if not half:
        return 1 / xp.sqrt(xp.where(matrices > 1e-9, matrices, xp.nan))
    top = _whitening(matrices[..., :half, :half])
    cross = matrices[..., half:, :half] @ transpose(top)
    bottom = _whitening(matrices[..., half:, half:] - cross @ transpose(cross))
    upper = xp.concat([top, xp.zeros_like(transpose(cross))], axis=-1)
    return xp.concat([upper, xp.concat([-(bottom @ cross) @ top, bottom], axis=-1)], axis=-2)


def time_gaps(clusters: Clusters) -> np.ndarray:
    first, second = clusters.pairs
    gaps = clusters.time[second] - clusters.time[first]
    if (gaps == 0).any():
        rows = clusters.rows[[first[np.argmin(gaps)], second[np.argmin(gaps)]]]
        raise ValueError(
            f"observations {rows[0]} and {rows[1]} share a cluster and a time; this correlation "
            "needs the times in a cluster to differ"
        )
    return gaps


def _visits(clusters: Clusters) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and each slot's place among them."""
    time_gaps(clusters)
    times = np.unique(clusters.time[clusters.rows >= 0])
    return times, np.searchsorted(times, clusters.time)


class Averaged(Pairwise):
    """Each parameter is the mean product of one kind of pair. Other kinds are uncorrelated."""

    limit = STRONGEST

    def estimate(self, state: State, tables: State, residuals: Residuals, first: bool) -> State:
        xp, size = array_namespace(residuals.used), len(self.parameters)
        means, counts = self.averages(tables, residuals)
        alpha = within(means[..., :size], -self.limit, self.limit)
        rho = xp.concat([alpha, xp.zeros_like(means[..., size:])], axis=-1)
        return {
            "alpha": alpha,
            "known": xp.astype(counts[..., :size] > 0, alpha.dtype),
            "edge": xp.any(xp.abs(alpha) == self.limit, axis=(1, 2)),
            "rho": xp.reshape(rho, state["rho"].shape),
        }

    def reported(self, state: State) -> Array:
        return state["alpha"] * state["shrink"][:, None, None]


class MovingAverage(Averaged):
    parameters = ("correlation",)

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        times, visit = _visits(clusters)
        scheduled = times.size <= 2 * clusters.largest
        turn = visit if scheduled else clusters.turn
        self.classify((turn[self.second] - turn[self.first] != 1).astype(np.int64), 2)
        self.limit = MARGIN / (2 * math.cos(math.pi / (max(clusters.largest, 2) + 1)))


class Unstructured(Averaged):
    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        times, visit = _visits(clusters)
        if times.size > MAX_VISITS:
            raise ValueError(
                f"an unstructured correlation needs clusters to share up to {MAX_VISITS} times; "
                f"got {times.size:,} different ones"
            )
        j, k = np.triu_indices(times.size, 1)
        self.parameters = tuple(
            f"{a:.8g}, {b:.8g}" for a, b in zip(times[j], times[k], strict=True)
        )
        place = np.zeros((times.size, times.size), np.int64)
        place[j, k] = np.arange(j.size)
        self.classify(place[visit[self.first], visit[self.second]], j.size)


class OddsRatio(Pairwise):
    """The log odds ratio of two binary responses is linear in terms of the pair.

    Each estimate is a scoring step on the likelihood of all the pairs' two-by-two tables.
    """

    def __init__(self, clusters: Clusters, pair_terms: Callable[..., object] | None) -> None:
        super().__init__(clusters)
        terms = np.ones((self.first.size, 1))
        self.parameters = ("log odds ratio",)
        if pair_terms is not None:
            given = pair_terms(clusters.rows[self.first], clusters.rows[self.second])
            own = np.asarray(given, dtype=float)
            own = own[:, None] if own.ndim == 1 else own
            if own.ndim != 2 or len(own) != len(terms) or not np.isfinite(own).all():
                raise ValueError(
                    f"pair_terms must give a row of finite numbers for each of the {len(terms):,} "
                    f"pairs; got the shape {own.shape}"
                )
            terms = np.hstack([terms, own])
            if len(terms) and np.linalg.matrix_rank(terms / _sizes(terms)) < terms.shape[1]:
                raise ValueError(
                    "pair_terms must not be constant or collinear; an intercept is added"
                )
            self.parameters += tuple(f"pair term {k + 1}" for k in range(own.shape[1]))
        self._sizes = _sizes(terms)
        member = np.eye(self.strata)[clusters.stratum[self.first]]
        design = member[:, :, None] * (terms / self._sizes)[:, None, :]
        self._tables = {"first": self.first, "second": self.second}
        self._tables["design"] = design.reshape(len(terms), self.strata * terms.shape[1])
        self._keep_matrices(np.arange(len(terms)), len(terms))

    @property
    def values_per_series(self) -> int:
        return super().values_per_series + 2 * self._tables["design"].size

    def estimate(self, state: State, tables: State, residuals: Residuals, first: bool) -> State:
        xp, design, shape = array_namespace(residuals.used), tables["design"], state["alpha"].shape
        (y, y2), (mean, mean2), (used, used2) = (
            [xp.take(v, tables[end], axis=1) for end in ("first", "second")]
            for v in (residuals.y, within(residuals.at.mean, 1e-6, 1 - 1e-6), residuals.used)
        )
        used = used * used2 > 0
        alpha = xp.reshape(state["alpha"], (shape[0], design.shape[1]))
        both = _both(mean, mean2, alpha @ transpose(design))
        table = [
            xp.where(p > 1e-15, p, 1e-15)
            for p in (both, mean - both, mean2 - both, 1 - mean - mean2 + both)
        ]
        weights = xp.where(used, 1 / sum(1 / p for p in table), 0.0)
        seen = xp.where(
            y > 0, xp.where(y2 > 0, table[0], -table[1]), xp.where(y2 > 0, -table[2], table[3])
        )
        information = (transpose(design) * weights[:, None, :]) @ design
        known = xp.astype(diagonal(information) > 0, alpha.dtype)
        floor = 1 - known + 1e-12 * diagonal(information)
        inverse = linalg.inverse(information + identity(design.shape[1], alpha) * floor[:, None, :])
        step = apply_matrix(inverse, xp.where(used, weights / seen, 0.0) @ design)
        step = step / within(xp.max(xp.abs(step), axis=-1, keepdims=True) / 2, 1.0, xp.inf)
        moved = within(alpha + step, -_LARGEST_LOG_ODDS_RATIO, _LARGEST_LOG_ODDS_RATIO)
        both = _both(mean, mean2, moved @ transpose(design))
        return {
            "alpha": xp.reshape(moved, shape),
            "known": xp.reshape(known, shape),
            "edge": xp.any(xp.abs(moved) == _LARGEST_LOG_ODDS_RATIO, axis=-1),
            "rho": (both - mean * mean2) / xp.sqrt(mean * (1 - mean) * mean2 * (1 - mean2)),
            "unsettled": xp.max(xp.abs(moved - alpha), axis=-1) > 1e-7,
        }

    def reported(self, state: State) -> Array:
        return state["alpha"] / constant(self._sizes, state["alpha"])


def _sizes(terms: np.ndarray) -> np.ndarray:
    sizes = np.abs(terms).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1)


def _both(first: Array, second: Array, log_ratio: Array) -> Array:
    """The chance that both are 1, from their own chances and the log odds ratio."""
    xp = array_namespace(first)
    ratio = xp.exp(log_ratio)
    sum_ = 1 + (first + second) * (ratio - 1)
    root = xp.sqrt(sum_ * sum_ - 4 * ratio * (ratio - 1) * first * second)
    return xp.where(
        sum_ > 0, 2 * ratio * first * second / (sum_ + root), (sum_ - root) / (2 * (ratio - 1))
    )
