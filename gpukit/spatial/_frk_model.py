"""The reduced-rank model: its parameters, and its coefficients given the data.

After one pass over the sites, all work is on matrices of the size of the basis.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from array_api_compat import array_namespace, device
from scipy.spatial import KDTree

from cpu_fallback.arrays import Array, constant, diagonal, identity
from cpu_fallback.status import Status
from gpukit._arrays import move, to_float
from gpukit._engines.base import Arrays, Engine
from gpukit.spatial._fields import alike_fields, rejoin, take
from gpukit.spatial._frk_basis import Design
from gpukit.spatial._frk_bins import BINNED, BinnedBasis, Bins, lifted

_FLOOR = 1e-8  # of a variance, as a share of the residuals' own
_MAX_STEPS, _TOLERANCE = 200, 1e-4
_SPARE = 3  # sites beyond the terms of the trend


@dataclass(frozen=True)
class Sums:
    """Products of the design T and one field's residuals D from its trend, scaled to variance 1."""

    gram: Array  # T'T
    cross: Array  # T'D
    count: int
    terms: int

    def posterior(self, root: Array, nugget: float) -> tuple[Array, Array]:
        """Mean and covariance of all coefficients, when those of the basis have V = root root'."""
        xp, eye, terms = array_namespace(root), identity(self.gram.shape[0], root), self.terms
        mixing = xp.concat([eye[:terms, :], root @ eye[terms:, :]], axis=0)
        prior = eye[:, terms:] @ eye[terms:, :]
        spread = mixing @ xp.linalg.solve(mixing.T @ self.gram @ mixing / nugget + prior, mixing.T)
        return spread @ self.cross / nugget, spread

    def restricted_likelihood(self, radius: np.ndarray) -> tuple[Array, float, Status]:
        """One variance for each resolution, by the fixed point of the REML equations."""
        xp, like = array_namespace(self.gram), self.gram
        level = np.unique(radius, return_inverse=True)[1]
        members = constant(np.arange(level.max() + 1)[:, None] == level, like)
        free = constant(np.zeros(self.terms), like)
        variances, nugget = xp.ones_like(members[:, 0]), 1.0
        for _ in range(_MAX_STEPS):
            ridge = xp.concat([free, nugget / (variances @ members)])
            spread = xp.linalg.inv(self.gram + identity(ridge.shape[0], like) * ridge)
            mean = spread @ self.cross
            freedom = members @ (1 - ridge * diagonal(spread))[self.terms :]
            left = self.count - float(mean @ self.cross + xp.sum(ridge * mean**2))
            used = self.terms + float(xp.sum(freedom))
            new = members @ mean[self.terms :] ** 2 / xp.clip(freedom, min=_FLOOR)
            new, before = xp.clip(new, min=_FLOOR), nugget
            nugget = max(left / max(self.count - used, _FLOOR), _FLOOR)
            # A change counts by the degrees of freedom that it governs, so a dying level ends.
            moved = float(xp.sum(xp.abs(xp.log(new / variances)) * freedom)) / used
            variances = new
            if settled := moved + abs(math.log(nugget / before)) < _TOLERANCE:
                break
        root = identity(len(radius), like) * xp.sqrt(variances @ members)
        return root, nugget, Status.OK if settled else Status.NOT_CONVERGED


@dataclass(frozen=True)
class Fitter:
    """Fits a batch of fields. Those with the same gaps share the pass over the sites."""

    design: Design
    method: str
    centres: np.ndarray | None  # of the bins

    def __call__(self, engine: Engine, values: Array) -> Arrays:
        present, groups = alike_fields(values)
        if not groups:
            return self._filled(values, 0, Status.TOO_FEW)
        placed = ~np.isnan(self.design.terms[:, 0])
        parts = [
            self._fit(take(engine, values, group), np.flatnonzero(present[group[0]] & placed))
            for group in groups
        ]
        return rejoin(engine, parts, groups)

    def _fit(self, values: Array, rows: np.ndarray) -> Arrays:
        xp, terms = array_namespace(values), self.design.terms.shape[1]
        if len(rows) < terms + _SPARE:
            return self._filled(values, len(rows), Status.TOO_FEW)
        rows, bins = self._sorted(rows)
        left, sizes, right = np.linalg.svd(self.design.terms[rows], full_matrices=False)
        if sizes[-1] < 1e-6 * sizes[0]:
            return self._filled(values, len(rows), Status.SINGULAR)

        values, left = xp.take(values, move(rows, values), axis=1), constant(left, values)
        level = xp.mean(values, axis=1, keepdims=True)
        along = (values - level) @ left
        residuals = values - level - along @ left.T
        trend = (
            along @ constant(right / sizes[:, None], values) + level * identity(terms, left)[0, :]
        )
        scale = xp.sqrt(xp.mean(residuals**2, axis=1))
        flat = scale <= 100 * xp.finfo(values.dtype).eps * xp.max(xp.abs(values), axis=1)
        residuals = residuals / xp.where(flat, 1.0, scale)[:, None]

        gram, cross, means = self._pass(rows, residuals, bins)
        basis = BinnedBasis.of(means[:, terms:]) if bins and len(bins.count) else None
        found = []
        for k in range(values.shape[0]):
            sums = Sums(gram, cross[k, :], len(rows), terms)
            if flat[k]:
                one = self._filled(values[:1, :], len(rows), Status.EXACT_FIT, fill=0.0)
            elif bins and not (basis and 0 < basis.left.shape[1] < len(bins.count)):
                one = self._filled(values[:1, :], len(rows), Status.TOO_FEW)
            else:
                one = self._solve(sums, residuals[k, :], scale[k], bins, basis)
            one["_mean"][0, :terms] += trend[k, :]
            found.append(one)
        return {name: xp.concat([one[name] for one in found]) for name in found[0]}

    def _sorted(self, rows: np.ndarray) -> tuple[np.ndarray, Bins | None]:
        if self.centres is None:
            return self.design.compact(rows), None
        tree = KDTree(self.centres, 4)
        label = np.argsort(tree.indices)[tree.query(self.design.places[rows])[1]]
        order = np.argsort(label, kind="stable")
        return rows[order], Bins.of(label[order])

    def _pass(
        self, rows: np.ndarray, residuals: Array, bins: Bins | None
    ) -> tuple[Array, Array, Array]:
        """T'T, D'T, and the mean of T in each bin."""
        size, (gram, cross, means) = self.design.size, (0.0, 0.0, 0.0)
        for patch in self.design.patches(rows, residuals):
            design = patch.design
            gram += patch.widen(patch.widen(design.T @ design, size, 0), size, 1)
            cross += patch.widen(residuals[:, patch.rows] @ design, size, 1)
            if bins:
                means += patch.widen(bins.partial_means(design, patch.rows.start), size, 1)
        return gram, cross, means

    def _solve(
        self,
        sums: Sums,
        residuals: Array,
        scale: Array,
        bins: Bins | None,
        basis: BinnedBasis | None,
    ) -> Arrays:
        if bins and basis:
            estimate, fit = BINNED[self.method]
            covariance, found = fit(estimate(residuals, bins), basis)
            (root, positive), nugget = lifted(covariance), max(float(found), _FLOOR)
            status = Status.OK if positive else Status.BOUNDARY
        else:
            root, nugget, status = sums.restricted_likelihood(self.design.radius)
        mean, spread = sums.posterior(root, nugget)
        status = Status.BOUNDARY if nugget <= _FLOOR else status
        return self._filled(residuals[None, :1], sums.count, status) | {
            "covariance": (scale**2 * (root @ root.T))[None, ...],
            "nugget": (scale**2 * nugget)[None],
            "_mean": (scale * mean)[None, ...],
            "_spread": (scale**2 * spread)[None, ...],
        }

    def _filled(self, values: Array, count: int, status: Status, fill: float = math.nan) -> Arrays:
        xp, size, rank = array_namespace(values), self.design.size, len(self.design.knots)

        def full(value: float, *shape: int, dtype: object = values.dtype) -> Array:
            return xp.full((values.shape[0], *shape), value, dtype=dtype, device=device(values))

        return {
            "covariance": full(fill, rank, rank),
            "nugget": full(fill),
            "count": full(count, dtype=xp.int64),
            "status": full(int(status), dtype=xp.uint8),
            "_mean": full(fill, size),
            "_spread": full(fill, size, size),
        }


def predict(
    design: Design, smooth: bool, width: str, engine: Engine, mean: Array, *companions: Array
) -> Arrays:
    """Each field at the design's places, from its coefficients' `mean` and covariance."""
    xp, (spread, nugget, status) = array_namespace(mean), companions
    spread = xp.reshape(spread, (-1, design.size, design.size))
    placed = ~np.isnan(design.terms[:, 0])
    order = np.concatenate([design.compact(np.flatnonzero(placed)), np.flatnonzero(~placed)])
    design = replace(design, places=np.where(placed[:, None], design.places, design.knots[0]))
    parts = []
    for patch in design.patches(order, mean):
        near, terms = move(patch.columns, mean), patch.design
        own = xp.take(xp.take(spread, near, axis=1), near, axis=2)
        variance = xp.sum((terms @ own) * terms, axis=-1)
        reached = xp.any(terms[:, design.terms.shape[1] :] > 0, axis=1)
        parts.append((xp.take(mean, near, axis=1) @ terms.T, variance, reached[None, :]))
    back = move(np.argsort(order), mean)
    value, variance, reached = (
        xp.take(xp.concat(list(column), axis=1), back, axis=1)
        for column in zip(*parts, strict=True)
    )
    variance = xp.clip(variance, min=0.0) + (0.0 if smooth else xp.reshape(nugget, (-1, 1)))
    status = xp.broadcast_to(xp.reshape(status, (-1, 1)), value.shape)
    for kept, otherwise in ((reached, Status.TOO_FEW), (move(placed, mean), Status.INVALID)):
        status = xp.where(kept, status, xp.full_like(status, int(otherwise)))
    return {
        "mean": to_float(xp.where(reached, value, xp.nan), width),
        "variance": to_float(xp.where(reached, variance, xp.nan), width),
        "status": status,
    }
