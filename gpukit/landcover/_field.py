"""Chains joined by a neighbour term, solved by mean field in tiles."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device

from cpu_fallback.arrays import Array
from cpu_fallback.chains import Chains, smooth_chains
from cpu_fallback.status import Status
from gpukit._arrays import to_float
from gpukit._engines import choose_engine
from gpukit._engines.base import Arrays, Engine
from gpukit._threads import spans, thread_count
from gpukit.landcover._probability import all_classes, check_range

# No two pixels with the same parities of row and column are neighbours. Updating one such
# lattice at a time is exact coordinate ascent, which cannot oscillate as updating all would.
_LATTICES = tuple(product((0, 1), repeat=2))
_AROUND = tuple(step for step in product((-1, 0, 1), repeat=2) if step != (0, 0))
_COPIES = 6  # of a tile's probabilities


@dataclass(frozen=True, kw_only=True)
class Field:
    transitions: np.ndarray  # (dates, classes, classes)
    prior: np.ndarray
    strength: float
    error: float
    sweeps: int
    width: str

    @property
    def halo(self) -> tuple[int, int]:
        """How many rows and columns a pixel's influence travels. Both are even."""
        return 2 * self.sweeps, 4 * self.sweeps

    @property
    def dtypes(self) -> dict[str, str]:
        whole = {"label": "int8", "count": "int32", "status": "uint8"}
        return {"probability": self.width, "change_probability": self.width} | whole

    def solve(self, values: Array, engine: str | None, memory: int | str | None) -> Arrays:
        """The results for `values` (time, class, y, x), which do not depend on the tiling."""
        xp, (dates, classes, *grid) = array_namespace(values), values.shape
        leading = {"probability": (dates, classes), "label": (dates,)}
        with choose_engine(engine, values, memory=memory) as chosen:
            results = {
                name: xp.empty(
                    (*leading.get(name, ()), *grid), dtype=getattr(xp, kind), device=device(values)
                )
                for name, kind in self.dtypes.items()
            }
            pixel_bytes = _COPIES * dates * self.prior.size * np.dtype(self.width).itemsize
            sides = self._tile_sides(grid, chosen.memory // pixel_bytes)
            tiles = list(product(*map(spans, grid, sides)))

            def work(span: slice) -> Arrays:
                for tile in tiles[span]:
                    wide, inner = zip(*map(_with_halo, tile, self.halo, grid), strict=True)
                    found = self._solve_tile(chosen, chosen.put(values[(..., *wide)]))
                    for name, part in found.items():
                        results[name][(..., *tile)] = chosen.give(part[(..., *inner)])
                return {}

            pixels = math.prod(side + 2 * h for side, h in zip(sides, self.halo, strict=True))
            chosen.map_blocks(work, len(tiles), pixels * pixel_bytes, give=False)
        return results

    def solve_lazily(self, values: Array, engine: str, memory: int | str | None) -> Arrays:
        import dask.array

        if np.ma.isMaskedArray(values._meta):
            values = values.map_blocks(to_float, self.width, meta=np.empty((0,) * 4, self.width))
        if max(values.numblocks[:2]) > 1:
            values = values.rechunk({0: -1, 1: -1, 2: "auto", 3: "auto"})
        chunks = [
            _even_chunks(sizes, h) for sizes, h in zip(values.chunks[2:], self.halo, strict=True)
        ]
        depth = {2 + k: self.halo[k] * (len(chunks[k]) > 1) for k in range(2)}
        wide = dask.array.overlap.overlap(values.rechunk((-1, -1, *chunks)), depth, "none")
        # Each chunk's results travel as one dictionary, so that it is solved once.
        solved = wide.map_blocks(self.solve, engine, memory, meta=values._meta)
        results = {}
        for name, kind in self.dtypes.items():
            kept = {"probability": 2, "label": 1}.get(name, 0)
            shape = (*values.chunks[:kept], *[(1,)] * (2 - kept), *wide.chunks[2:])
            part = solved.map_blocks(_entry, name, chunks=shape, meta=values._meta.astype(kind))
            part = dask.array.overlap.trim_internal(part, depth, "none")
            results[name] = part[(*[slice(None)] * kept, *[0] * (2 - kept))]
        return results

    def _tile_sides(self, grid: list[int], room: int) -> list[int]:
        """Even sides, for tiles that with their halos share out room for this many pixels."""
        above, beside = self.halo
        pixels = room // max(thread_count(), 2)
        if pixels < 32 * above * beside:  # it would be mostly halo, so fewer threads are quicker
            pixels = room // 2
        columns = min(grid[1], max(math.isqrt(2 * pixels) - 2 * beside, beside, 2))
        rows = min(grid[0], max(pixels // (columns + 2 * beside) - 2 * above, above, 2))
        counts = (-(-size // side) for size, side in zip(grid, (rows, columns), strict=True))
        return [2 * -(-size // (2 * count)) for size, count in zip(grid, counts, strict=True)]

    def _solve_tile(self, engine: Engine, tile: Array) -> Arrays:
        xp, kept = array_namespace(tile), tile.shape[1]
        tile = to_float(tile, self.width)
        check_range(tile, "probability")
        tile = all_classes(tile)
        chains = self._sweep(engine, tile) if self.sweeps else self._alone(engine, tile)
        seen = chains.count > 0
        best, label = chains.posterior[:, 0, ...], xp.zeros_like(tile[:, 0, ...], dtype=xp.int8)
        for k in range(1, tile.shape[1]):  # far quicker than argmax along a short axis
            label = xp.where(chains.posterior[:, k, ...] > best, k, label)
            best = xp.maximum(best, chains.posterior[:, k, ...])
        return {
            "probability": xp.where(seen, chains.posterior[:, -kept:, ...], xp.nan),
            "label": xp.where(seen, label, -1),
            "change_probability": xp.where(seen, xp.clip(1 - chains.unchanged, 0, 1), xp.nan),
            "count": chains.count,
            "status": xp.astype(~seen, xp.uint8) * int(Status.TOO_FEW),
        }

    def _alone(self, engine: Engine, tile: Array) -> Chains:
        xp, (dates, classes, *grid) = array_namespace(tile), tile.shape
        flat = xp.reshape(tile, (dates, classes, math.prod(grid)))
        found = engine.run(
            smooth_chains, flat, flat, *self._chain(engine), neighbours=(), **self._options
        )
        return Chains(*(xp.reshape(part, (*part.shape[:-1], *grid)) for part in found))

    def _sweep(self, engine: Engine, tile: Array) -> Chains:
        xp, grid, chain = array_namespace(tile), tile.shape[2:], self._chain(engine)
        lattices = _Lattices(*grid)
        probability = lattices.split(tile)
        beliefs, rest = xp.zeros_like(probability), {}
        for sweep, lattice in product(range(self.sweeps + 1), _LATTICES):
            own, around = lattices.span(lattice), lattices.neighbours(lattice) if sweep else ()
            found = engine.run(
                smooth_chains,
                probability[..., own],
                beliefs,
                *chain,
                neighbours=around,
                **self._options,
            )
            beliefs[..., own], rest[lattice] = found.posterior, found[1:]
        joined = [lattices.join(beliefs)]
        for parts in zip(*rest.values(), strict=True):
            flat = xp.zeros_like(beliefs[0, 0, :], dtype=parts[0].dtype)
            for lattice, part in zip(_LATTICES, parts, strict=True):
                flat[lattices.span(lattice)] = part
            joined.append(lattices.join(flat))
        return Chains(*joined)

    def _chain(self, engine: Engine) -> tuple[Array, Array]:
        transitions, prior = self.transitions.astype(self.width), self.prior.astype(self.width)
        return engine.put(transitions), engine.put(prior)

    @property
    def _options(self) -> dict[str, Any]:
        return {"strength": self.strength / len(_AROUND), "error": self.error}


class _Lattices:
    """The four lattices of a tile, each in a border of zeros, one after another on a flat axis.

    A lattice's neighbours are then shifted spans of the others.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._grid = (rows, columns)
        self._padded = ((rows + 1) // 2 + 2, (columns + 1) // 2 + 2)

    def span(self, lattice: tuple[int, ...]) -> slice:
        start, (rows, columns) = self._start(*lattice), self._padded
        return slice(start, start + (rows - 2) * columns - 2)

    def neighbours(self, lattice: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self._start(lattice[0] + down, lattice[1] + right) for down, right in _AROUND)

    def split(self, image: Array) -> Array:
        xp, leading = array_namespace(image), image.shape[:-2]
        parts = xp.zeros((*leading, 2, 2, *self._padded), dtype=image.dtype, device=device(image))
        for row, column in _LATTICES:
            parts[self._place(row, column)] = image[..., row::2, column::2]
        return xp.reshape(parts, (*leading, 4 * math.prod(self._padded)))

    def join(self, flat: Array) -> Array:
        xp, leading = array_namespace(flat), flat.shape[:-1]
        parts = xp.reshape(flat, (*leading, 2, 2, *self._padded))
        image = xp.empty((*leading, *self._grid), dtype=flat.dtype, device=device(flat))
        for row, column in _LATTICES:
            image[..., row::2, column::2] = parts[self._place(row, column)]
        return image

    def _start(self, row: int, column: int) -> int:
        """Where the tile's pixel (row, column) lies on the flat axis."""
        rows, columns = self._padded
        return ((row % 2 * 2 + column % 2) * rows + row // 2 + 1) * columns + column // 2 + 1

    def _place(self, row: int, column: int) -> tuple[Any, ...]:
        sizes = ((self._grid[0] - row + 1) // 2, (self._grid[1] - column + 1) // 2)
        return (..., row, column, *(slice(1, 1 + size) for size in sizes))


def _with_halo(span: slice, halo: int, size: int) -> tuple[slice, slice]:
    """The span with its halo, and the span within that."""
    start = max(span.start - halo, 0)
    return slice(start, min(span.stop + halo, size)), slice(span.start - start, span.stop - start)


def _even_chunks(sizes: tuple[int, ...], halo: int) -> tuple[int, ...]:
    """Chunks no smaller than the halo that start on even pixels, as the lattices need."""
    total, side = sum(sizes), max(max(sizes) + max(sizes) % 2, halo)
    whole = max(0, (total - max(halo, 1)) // side)
    return (*[side] * whole, total - whole * side)


def _entry(results: Any, name: str) -> Array:
    """One result of a chunk, with axes of length 1 for any time and class that it lacks."""
    values = results[name]
    return values[(..., *[None] * (4 - values.ndim), slice(None), slice(None))]
