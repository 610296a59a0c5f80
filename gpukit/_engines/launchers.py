"""One launcher per operation, shared by `cuda` and `native`: allocate, describe, launch."""

from collections.abc import Callable
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import irls, scene_pair
from cpu_fallback.arrays import Array
from cpu_fallback.linalg import pack_lower
from cpu_fallback.loss import Loss
from gpukit._engines.compiled import ACROSS, KernelEngine


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


def _irls(
    engine: KernelEngine, y: Array, x: Array, *, loss: Loss, c: float, tol: float, max_iter: int
) -> irls.IrlsResult:
    xp = array_namespace(y, x)
    (series, length), terms = y.shape, x.shape[-1]
    team = engine.team_for(series, length, y.dtype)
    in_place = x.ndim == 2 and team is ACROSS
    if in_place:
        x = xp.ascontiguousarray(x)
    result = irls.IrlsResult(
        coef=xp.empty((series, terms), dtype=y.dtype),
        cov=xp.empty((series, terms, terms), dtype=y.dtype),
        scale=xp.empty(series, dtype=y.dtype),
        count=xp.empty(series, dtype=xp.int64),
        iterations=xp.empty(series, dtype=xp.int32),
        status=xp.empty(series, dtype=xp.uint8),
    )
    data = {"y": y, "x": xp.broadcast_to(x, (series, length, terms))}
    options = {"loss": loss, "c": c, "tol": tol, "max_iter": max_iter}
    sizes = {"length": length, "terms": terms, "min_pivot": irls.min_pivot(y)}
    engine.launch(
        "IrlsShared" if in_place else "Irls",
        team,
        y.dtype,
        data | result._asdict() | options | sizes,
        size=terms,
        problems=series,
        scratch=team.steps(length) * (2 if in_place else 2 + terms),
        scratch_if_unsized=team.steps(length) + _triangle(terms) + 2 * terms,
    )
    return result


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
    sums = _triangle(1 + 2 * bands)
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


LAUNCHERS: dict[Callable[..., Any], Callable[..., Any]] = {
    irls.irls: _irls,
    scene_pair.distances: _distances,
    scene_pair.tile_moments: _tile_moments,
}
