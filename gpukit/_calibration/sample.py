"""The bounded sample that a calibration is fitted on, in standard units and spatial tiles."""

import math
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace, device

from cpu_fallback.arrays import Array, constant, indices
from cpu_fallback.draws import Draw, draws
from cpu_fallback.philox import uniform
from gpukit._arrays import bits, is_float, to_float, widest_float
from gpukit._calibration.screen import Pair
from gpukit._engines.base import Engine

LATTICE_PIXELS = 2**22
# Tiles must be wide, since dependence across their edges is missed, yet many, for steady errors.
_TILE_SIDE, _FEWEST_TILES, _MOST_TILES = 48, 36, 128
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_FARTHEST = 1e4  # standard units; keeps the squares of wild values finite

# Streams of the random generator.
_JITTER, STARTS, _MULTIPLIERS = range(3)


def lattice_step(height: int, width: int) -> int:
    """Every how many rows and columns a large scene is read.

    The step is odd, so that it does not fall in with the 16 detectors of a scanner.
    """
    step = 1
    while -(-height // step) * -(-width // step) > LATTICE_PIXELS:
        step += 2
    return step


def uniforms(seed: int, stream: int, replicates: int, count: int) -> np.ndarray:
    """Uniform draws (replicates, count). There are few, so the host makes them."""
    replicate, draw = np.arange(replicates)[:, None], np.arange(count)
    return uniform(seed, stream=stream, series=np.zeros(1, int), replicate=replicate, draw=draw)


@dataclass(frozen=True)
class Sample:
    pair: Pair
    bands: list[int]
    width: str  # the float type that pixels are worked in
    centre: Array  # (2 * bands,), subject then reference
    spread: Array
    resolution: Array  # the variance that rounding adds, in standard units
    position: Array  # flat index of each sampled pixel, in tile order
    tiles: Array  # (tiles, 2 * bands, pixels), padded with NaN

    def standardised(self, position: Array) -> Array:
        raw = _gather(self.pair, self.bands, position, self.width)
        return _standardise(raw, self.centre[:, None], self.spread[:, None])

    def thinned(self, size: int) -> tuple[Array, Array]:
        """The positions and pixels (2 * bands, size) of an evenly spaced part of the sample."""
        xp, (_, rows, length) = array_namespace(self.tiles), self.tiles.shape
        chosen = evenly(indices(self.position.shape[0], self.position), size)
        flat, first = xp.reshape(self.tiles, (-1,)), chosen + chosen // length * (rows - 1) * length
        pixels = xp.stack([xp.take(flat[k * length :], first) for k in range(rows)])
        return xp.take(self.position, chosen), pixels

    def tile_of(self, position: Array) -> Array:
        xp, length = array_namespace(position), self.tiles.shape[2]
        shape = self.pair.subject.shape[1:]
        firsts = _tile_order(self.position[length::length], shape)
        return xp.searchsorted(firsts, _tile_order(position, shape), side="right")

    def multipliers(self, engine: Engine, seed: int, replicates: int) -> Array:
        """One Exp(1) weight per replicate and tile: neighbouring pixels are dependent."""
        options = {"size": self.tiles.shape[0], "run": 1, "seed": seed, "stream": _MULTIPLIERS}
        numbers = indices(replicates, self.centre)
        return engine.run(draws, numbers, self.centre, kind=Draw.EXPONENTIAL, **options)

    def noise_floor(self, gain: Array) -> Array:
        """The variance that rounding in both scenes adds to a residual."""
        bands = len(self.bands)
        return (self.resolution[bands:] + gain**2 * self.resolution[:bands]) / 2

    def in_scene_units(self, offset: Array, gain: Array) -> tuple[Array, Array]:
        bands = len(self.bands)
        centre, spread = self.centre, self.spread
        gain = gain * spread[bands:] / spread[:bands]
        return centre[bands:] + spread[bands:] * offset - gain * centre[:bands], gain


def working_width(pair: Pair) -> str:
    """float32 where it holds both scenes exactly."""
    narrow = all(bits(image) <= (32 if is_float(image) else 16) for image in pair[:2])
    return "float32" if narrow else widest_float(pair.subject)


def draw_sample(pair: Pair, bands: list[int], usable: Array, size: int, seed: int) -> Sample:
    """At most `size` usable pixels, one from each of as many equal runs of them."""
    xp, width = array_namespace(usable), working_width(pair)
    position = _in_tile_order(_spread_over(usable, size, seed), usable.shape)

    count = position.shape[0]
    raw = _gather(pair, bands, position[:: 1 + count // 4096], width)
    ordered = to_float(xp.sort(raw, stable=False), widest_float(raw))
    low, centre, high = (ordered[:, ordered.shape[1] * tenths // 10] for tenths in (1, 5, 9))
    spread = xp.where(high > low, high - low, ordered[:, -1] - ordered[:, 0])
    spread = xp.where(spread > 0, spread, 1.0)
    gaps = ordered[:, 1:] - ordered[:, :-1]
    quantum = xp.min(xp.where(gaps > 0, gaps, spread[:, None]), axis=1)
    arithmetic = 16 * float(xp.finfo(raw.dtype).eps) * (xp.abs(centre) + spread)
    resolution = (quantum**2 / 12 + arithmetic**2) / spread**2

    length = -(-count // min(_tile_count(usable.shape), count // 4))
    padding = xp.full((-count % length,), xp.nan, dtype=raw.dtype, device=device(raw))
    tiles = xp.empty(
        (-(-count // length), raw.shape[0], length), dtype=raw.dtype, device=device(raw)
    )
    for k, plane in enumerate(pair.planes(bands)):  # one at a time, which stays in the cache
        row = _standardise(to_float(xp.take(plane, position), width), centre[k], spread[k])
        tiles[:, k, :] = xp.reshape(xp.concat([row, padding]), (-1, length))
    return Sample(pair, bands, width, centre, spread, resolution, position, tiles)


def _spread_over(usable: Array, size: int, seed: int) -> Array:
    xp = array_namespace(usable)
    position = xp.nonzero(xp.reshape(usable, (-1,)))[0]
    if (count := position.shape[0]) <= size:
        return position
    edges = np.arange(size + 1) * count // size
    jitter = np.arange(size) * _GOLDEN_RATIO + uniforms(seed, _JITTER, 1, 1)[0]
    jitter -= np.floor(jitter)
    jitter *= np.diff(edges)
    return xp.take(position, constant(edges[:-1] + jitter.astype(np.int64), position))


def evenly(values: Array, size: int) -> Array:
    """At most `size` of the last axis, evenly spaced."""
    count = values.shape[-1]
    if count <= size:
        return values
    chosen = indices(size, values) * count // size
    return array_namespace(values).take(values, chosen, axis=values.ndim - 1)


def _tile_count(shape: tuple[int, ...]) -> int:
    return min(max(math.prod(shape) // _TILE_SIDE**2, _FEWEST_TILES), _MOST_TILES)


def _strip_height(shape: tuple[int, ...]) -> int:
    return max(1, round(math.sqrt(math.prod(shape) / _tile_count(shape))))


def _tile_order(position: Array, shape: tuple[int, ...]) -> Array:
    """A key that runs along strips of rows, so that a run of keys is a compact block."""
    return _transposed(position, _strip_height(shape), shape[1])


def _in_tile_order(position: Array, shape: tuple[int, ...]) -> Array:
    """Sorting the keys and undoing them beats `argsort`; a stable sort merges the rows' runs."""
    xp, strip = array_namespace(position), _strip_height(shape)
    narrow = (shape[0] + strip) * shape[1] < 2**31  # half the bytes to move
    keys = _tile_order(xp.astype(position, xp.int32) if narrow else position, shape)
    return xp.astype(_transposed(xp.sort(keys, stable=True), shape[1], strip), position.dtype)


def _transposed(position: Array, rows: int, columns: int) -> Array:
    """Where flat positions go when each of a stack of (rows, columns) matrices is transposed."""
    row = position // columns  # NumPy vectorises // but not %
    matrix = row // rows
    return (position + (matrix - row) * columns) * rows + (row - matrix * rows)


def stack_as(rows: list[Array], width: str) -> Array:
    """Rows of any types as one float array. Narrow rows are joined first: it moves fewer bytes."""
    if any(row.dtype != rows[0].dtype for row in rows):
        rows = [to_float(row, width) for row in rows]
    return to_float(array_namespace(rows[0]).stack(rows), width)


def _gather(pair: Pair, bands: list[int], position: Array, width: str) -> Array:
    xp = array_namespace(position)
    return stack_as([xp.take(plane, position) for plane in pair.planes(bands)], width)


def _standardise(raw: Array, centre: Array, spread: Array) -> Array:
    xp = array_namespace(raw)
    centre, spread = (xp.astype(values, raw.dtype) for values in (centre, spread))
    return xp.clip((raw - centre) / spread, -_FARTHEST, _FARTHEST)
