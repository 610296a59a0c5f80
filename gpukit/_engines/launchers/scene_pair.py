"""Launches scene_pair.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import scene_pair
from cpu_fallback.arrays import Array
from cpu_fallback.linalg import pack_lower
from gpukit._engines.compiled import ACROSS, KernelEngine
from gpukit._engines.launchers._regression import triangle


def _candidates(lines: scene_pair.Lines) -> dict[str, Any]:
    xp = array_namespace(lines.gain)
    rows = xp.concat([lines.offset, lines.gain, pack_lower(lines.whitening)], axis=-1)
    count, bands = lines.gain.shape
    return {"candidates": xp.ascontiguousarray(rows), "candidate_count": count, "bands": bands}


def _distances(engine: KernelEngine, pixels: Array, lines: scene_pair.Lines) -> Array:
    (count, bands), size = lines.gain.shape, pixels.shape[1]
    distances = array_namespace(pixels).empty((count, size), dtype=pixels.dtype)
    engine.launch(
        "Distances",
        ACROSS,
        pixels.dtype,
        {"pixels": pixels, "distances": distances} | _candidates(lines),
        size=bands,
        problems=size,
        scratch_if_unsized=3 * bands,
    )
    return distances


def _tile_moments(
    engine: KernelEngine, tiles: Array, lines: scene_pair.Lines, **cutoffs: float
) -> Array:
    (count, bands), (tile_count, _, length) = lines.gain.shape, tiles.shape
    tiles = array_namespace(tiles).ascontiguousarray(tiles)
    sums = triangle(1 + 2 * bands)
    moments = array_namespace(tiles).empty((tile_count, count, sums), dtype=tiles.dtype)
    engine.launch(
        "TileMoments",
        engine.along(tile_count * count, length, tiles.dtype),
        tiles.dtype,
        {"tiles": tiles, "moments": moments, "length": length} | _candidates(lines) | cutoffs,
        size=bands,
        problems=tile_count * count,
        scratch_if_unsized=11 * bands + sums,
    )
    return moments


LAUNCHERS = {scene_pair.distances: _distances, scene_pair.tile_moments: _tile_moments}
