"""Working correlations: what they share, and the two that need no matrices."""

from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.glm_family import Moments
from cpu_fallback.iteration import State
from gpukit.glm._clusters import Bucket, Clusters

STRONGEST = 0.9999
# The share of the way to a singular matrix that a correlation may go.
MARGIN = 0.99


class Residuals(NamedTuple):
    """Arrays (series, slots) at the present coefficients."""

    y: Array
    at: Moments
    scaled: Array  # Pearson's, with a mean square of 1, and 0 where missing
    used: Array  # 1 or 0


class Working:
    """Independence, and the interface of the others.

    Their state holds `alpha` (series, strata, parameters), `edge` (series,), and `known`, shaped
    as `alpha`: 1 where the data identify it.
    """

    parameters: tuple[str, ...] = ()

    def __init__(self, clusters: Clusters) -> None:
        self.clusters = clusters
        self.strata = max(1, len(clusters.strata))

    @property
    def names(self) -> list[str]:
        prefixes = [f"{stratum}: " for stratum in self.clusters.strata] or [""]
        return [prefix + name for prefix in prefixes for name in self.parameters]

    @property
    def values_per_series(self) -> int:
        """Working memory beyond the copies of the data."""
        return 0

    def tables(self) -> dict[str, np.ndarray]:
        """What `estimate` and `whiten` need on the engine's device."""
        return {}

    def start(self, zero: Array) -> State:
        xp = array_namespace(zero)
        shape = (zero.shape[0], self.strata, len(self.parameters))
        alpha = xp.broadcast_to(zero[:, None, None], shape)
        return {"alpha": alpha, "known": alpha, "edge": zero > 0, "shrink": zero + 1}

    def estimate(self, state: State, tables: State, residuals: Residuals, first: bool) -> State:
        """The parts of the state that change, given new residuals."""
        return {}

    def whiten(
        self, state: State, tables: State, columns: Array, used: Array
    ) -> tuple[list[Array], Array]:
        """R^(−1/2) times `columns` (series, c, slots), by bucket; and log det R."""
        blocks = [in_bucket(columns, bucket) for bucket in self.clusters.buckets]
        return blocks, array_namespace(used).zeros_like(used[:, 0])

    def reported(self, state: State) -> Array:
        """`alpha` as its names promise."""
        return state["alpha"]


def in_bucket(values: Array, bucket: Bucket) -> Array:
    """(..., slots) as (..., size, clusters)."""
    shape = (*values.shape[:-1], bucket.size, bucket.clusters)
    return array_namespace(values).reshape(values[..., bucket.span], shape)


class Exchangeable(Working):
    parameters = ("correlation",)

    def tables(self) -> dict[str, np.ndarray]:
        codes = [
            self.clusters.stratum[b.start : b.start + b.clusters] for b in self.clusters.buckets
        ]
        return {f"members {k}": np.eye(self.strata)[code] for k, code in enumerate(codes)}

    def estimate(self, state: State, tables: State, residuals: Residuals, first: bool) -> State:
        xp = array_namespace(residuals.used)
        products = pairs = largest = xp.zeros_like(state["alpha"][..., 0])
        for k, bucket in enumerate(self.clusters.buckets):
            r, members = in_bucket(residuals.scaled, bucket), tables[f"members {k}"]
            size = xp.sum(in_bucket(residuals.used, bucket), axis=-2)
            products = products + (xp.sum(r, axis=-2) ** 2 - xp.sum(r * r, axis=-2)) @ members
            pairs = pairs + (size * (size - 1)) @ members
            largest = xp.maximum(largest, xp.max(size[..., None] * members, axis=-2))
        mean = xp.where(pairs > 0, products / pairs, 0.0)
        lowest = xp.where(pairs > 0, -MARGIN / (largest - 1), -1.0)
        alpha = xp.where(mean > STRONGEST, STRONGEST, xp.maximum(mean, lowest))
        known = xp.astype(pairs > 0, alpha.dtype)
        edge = xp.any((mean > STRONGEST) | (mean < lowest), axis=-1)
        return {"alpha": alpha[..., None], "known": known[..., None], "edge": edge}

    def whiten(
        self, state: State, tables: State, columns: Array, used: Array
    ) -> tuple[list[Array], Array]:
        xp = array_namespace(used)
        blocks, log_det = [], xp.zeros_like(used[:, 0])
        for k, bucket in enumerate(self.clusters.buckets):
            block, present = in_bucket(columns, bucket), in_bucket(used, bucket)
            size = xp.sum(present, axis=-2)
            alpha = state["alpha"][..., 0] @ xp.matrix_transpose(tables[f"members {k}"])
            # R has one eigenvalue along the cluster's mean, and another across it.
            along, across = 1 + (size - 1) * alpha, 1 - alpha
            pull = xp.where(size > 0, (1 - xp.sqrt(across / along)) / size, 0.0)
            shift = xp.sum(block, axis=-2, keepdims=True) * pull[:, None, None, :]
            blocks.append((block - shift) * (present / xp.sqrt(across)[:, None, :])[:, None, ...])
            log_det = log_det + xp.sum(xp.log(along) + (size - 1) * xp.log(across), axis=-1)
        return blocks, log_det
