"""Bisquare basis functions at several resolutions, on the plane or the sphere."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace
from scipy.spatial import KDTree

from cpu_fallback.arrays import Array, constant
from gpukit._arrays import move
from gpukit._checks import flag, whole_number
from gpukit.spatial._coordinates import (
    EARTH_RADIUS,
    Frame,
    as_columns,
    as_coordinates,
    unit_vectors,
)

MAX_FUNCTIONS = 3000
_OVERLAP = 1.5  # a function's radius, in distances between knots
_USUAL_COUNTS = (16, 64, 256)
_SITES_PER_FUNCTION = 25
PATCH = 2048  # places that are evaluated together


@dataclass(frozen=True, eq=False, repr=False)
class BisquareBasis:
    """Functions (1 − (distance / radius)²)² around `knots`, and 0 beyond their `radius`.

    Attributes
    ----------
    knots : (r, d)
    radius : (r,), or one number
        Functions with the same radius make up a resolution.
    lonlat : bool
        Whether knots are longitude and latitude in degrees. Distances are then chords in km.
    """

    knots: Any
    radius: Any
    lonlat: bool = False

    def __post_init__(self) -> None:
        knots = as_coordinates(self.knots, "knots", lonlat=flag("lonlat", self.lonlat))
        if not 0 < len(knots) <= MAX_FUNCTIONS or np.isnan(knots).any():
            raise ValueError(
                f"knots must be 1 to {MAX_FUNCTIONS:,} finite places; got {len(knots):,}"
            )
        given = np.full(len(knots), self.radius) if np.ndim(self.radius) == 0 else self.radius
        radius = as_columns(given, "radius", len(knots))
        if radius.shape[1] != 1 or not (radius > 0).all():
            raise ValueError(f"radius must be finite and above 0; got {self.radius!r}")
        object.__setattr__(self, "knots", knots)
        object.__setattr__(self, "radius", radius[:, 0])

    @classmethod
    def over(
        cls, coords: Any, *, counts: Sequence[int] | None = None, lonlat: bool = False
    ) -> Self:
        """Even lattices over `coords`, with about `counts` knots in each resolution.

        By default these are 16, 64 and 256, or as many of them as leave 25 sites for a function.
        """
        sites = as_coordinates(coords, "coords", lonlat=flag("lonlat", lonlat))
        if Frame.around(sites, lonlat=lonlat).diagonal == 0:
            raise ValueError("all the sites are in one place, so they span no field")
        sites = sites[~np.isnan(sites[:, 0])]
        if counts is None:
            affordable = np.cumsum(_USUAL_COUNTS) * _SITES_PER_FUNCTION <= len(sites)
            counts = _USUAL_COUNTS[: max(affordable.sum(), 1)]
        sizes = [
            whole_number("counts", k, minimum=2, maximum=MAX_FUNCTIONS) for k in np.ravel(counts)
        ]
        if not sizes:
            raise ValueError("counts must give the knots of at least one resolution; got none")
        levels = [lattice(sites, size, lonlat, edges=True) for size in sizes]
        radius = [np.full(len(knots), _OVERLAP * spacing) for knots, spacing in levels]
        return cls(np.vstack([knots for knots, _ in levels]), np.concatenate(radius), lonlat)

    def __len__(self) -> int:
        return len(self.knots)

    def __repr__(self) -> str:
        radii, counts = np.unique(self.radius, return_counts=True)
        unit = " km" * self.lonlat
        levels = (f"{n} of radius {r:.4g}{unit}" for r, n in zip(radii, counts, strict=True))
        return f"BisquareBasis({', '.join(list(levels)[::-1][:6])})"

    def __call__(self, points: Any) -> np.ndarray:
        """The value (m, r) of each function at each point."""
        places = as_coordinates(points, "points", lonlat=self.lonlat, columns=self.knots.shape[1])
        frame = Frame.around(self.knots, lonlat=self.lonlat)
        return _bisquare(frame.embed(places), frame.embed(self.knots), self.radius / frame.scale)


def lattice(
    sites: np.ndarray, count: int, lonlat: bool, *, edges: bool
) -> tuple[np.ndarray, float]:
    """About `count` evenly spread places over the sites, and their spacing.

    With `edges` they reach the rim of the region; without, they are the centres of its cells.
    """
    if lonlat:
        return _spiral(sites, count, edges)
    low, span = sites.min(axis=0), np.ptp(sites, axis=0)
    sizes = np.ones(len(span), int)
    # Splitting the side with the longest cells keeps them near square, even in a thin strip.
    while True:
        more = sizes + (np.arange(len(span)) == np.argmax(span / sizes))
        if more.prod() - count > count - sizes.prod():
            break
        sizes = more
    shares = [np.linspace(0, 1, k) if edges and k > 1 else (np.arange(k) + 0.5) / k for k in sizes]
    grid = np.stack(np.meshgrid(*shares, indexing="ij"), axis=-1).reshape(-1, len(span))
    return low + span * grid, float(np.max(span / np.maximum(sizes - edges, 1)))


def _spiral(sites: np.ndarray, count: int, edges: bool) -> tuple[np.ndarray, float]:
    """A Fibonacci spiral on the cap around the sites' centre that holds them all."""
    vectors = unit_vectors(sites)
    centre = vectors.mean(axis=0)
    length = np.linalg.norm(centre)
    centre = centre / length if length > 1e-3 else np.array([0.0, 0.0, 1.0])
    chord = np.linalg.norm(vectors - centre, axis=1).max()  # a cap's area is π chord²
    chord = min(chord * (1 + edges / math.sqrt(count)), 2)
    step = np.arange(count)
    polar = 2 * np.arcsin(chord / 2 * np.sqrt((step + 0.5) / count))
    turn = step * math.pi * (3 - math.sqrt(5))
    east = np.cross([0, 0, 1], centre) if abs(centre[2]) < 1 - 1e-12 else np.array([0.0, 1, 0])
    east /= np.linalg.norm(east)
    around = np.outer(np.cos(turn), east) + np.outer(np.sin(turn), np.cross(centre, east))
    x, y, z = (np.outer(np.cos(polar), centre) + np.sin(polar)[:, None] * around).T
    places = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    return places, EARTH_RADIUS * chord * math.sqrt(math.pi / count)


def _bisquare(places: Array, knots: Array, radius: Array) -> Array:
    xp, near = array_namespace(places), 1.0
    for k in range(places.shape[1]):
        near = near - ((places[:, k, None] - knots[:, k]) / radius) ** 2
    return xp.where(near < 0, 0.0, near) ** 2


@dataclass(frozen=True)
class Patch:
    """The columns of the design that are not 0 on a run of places."""

    rows: slice
    columns: np.ndarray
    design: Array

    def widen(self, values: Array, size: int, axis: int) -> Array:
        """`values`, with the patch's columns along `axis`, for all `size` columns."""
        xp, source = array_namespace(values), np.full(size, len(self.columns))
        source[self.columns] = np.arange(len(self.columns))
        zero = xp.zeros_like(values[:1, :] if axis == 0 else values[:, :1])
        return xp.take(xp.concat([values, zero], axis=axis), move(source, values), axis=axis)


@dataclass(frozen=True)
class Design:
    """Trend terms, then basis functions, at places in the coordinates of a `Frame`."""

    places: np.ndarray
    terms: np.ndarray
    knots: np.ndarray
    radius: np.ndarray

    @property
    def size(self) -> int:
        return self.terms.shape[1] + len(self.knots)

    def compact(self, rows: np.ndarray) -> np.ndarray:
        """`rows` in an order that keeps neighbours together, so that patches are small."""
        if len(rows) <= PATCH:
            return rows
        return rows[KDTree(self.places[rows], PATCH // 4, False, balanced_tree=False).indices]

    def patches(self, order: np.ndarray, like: Array) -> Iterator[Patch]:
        xp, terms = array_namespace(like), self.terms.shape[1]
        for start in range(0, max(len(order), 1), PATCH):
            rows = order[start : start + PATCH]
            places = self.places[rows]
            box = places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)
            gap = np.linalg.norm(self.knots - np.clip(self.knots, *box), axis=1)
            near = np.flatnonzero(gap < self.radius)
            parts = (constant(a, like) for a in (places, self.knots[near], self.radius[near]))
            design = xp.concat([constant(self.terms[rows], like), _bisquare(*parts)], axis=1)
            yield Patch(slice(start, start + len(rows)), np.r_[:terms, terms + near], design)
