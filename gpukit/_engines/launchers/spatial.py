"""Launches pairs.h and kriging.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import kriging, pairs
from cpu_fallback.arrays import Array
from gpukit._engines.compiled import ACROSS, KernelEngine

_TILE = 16  # as in pairs.h


def _pair_sums(
    engine: KernelEngine, values: Array, sites: Array, edges: Array, *, rows: int, **options: Any
) -> pairs.PairSums:
    xp, dtype = array_namespace(values), values.dtype
    (fields, count), bins = values.shape, edges.shape[0] - 1
    length, padded_rows = (-(-size // _TILE) * _TILE for size in (count, rows))
    padded = xp.full((fields, length), xp.nan, dtype=dtype)
    padded[:, :count] = values
    places = xp.empty((3, length), dtype=dtype)
    places[:, :count], places[:, count:] = sites.T, sites[-1:].T

    tiles = xp.reshape(places, (3, -1, _TILE))
    centres = xp.mean(tiles, axis=2, keepdims=True)
    radii = xp.sqrt(xp.max(xp.sum((tiles - centres) ** 2, axis=0), axis=1))
    balls = xp.ascontiguousarray(xp.concat([centres[:, :, 0].T, radii[:, None]], axis=1))
    sums = xp.empty((fields, padded_rows, 3, bins), dtype=dtype)
    arrays = {"values": padded, "sites": places, "balls": balls, "sums": sums}
    sizes = {"length": length, "rows": padded_rows, "bins": bins}
    engine.launch(
        "PairSums",
        ACROSS,
        dtype,
        arrays | sizes | options | {"edges": xp.ascontiguousarray(edges)},
        size=0,
        problems=fields * padded_rows,
        scratch=3 * bins,
    )
    return pairs.PairSums(*(xp.permute_dims(sums[:, :rows, k], (1, 0, 2)) for k in range(3)))


def _kriging_weights(engine: KernelEngine, *arrays: Array, **model: Any) -> kriging.KrigingWeights:
    names = ("sites", "noise", "design", "points", "point_design", "neighbours", "table")
    xp, dtype = array_namespace(*arrays), arrays[0].dtype
    inputs = dict(zip(names, map(xp.ascontiguousarray, arrays), strict=True))
    (count, size), terms = inputs["neighbours"].shape, inputs["design"].shape[1]
    result = kriging.KrigingWeights(
        weights=xp.empty((count, size), dtype=dtype),
        variance=xp.empty(count, dtype=dtype),
        status=xp.empty(count, dtype=xp.uint8),
    )
    options = model | kriging.tolerances(arrays[0]) | {"size": size, "terms": terms}
    engine.launch(
        "KrigingWeights",
        ACROSS,
        dtype,
        inputs | result._asdict() | options,
        size=0,
        problems=count,
        scratch=size * (size + 1) // 2 + (6 + terms) * size + terms,
    )
    return result


LAUNCHERS = {pairs.pair_sums: _pair_sums, kriging.kriging_weights: _kriging_weights}
