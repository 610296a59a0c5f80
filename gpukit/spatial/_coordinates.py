"""Coordinates: checked, held on the host in float64, and freed of their unit and origin."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from gpukit._arrays import as_array, to_float, to_host

EARTH_RADIUS = 6371.0088  # the mean radius, in km


def as_columns(value: Any, name: str, rows: int | None = None) -> np.ndarray:
    """`value` as (rows, columns) on the host. A row with a missing number is all NaN."""
    table = np.asarray(to_float(to_host(as_array(value, name)), "float64"))
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or (rows is not None and len(table) != rows):
        wanted = "n" if rows is None else rows
        raise ValueError(
            f"{name} must have a row for each place, ({wanted}, columns); got {table.shape}"
        )
    return np.where(np.isfinite(table).all(axis=1, keepdims=True), table, np.nan)


def column_names(value: Any) -> tuple[str, ...]:
    """Those of a data frame whose columns have distinct names; otherwise none."""
    names = tuple(getattr(value, "columns", ()))
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if named else ()


def in_order(value: Any, names: tuple[str, ...]) -> Any:
    """A data frame that has all the columns `names`, as those columns; anything else as it is."""
    return value[list(names)] if names and set(names) <= set(column_names(value)) else value


def as_coordinates(
    value: Any,
    name: str,
    *,
    lonlat: bool = False,
    rows: int | None = None,
    columns: int | None = None,
) -> np.ndarray:
    """Places as (n, 1 to 3). With `lonlat`, they are longitude and latitude in degrees."""
    places = as_columns(value, name, rows)
    allowed = (2,) if lonlat else (columns,) if columns else (1, 2, 3)
    if places.shape[1] not in allowed:
        wanted = " or ".join(f"(n, {size})" for size in allowed)
        raise ValueError(f"{name} must have the shape {wanted}; got {np.shape(value)}")
    if lonlat and (outside := (np.abs(places) > (360, 90)).any(axis=1)).any():
        longitude, latitude = places[outside][0]
        raise ValueError(
            f"{name} must be longitude (within ±360) then latitude (within ±90), in degrees; "
            f"got ({longitude:g}, {latitude:g})"
        )
    return places


def unit_vectors(lonlat: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes (n, 2) as points (n, 3) of the unit sphere."""
    # One meridian has one longitude and a pole has none, so that equal places get equal bits.
    longitude, latitude = np.radians(lonlat[:, 0] % 360), np.radians(lonlat[:, 1])
    ring = np.where(np.abs(lonlat[:, 1]) == 90, 0, np.cos(latitude))
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)


@dataclass(frozen=True)
class Frame:
    """Maps places to Cartesian coordinates in which the sites lie within ±1.

    A distance there, times `scale`, is in the caller's unit; on the sphere it is a chord in km.
    """

    centre: np.ndarray
    scale: float
    lonlat: bool
    diagonal: float  # of the sites' bounding box, in the caller's unit

    @classmethod
    def around(cls, sites: np.ndarray, *, lonlat: bool = False) -> Self:
        known = _cartesian(sites[~np.isnan(sites[:, 0])], lonlat)
        if not len(known):
            raise ValueError(f"none of the {len(sites)} sites has finite coordinates")
        low, high = known.min(axis=0), known.max(axis=0)
        # A power of two, so that dividing by it rounds nothing.
        scale = 2.0 ** math.frexp(float(np.max(high - low)) / 2)[1]
        diagonal = min(math.hypot(*(high - low)), 2 * EARTH_RADIUS if lonlat else math.inf)
        return cls((low + high) / 2, scale, lonlat, diagonal)

    def embed(self, places: np.ndarray) -> np.ndarray:
        return (_cartesian(places, self.lonlat) - self.centre) / self.scale

    def polynomial(self, places: np.ndarray, degree: int) -> np.ndarray:
        """The monomials of the coordinates up to `degree`, the constant first."""
        if self.lonlat:
            x, y, z = self.centre
            middle = np.degrees([math.atan2(y, x), math.atan2(z, math.hypot(x, y))])
            axes = np.radians((places - middle + 180) % 360 - 180) * (EARTH_RADIUS / self.scale)
        else:
            axes = self.embed(places)
        terms = [
            np.prod(axes[:, list(factors)], axis=1)
            for power in range(degree + 1)
            for factors in combinations_with_replacement(range(axes.shape[1]), power)
        ]
        return np.stack(terms, axis=1)


def _cartesian(places: np.ndarray, lonlat: bool) -> np.ndarray:
    return EARTH_RADIUS * unit_vectors(places) if lonlat else places
