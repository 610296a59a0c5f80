"""Empirical variograms."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy.spatial import KDTree

from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.pairs import pair_sums
from gpukit._arrays import as_array, to_host
from gpukit._checks import between, flag, one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._result import Result, output
from gpukit._text import Text, table
from gpukit.spatial._coordinates import Frame
from gpukit.spatial._fields import as_fields, map_fields, put_like, standardised, take, trend_terms
from gpukit.spatial._models import VariogramModel

ESTIMATORS = ("matheron", "cressie-hawkins")
MAX_BINS = 1000
_DEFAULT_BINS = 15
_RAYS = 9


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Variogram(Result):
    """Semivariance by distance, each (..., bin). An empty bin has count 0 and NaN."""

    count: Array = output("pairs of sites", "bin")
    distance: Array = output("mean distance of the pairs", "bin")
    gamma: Array = output("semivariance", "bin")
    edges: np.ndarray
    estimator: str
    lonlat: bool
    directions: np.ndarray | None = None
    tolerance: float = 90.0

    def summary(self) -> Text:
        """A row for each bin. The fields of a batch are pooled."""
        count, distance, gamma = pooled(*self._by_direction())
        header = ["up to", "pairs", "distance", "gamma"]
        parts = [f"Variogram ({self.estimator}, {self.engine})"]
        for k in range(count.shape[1]):
            if self.directions is not None:
                parts.append(f"\n{self.directions[k]:g}° ± {self.tolerance:g}° from north")
            columns = self.edges[1:], count[0, k], distance[0, k], gamma[0, k]
            parts.append(table(header, zip(*(c.tolist() for c in columns), strict=True)))
        return Text("\n".join(parts))

    def plot(
        self, model: VariogramModel | None = None, index: int | tuple[int, ...] | None = None
    ) -> Any:
        """The bins, and the curve of a `model`. `index` picks one field of a batch."""
        from gpukit._plots.spatial import plot_variogram

        return plot_variogram(self, model, index)

    def _rays(self) -> np.ndarray:
        """Angles (directions, rays), evenly spread over each sector."""
        centres = np.zeros(1) if self.directions is None else self.directions
        return centres[:, None] + self.tolerance * (np.arange(_RAYS) * 2 + 1 - _RAYS) / _RAYS

    def _by_direction(self) -> list[np.ndarray]:
        """Count, distance and gamma on the host, each (..., directions, bins)."""
        arrays = self._on_host(*(f.name for f in fields(self) if f.metadata))
        return [a[..., None, :] if self.directions is None else a for a in arrays]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DirectionalVariogram(Variogram):
    """A `Variogram` whose arrays are (..., direction, bin)."""

    count: Array = output("pairs of sites", "direction", "bin")
    distance: Array = output("mean distance of the pairs", "direction", "bin")
    gamma: Array = output("semivariance", "direction", "bin")


def pooled(count: np.ndarray, *means: np.ndarray) -> list[np.ndarray]:
    """Arrays (..., directions, bins) as those of one field, (1, directions, bins)."""
    batch = tuple(range(count.ndim - 2))
    total = count.sum(axis=batch)[None]
    with np.errstate(invalid="ignore"):
        return [total, *(np.nansum(count * mean, axis=batch) / total for mean in means)]


def variogram(
    values: Any,
    coords: Any,
    *,
    bins: Any = None,
    cutoff: float | None = None,
    estimator: str = "matheron",
    directions: Any = None,
    tolerance: float | None = None,
    trend: int = 0,
    covariates: Any = None,
    lonlat: bool = False,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Variogram:
    """Half the mean squared difference of `values` (..., n), by distance between `coords` (n, d).

    `bins` is their edges, or their number (15) up to `cutoff` (a third of the diagonal of the
    sites' box). A bin includes its upper edge, and coincident sites fall in one that starts at 0.
    `estimator="cressie-hawkins"` resists outliers.

    `directions` are in degrees clockwise from north. Each takes the pairs within `tolerance` of
    it, by default 90° over their number. With a `trend` (a degree, up to 2) or `covariates`
    (n, q), the variogram is of least-squares residuals. With `lonlat`, coordinates are longitude
    and latitude in degrees, and distances are chords in km.
    """
    lonlat, robust = (
        flag("lonlat", lonlat),
        one_of("estimator", estimator, ESTIMATORS) != "matheron",
    )
    series, sites = as_fields(values, coords, axis=axis, dim=dim, lonlat=lonlat)
    frame = Frame.around(sites, lonlat=lonlat)
    edges = _edges(bins, cutoff, frame)
    angles, tolerance = _sectors(directions, tolerance, flat=sites.shape[1] == 2 and not lonlat)
    terms = trend_terms(frame, sites, trend, covariates)
    usable = np.flatnonzero(~np.isnan(terms[:, 0]))
    if len(usable) < 2:
        raise ValueError(f"a variogram needs at least 2 usable sites; got {len(usable)}")

    places = frame.embed(sites[usable])
    order = KDTree(places).indices  # neighbours in space become neighbours in the list
    # On a lattice many distances equal an edge, and rounding must not choose their bin.
    slack = 16 * np.finfo(float).eps * (np.abs(frame.centre).max() + frame.scale + edges)
    sums = _Sums(
        order=usable[order],
        places=np.pad(places[order], [(0, 0), (0, 3 - places.shape[1])]),
        terms=standardised(terms, terms)[usable[order]],
        edges=np.where(edges == 0, -1, (edges + slack) / frame.scale),
        angles=angles,
        cosine=math.cos(math.radians(tolerance)) - 1e-7,
        robust=robust,
        unit=frame.scale,
    )
    per_site = 3 * len(edges) + 2 * terms.shape[1] + 6
    arrays, name = map_fields(
        sums, series.values, field_bytes=16 * per_site * len(usable), engine=engine, memory=memory
    )
    labels = series.labels.with_axes(bin=(edges[:-1] + edges[1:]) / 2, direction=angles)
    facts = {"edges": edges, "estimator": estimator, "lonlat": lonlat, "tolerance": tolerance}
    kind = Variogram if angles is None else DirectionalVariogram
    return kind._build(labels, engine=name, directions=angles, **facts, **arrays)


def _edges(bins: Any, cutoff: float | None, frame: Frame) -> np.ndarray:
    if bins is None or not (bins := as_array(bins, "bins")).ndim:
        given = _DEFAULT_BINS if bins is None else bins.item()
        count = whole_number("bins", given, minimum=1, maximum=MAX_BINS)
        if frame.diagonal == 0:
            raise ValueError("all sites coincide, so there are no distances to put in bins")
        last = frame.diagonal / 3 if cutoff is None else between("cutoff", cutoff, 0)
        return np.linspace(0, last, count + 1)
    if cutoff is not None:
        raise ValueError("give the edges of bins or a cutoff, not both")
    edges = np.array(to_host(bins), dtype=float)
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_BINS + 1:
        raise ValueError(f"bins must list 2 to {MAX_BINS + 1} edges; got the shape {edges.shape}")
    if not (np.isfinite(edges).all() and edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError(f"the edges of bins must be finite and rise from 0 or more; got {edges}")
    return edges


def _sectors(directions: Any, tolerance: Any, *, flat: bool) -> tuple[np.ndarray | None, float]:
    if directions is None:
        if tolerance is not None:
            raise ValueError("tolerance needs directions")
        return None, 90.0
    if not flat:
        raise ValueError("directions need two plane coordinates; project the sites first")
    angles = np.array(to_host(as_array(directions, "directions")), dtype=float, ndmin=1)
    if angles.ndim != 1 or not 1 <= len(angles) <= 180 or not np.isfinite(angles).all():
        raise ValueError(f"directions must be 1 to 180 angles in degrees; got {directions!r}")
    if tolerance is None or tolerance == 90:
        return angles, 90 / (1 if tolerance else len(angles))
    return angles, between("tolerance", tolerance, 0, 90)


@dataclass(frozen=True, kw_only=True)
class _Sums:
    """Bins the pairs of a block of fields."""

    order: np.ndarray
    places: np.ndarray
    terms: np.ndarray
    edges: np.ndarray
    angles: np.ndarray | None
    cosine: float
    robust: bool
    unit: float

    def __call__(self, engine: Engine, values: Array) -> Arrays:
        xp = array_namespace(values)
        values = take(engine, values, self.order, axis=1)
        if self.terms.shape[1] > 1:
            values = _residuals(values, put_like(engine, self.terms, values))
        # One site always stays, so that fields with no values still give sums of zero.
        seen = np.union1d(0, np.flatnonzero(to_host(xp.any(~xp.isnan(values), axis=0))))
        values, places = take(engine, values, seen, 1), put_like(engine, self.places[seen], values)
        angles = [0.0] if self.angles is None else np.radians(self.angles)
        sums = xp.stack([self._along(engine, values, places, angle) for angle in angles], axis=2)
        count, distance, spread = xp.unstack(sums[:, :, 0, :] if self.angles is None else sums)
        mean = spread / count
        gamma = mean**4 / (0.457 + 0.494 / count) if self.robust else mean
        return {
            "count": xp.astype(count, xp.int64),
            "distance": distance / count * self.unit,
            "gamma": gamma / 2,
        }

    def _along(self, engine: Engine, values: Array, places: Array, angle: float) -> Array:
        """The three sums of one direction, (3, fields, bins)."""
        xp, (batch, count) = array_namespace(values), values.shape
        edges = put_like(engine, self.edges, values)
        sector = {"east": math.sin(angle), "north": math.cos(angle), "cosine": self.cosine}

        def work(first: int, span: slice) -> Arrays:
            later, rows = first + span.start, span.stop - span.start
            arrays = values[:, later:], places[later:, :], edges
            return engine.run(pair_sums, *arrays, rows=rows, robust=self.robust, **sector)._asdict()

        totals, row_bytes = [], 48 * max(batch, 1) * len(self.edges)
        step = max(1, engine.memory // (2 * row_bytes))
        for first in range(0, count, step):
            rows = min(step, count - first)
            sums = engine.map_blocks(partial(work, first), rows, row_bytes, give=False)
            totals.append(xp.stack([xp.sum(part, axis=0) for part in sums.values()]))
        return xp.sum(xp.stack(totals), axis=0)


def _residuals(values: Array, terms: Array) -> Array:
    """Each field less its least-squares trend; terms that its sites cannot tell apart are one."""
    xp, missing = array_namespace(values), array_namespace(values).isnan(values)
    design = xp.where(missing[:, :, None], 0.0, terms)
    known = xp.where(missing, 0.0, values)
    coef = apply_matrix(xp.linalg.pinv(design, rtol=1e-7), known)
    residuals = values - coef @ transpose(terms)
    rounding = 1000 * xp.finfo(values.dtype).eps * xp.max(xp.abs(known), axis=1, keepdims=True)
    return xp.where(xp.abs(residuals) <= rounding, 0.0, residuals)
