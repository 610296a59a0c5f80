"""Launches pareto.h and maxima.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.maxima import TIED_WITHIN, maxima_score
from cpu_fallback.pareto import MAX_EVALUATIONS, Goal, Summit, gpd_climb
from gpukit._engines.compiled import ACROSS, KernelEngine


def _gpd_climb(
    engine: KernelEngine, y: Array, time: Array, start: Array, goal: Goal, **options: Any
) -> Summit:
    xp, (rows, length) = array_namespace(y), y.shape
    floats = (xp.empty(shape, dtype=y.dtype) for shape in ((rows, 3), (rows, 6), rows))
    summit = Summit(*floats, *(xp.empty(rows, dtype=xp.int64) for _ in range(2)))
    arguments = {"y": y, "time": time, "start": start, "length": length, **options}
    arguments |= {"max_evaluations": MAX_EVALUATIONS, **goal._asdict(), **summit._asdict()}
    team = engine.team_for(rows, length, y.dtype)
    scratch = 2 * team.steps(length) + 6
    engine.launch("GpdClimb", team, y.dtype, arguments, size=0, problems=rows, scratch=scratch)
    return summit


def _maxima_score(engine: KernelEngine, y: Array, splits: Array, *, summed: bool) -> Array:
    xp, (rows, length), size = array_namespace(y), y.shape, splits.shape[1] // 6
    score = xp.empty(rows, dtype=y.dtype)
    arguments = {"y": y, "splits": xp.ascontiguousarray(splits), "score": score, "length": length}
    arguments |= {"count": len(splits), "size": size, "summed": summed, "tied_within": TIED_WITHIN}
    scratch = length + size
    engine.launch("MaximaScore", ACROSS, y.dtype, arguments, size=0, problems=rows, scratch=scratch)
    return score


LAUNCHERS = {gpd_climb: _gpd_climb, maxima_score: _maxima_score}
