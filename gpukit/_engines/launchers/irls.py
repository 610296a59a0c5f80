"""Launches irls.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import irls
from cpu_fallback.arrays import Array
from cpu_fallback.loss import Loss
from gpukit._engines.compiled import ACROSS, KernelEngine
from gpukit._engines.launchers._regression import model_arguments, regression_scratch


def _irls(
    engine: KernelEngine, y: Array, x: Array, *, loss: Loss, c: float, tol: float, max_iter: int
) -> irls.IrlsResult:
    xp = array_namespace(y, x)
    (series, length), terms = y.shape, x.shape[-1]
    team = engine.team_for(series, length, y.dtype)
    in_place = x.ndim == 2 and team is ACROSS
    if in_place:
        x = xp.ascontiguousarray(x)
    cov = xp.empty((series, terms, terms), dtype=y.dtype)
    result = irls.IrlsResult(cov=cov, **_empty_solution(y, terms)._asdict())
    options = {"loss": loss, "c": c, "tol": tol, "max_iter": max_iter}
    engine.launch(
        "IrlsShared" if in_place else "Irls",
        team,
        y.dtype,
        model_arguments(y, x) | result._asdict() | options | {"min_pivot": irls.min_pivot(y)},
        size=terms,
        problems=series,
        **regression_scratch(team, length, terms, in_place=in_place),
    )
    return result


def _weighted_irls(
    engine: KernelEngine, y: Array, x: Array, cases: Array, c: Array, **options: Any
) -> irls.Solution:
    (series, length), terms = y.shape, x.shape[-1]
    team, result = engine.team_for(series, length, y.dtype), _empty_solution(y, terms)
    options |= {"cases": cases, "c": c, "min_pivot": irls.min_pivot(y)}
    scratch = regression_scratch(team, length, terms, in_place=False)
    scratch["scratch"] += team.steps(length)
    engine.launch(
        "WeightedIrls",
        team,
        y.dtype,
        model_arguments(y, x) | result._asdict() | options,
        size=terms,
        problems=series,
        **scratch,
    )
    return result


def _empty_solution(y: Array, terms: int) -> irls.Solution:
    xp, series = array_namespace(y), y.shape[0]
    return irls.Solution(
        coef=xp.empty((series, terms), dtype=y.dtype),
        scale=xp.empty(series, dtype=y.dtype),
        count=xp.empty(series, dtype=xp.int64),
        iterations=xp.empty(series, dtype=xp.int32),
        status=xp.empty(series, dtype=xp.uint8),
    )


LAUNCHERS = {irls.irls: _irls, irls.weighted_irls: _weighted_irls}
