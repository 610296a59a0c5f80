"""Launches breakdown.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import breakdown, irls
from cpu_fallback.arrays import Array
from gpukit._engines.compiled import ACROSS, KernelEngine
from gpukit._engines.launchers._regression import model_arguments, regression_scratch, triangle


def _elemental_fits(engine: KernelEngine, y: Array, x: Array, rows: Array) -> Array:
    xp, (starts, draws), terms = array_namespace(y), rows.shape, x.shape[-1]
    coef = xp.empty((y.shape[0], starts, terms), dtype=y.dtype)
    search = {"rows": xp.ascontiguousarray(rows), "coef": coef, "starts": starts, "draws": draws}
    engine.launch(
        "Elemental",
        ACROSS,
        y.dtype,
        model_arguments(y, x) | search,
        size=terms,
        problems=y.shape[0],
        scratch_if_unsized=triangle(terms) + 3 * terms,
    )
    return coef


def _refine(
    engine: KernelEngine, y: Array, x: Array, starts: Array, target: Array, **options: Any
) -> breakdown.Refined:
    xp, (series, count, terms), length = array_namespace(y), starts.shape, y.shape[1]
    team = engine.team_for(series, length, y.dtype)
    result = breakdown.Refined(
        coef=xp.empty(starts.shape, dtype=y.dtype),
        objective=xp.empty((series, count), dtype=y.dtype),
        iterations=xp.empty((series, count), dtype=xp.int32),
    )
    search = {"starts": starts, "target": target, "start_count": count}
    limits = {"min_pivot": irls.min_pivot(y), "max_scale_steps": breakdown.MAX_SCALE_STEPS}
    engine.launch(
        "Refine",
        team,
        y.dtype,
        model_arguments(y, x) | search | result._asdict() | options | limits,
        size=terms,
        problems=series,
        **regression_scratch(team, length, terms, in_place=False),
    )
    return result


LAUNCHERS = {breakdown.elemental_fits: _elemental_fits, breakdown.refine: _refine}
