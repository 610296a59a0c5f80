"""Kriging of fields that share their sites, their gaps and their model."""

import math
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from cpu_fallback.arrays import Array, transpose
from cpu_fallback.kriging import distances, kriging_weights, semivariance
from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._engines.base import Arrays, Engine
from gpukit.spatial._dense import DenseSystem
from gpukit.spatial._fields import put_like, take
from gpukit.spatial._models import VariogramModel

# Places closer than this share of the sites' extent are one place.
_SAME_PLACE = 1e-10
# Repeated sites get at least this share of the variation as a nugget, which averages them.
_LEAST_NUGGET = 1e-8


@dataclass(frozen=True)
class Places:
    """Coordinates in a `Frame`, and the terms of the trend there."""

    coords: np.ndarray
    terms: np.ndarray

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, index: np.ndarray) -> "Places":
        return Places(self.coords[index], self.terms[index])

    def isotropic(self, model: VariogramModel) -> "Places":
        """In three dimensions, stretched so that the model is the same in all directions."""
        coords = self.coords
        if model.ratio != 1:
            east, north = math.sin(math.radians(model.angle)), math.cos(math.radians(model.angle))
            coords = coords @ [[east, north / model.ratio], [north, -east / model.ratio]]
        return Places(np.pad(coords, [(0, 0), (0, 3 - coords.shape[1])]), self.terms)


class System:
    """Predicts from `values` (fields, sites), which have no gaps. `unit` is the frame's scale."""

    def __init__(
        self, engine: Engine, values: Array, sites: Places, model: VariogramModel, unit: float
    ) -> None:
        xp = array_namespace(values)
        self._engine, self._model, self._values = engine, model, values
        self._sites = sites.isotropic(model)
        self._tree = KDTree(self._sites.coords)
        has_trend = sites.terms.shape[1] > 0
        self._level = values[:, :1] if has_trend else xp.zeros_like(values[:, :1])

        # The model is scaled to about 1. One that is all zero still averages, as a nugget would.
        (amplitude, self._reach), nugget = model._scales(unit), model._parameters()["nugget"]
        self._total = amplitude + nugget
        self._amplitude = amplitude / self._total if self._total else 0.0
        self._nugget = nugget / self._total if self._total else 1.0
        self._sill = 0.0 if has_trend else self._amplitude  # a constant term cancels it
        self._table = self._put(model._table())
        self._coords, self._terms = self._put(self._sites.coords), self._put(sites.terms)

        noise = np.full(len(sites), self._nugget)
        typical = semivariance(np.array([0.25 / self._reach]), model._shape, model._table())[0]
        if self._nugget < (least := _LEAST_NUGGET * self._amplitude * typical):
            noise[self._same_place(self._sites.coords, 2)[:, 1] < len(sites)] = least
        self._noise = self._put(noise)

    def predict(self, points: Places, neighbours: int | None, *, smooth: bool) -> Arrays:
        points = points.isotropic(self._model)
        if neighbours is not None and neighbours < len(self._sites):
            mean, variance = self._local(points, neighbours, skip_own=False)
        else:
            mean, variance = self._global(points)
        if smooth:
            return self._finish(mean, variance)
        return self._honour_sites(points, self._finish(mean, variance + self._nugget))

    def leave_one_out(self, neighbours: int | None) -> Arrays:
        if neighbours is None or neighbours + 1 >= len(self._sites):
            return self._finish(*self._dense().leave_one_out())
        mean, variance = self._local(self._sites, neighbours, skip_own=True)
        return self._finish(mean, variance + self._noise)

    def _put(self, array: np.ndarray) -> Array:
        return put_like(self._engine, array, self._values)

    def _same_place(self, coords: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` sites at each of `coords`; the number of sites stands for none."""
        found = self._tree.query(coords, count, distance_upper_bound=_SAME_PLACE)[1]
        return found.reshape(len(coords), count)

    def _dense(self) -> DenseSystem:
        def covariance(first: Array, second: Array) -> Array:
            lag = distances(first, second) / self._reach
            return self._sill - self._amplitude * semivariance(lag, self._model._shape, self._table)

        arrays = self._values - self._level, self._coords, self._noise, self._sites.terms
        return DenseSystem(self._engine, *arrays, covariance)

    def _global(self, points: Places) -> tuple[Array, Array]:
        dense = self._dense()

        def work(span: slice) -> Arrays:
            coords, terms = self._put(points.coords[span]), self._put(points.terms[span])
            mean, variance = dense.predict(coords, terms, self._sill)
            return {"mean": mean, "variance": variance}

        row_bytes = 8 * (12 * len(self._sites) + 3 * self._values.shape[0])
        found = self._engine.map_blocks(work, len(points), row_bytes, give=False)
        return found["mean"], found["variance"]

    def _local(self, points: Places, size: int, *, skip_own: bool) -> tuple[Array, Array]:
        xp, fields = array_namespace(self._values), self._values.shape[0]
        by_site = transpose(self._values - self._level)

        # Points taken patch by patch find their part of the tree in the cache.
        order = KDTree(points.coords, 64, compact_nodes=False, balanced_tree=False).indices

        def work(span: slice) -> Arrays:
            block = points[order[span]]
            near = self._tree.query(block.coords, size + skip_own)[1]
            near = near.reshape(len(block), size + skip_own).astype(np.int64, copy=False)
            if skip_own:
                own = near == order[span, None]
                own[:, -1] |= ~own.any(axis=1)  # crowded out by sites at the same place
                near = near[~own].reshape(len(block), size)
            neighbours = self._engine.put(near)
            weights, variance, _ = self._engine.run(
                kriging_weights,
                *(self._coords, self._noise, self._terms),
                *(self._put(block.coords), self._put(block.terms), neighbours, self._table),
                shape=self._model._shape,
                reach=self._reach,
                amplitude=self._amplitude,
                sill=self._sill,
            )
            seen = xp.take(by_site, xp.reshape(neighbours, (-1,)), axis=0)
            mean = weights[:, None, :] @ xp.reshape(seen, (len(block), size, fields))
            return {"mean": mean[:, 0, :], "variance": variance}

        row_bytes = 8 * size * (12 * size + fields + 40)
        found = self._engine.map_blocks(work, len(points), row_bytes, give=False)
        back = np.argsort(order)
        return take(self._engine, found["mean"], back), take(self._engine, found["variance"], back)

    def _finish(self, mean: Array, variance: Array) -> Arrays:
        """The results, (fields, points), in the data's units."""
        xp, failed = array_namespace(mean), array_namespace(mean).isnan(variance)
        mean = xp.where(failed, xp.nan, transpose(mean) + self._level)
        good = int(Status.OK if self._total else Status.CONSTANT)
        status = xp.where(failed, int(Status.SINGULAR), xp.full_like(mean, good, dtype=xp.uint8))
        variance = xp.zeros_like(mean) + xp.where(variance < 0, 0.0, variance) * self._total
        return {"mean": mean, "variance": variance, "status": status}

    def _honour_sites(self, points: Places, found: Arrays) -> Arrays:
        """At a site the field is known: it is the mean of what was measured there."""
        xp, count = array_namespace(self._values), len(self._sites)
        site = self._same_place(points.coords, 1)[:, 0]
        hit = site < count
        hit[hit] = (np.abs(points.terms[hit] - self._sites.terms[site[hit]]) < 1e-6).all(axis=1)
        if not hit.any():
            return found
        leader = self._same_place(self._sites.coords, 1)[:, 0]
        shares = 1 / np.bincount(leader)[leader]
        averages = csr_array((shares, (leader, np.arange(count))), shape=(count, count))
        measured = self._put((averages @ to_host(self._values).T).T)
        measured = take(self._engine, measured, leader[np.where(hit, site, 0)], axis=1)
        known = self._engine.put(hit) & ~xp.isnan(found["mean"])
        return found | {
            "mean": xp.where(known, measured, found["mean"]),
            "variance": xp.where(known, 0.0, found["variance"]),
        }
