"""How observations fall into clusters: worked out once, on the host, for all series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpukit._arrays import as_array, to_host, unmask
from gpukit._model import Model
from gpukit._time import as_times

MAX_STRATA = 100
_PADDING = 1.25  # the most by which a cluster is lengthened to join a bucket


class Bucket(NamedTuple):
    """Clusters of about one size, whose slots are a run laid out as (size, clusters)."""

    start: int
    size: int
    clusters: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size * self.clusters)

    @property
    def slots(self) -> np.ndarray:
        return np.arange(self.start, self.span.stop).reshape(self.size, self.clusters)


@dataclass(frozen=True)
class Clusters:
    """Observations dealt into slots, in order of time within each cluster."""

    buckets: tuple[Bucket, ...]
    rows: np.ndarray  # each slot's observation, or −1 for padding
    stratum: np.ndarray  # of each slot
    strata: tuple[str, ...]  # their names, if any were given
    time: np.ndarray  # of each slot
    coords: np.ndarray | None  # (slots, dimensions)

    @classmethod
    def of(cls, model: Model, groups: Any, *, time: Any, coords: Any, strata: Any) -> Self:
        codes, names = model.groups(groups)
        known = codes >= 0
        if time is None:
            time = _turns(codes)
        else:
            time = as_times(model._looked_up(time, "time"))[0]
            _check_length(time, "time", codes.size)
            known &= np.isfinite(time)
        if coords is not None:
            coords = _coordinates(model, coords)
            known &= np.isfinite(coords).all(axis=1)
        stratum, strata = (0 * codes, ()) if strata is None else model.groups(strata, "strata")
        if len(strata) > MAX_STRATA:
            raise ValueError(f"strata may have up to {MAX_STRATA} levels; got {len(strata)}")
        order = np.flatnonzero(known & (stratum >= 0))
        if not order.size:
            raise ValueError(
                "no observation has its group, and its time, place or stratum if given"
            )
        order = order[np.lexsort((time[order], codes[order]))]
        same = np.diff(codes[order]) == 0
        if (mixed := order[1:][same & (np.diff(stratum[order]) != 0)]).size:
            raise ValueError(
                f"each cluster must lie in one stratum; {names[codes[mixed[0]]]} does not"
            )
        buckets, rows, owner = _dealt(order, np.flatnonzero(np.append(True, ~same)))
        placed = None if coords is None else coords[rows]
        return cls(buckets, rows, stratum[owner], tuple(map(str, strata)), time[rows], placed)

    @property
    def largest(self) -> int:
        return max(bucket.size for bucket in self.buckets)

    @property
    def cells(self) -> int:
        """The size of all the clusters' matrices."""
        return sum(bucket.clusters * bucket.size**2 for bucket in self.buckets)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The earlier and the later slot of every pair within a cluster."""
        ends = [b.slots[np.stack(np.triu_indices(b.size, 1))].reshape(2, -1) for b in self.buckets]
        first, second = np.concatenate(ends, axis=1)
        return first[self.rows[second] >= 0], second[self.rows[second] >= 0]

    @cached_property
    def turn(self) -> np.ndarray:
        """Each slot's place in its cluster."""
        return np.concatenate([np.arange(b.size).repeat(b.clusters) for b in self.buckets])

    def matrices(self, kinds: np.ndarray, none: int) -> list[np.ndarray]:
        """For each bucket, (clusters, size, size) of each pair's kind, and `none` elsewhere.

        Where all clusters of a bucket are alike, one stands for them.
        """
        found, (first, second) = [], self.pairs
        for bucket in self.buckets:
            own = (first >= bucket.start) & (first < bucket.span.stop)
            cluster = (first[own] - bucket.start) % bucket.clusters
            cells = np.full((bucket.clusters, bucket.size, bucket.size), none)
            j, k = self.turn[first[own]], self.turn[second[own]]
            cells[cluster, j, k] = cells[cluster, k, j] = kinds[own]
            found.append(cells[:1].copy() if (cells == cells[0]).all() else cells)
        return found


def _turns(codes: np.ndarray) -> np.ndarray:
    """How many earlier rows each row's cluster has."""
    order = np.argsort(codes, kind="stable")
    turns = np.empty(codes.size)
    turns[order] = np.arange(codes.size) - np.searchsorted(codes[order], codes[order])
    return turns


def _dealt(
    order: np.ndarray, starts: np.ndarray
) -> tuple[tuple[Bucket, ...], np.ndarray, np.ndarray]:
    """The buckets, each slot's row, and the first row of each slot's cluster."""
    sizes = np.diff(starts, append=order.size)
    grades = np.ceil(np.log(sizes) / np.log(_PADDING))
    buckets, rows, owners, start = [], [], [], 0
    for grade in np.unique(grades):
        first, size = starts[grades == grade], sizes[grades == grade]
        turn = np.arange(size.max())[:, None]
        rows.append(np.where(turn < size, order[first + np.minimum(turn, size - 1)], -1).ravel())
        owners.append(np.tile(order[first], turn.size))
        buckets.append(Bucket(start, turn.size, first.size))
        start += rows[-1].size
    return tuple(buckets), np.concatenate(rows), np.concatenate(owners)


def _coordinates(model: Model, coords: Any) -> np.ndarray:
    names = [coords] if isinstance(coords, str) else coords
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        coords = np.column_stack([model.column(name, "coords") for name in names])
    coords = unmask(to_host(as_array(coords, "coords"))).astype(float)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2:
        raise ValueError(f"coords must be (n, dimensions); got the shape {coords.shape}")
    _check_length(coords, "coords", model.series.length)
    return coords


def _check_length(values: np.ndarray, name: str, length: int) -> None:
    if len(values) != length:
        raise ValueError(
            f"{name} must have a row for each of the {length} observations; got {len(values)}"
        )
