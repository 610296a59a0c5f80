"""Launches irls.h."""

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
    result = irls.IrlsResult(
        coef=xp.empty((series, terms), dtype=y.dtype),
        cov=xp.empty((series, terms, terms), dtype=y.dtype),
        scale=xp.empty(series, dtype=y.dtype),
        count=xp.empty(series, dtype=xp.int64),
        iterations=xp.empty(series, dtype=xp.int32),
        status=xp.empty(series, dtype=xp.uint8),
    )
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


LAUNCHERS = {irls.irls: _irls}
