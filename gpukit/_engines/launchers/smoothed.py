"""Launches quantile.h and near_pairs.h."""

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array
from cpu_fallback.near_pairs import NearSums, SortedRows, near_pairs
from cpu_fallback.quantile import smoothed_quantile
from cpu_fallback.smoothing import Smoothed
from gpukit import _threads
from gpukit._engines.compiled import KernelEngine
from gpukit._engines.launchers._regression import model_arguments, regression_scratch, triangle

_ROWS_WORTH_A_THREAD = 1024
_ROWS_FOR_A_BLOCK, _MOST_BLOCKS = 64, 4096


def _smoothed_quantile(
    engine: KernelEngine, y: Array, x: Array, root: Array, floor: Array, **options: float
) -> Smoothed:
    xp = array_namespace(y, x)
    (series, length), terms = y.shape, x.shape[-1]
    team = engine.team_for(series, length, y.dtype)
    result = Smoothed(
        coef=xp.empty((series, terms), dtype=y.dtype),
        root=xp.empty((series, terms, terms), dtype=y.dtype),
        iterations=xp.empty(series, dtype=xp.int32),
        status=xp.empty(series, dtype=xp.uint8),
    )
    scratch = regression_scratch(team, length, terms, in_place=False)
    scratch["scratch"] += 4 * terms + 6 * triangle(terms) + terms**2
    scratch["scratch_if_unsized"] += 3 * terms + triangle(terms)
    engine.launch(
        "SmoothedQuantile",
        team,
        y.dtype,
        model_arguments(y, x) | result._asdict() | options | {"start": root, "floor": floor},
        size=terms,
        problems=series,
        **scratch,
    )
    return result


def _near_pairs(engine: KernelEngine, rows: SortedRows) -> NearSums:
    xp, dtype = array_namespace(rows.u), rows.u.dtype
    series, terms, length = rows.u.shape
    if engine.name == "cuda":
        copies, parts = 1, max(1, min(length // _ROWS_FOR_A_BLOCK, _MOST_BLOCKS // max(series, 1)))
    else:
        spare_threads = _threads.thread_count() // max(series, 1)
        copies = parts = max(1, min(length // _ROWS_WORTH_A_THREAD, spare_threads))
    team = engine.along(series * parts, length // 8, dtype)
    shares = xp.zeros((series, copies, terms, length), dtype=dtype)
    hessian = xp.empty((series, parts, triangle(terms)), dtype=dtype)
    inputs = {name: xp.ascontiguousarray(array) for name, array in rows._asdict().items()}
    sizes = {"length": length, "terms": terms, "parts": parts, "copies": copies}
    engine.launch(
        "NearPairs",
        team,
        dtype,
        inputs | sizes | {"shares": shares, "hessian": hessian, "lanes": team.lanes},
        size=terms,
        problems=series * parts,
        scratch_if_unsized=2 * terms + triangle(terms),
    )
    return NearSums(xp.sum(shares, axis=1), linalg.unpack_symmetric(xp.sum(hessian, axis=1), terms))


LAUNCHERS = {smoothed_quantile: _smoothed_quantile, near_pairs: _near_pairs}
