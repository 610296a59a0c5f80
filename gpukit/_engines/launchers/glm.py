"""Launches glm.h."""

from array_api_compat import array_namespace

from cpu_fallback import glm
from cpu_fallback.arrays import Array
from cpu_fallback.glm_family import Link, Variance
from cpu_fallback.irls import min_pivot
from gpukit._engines.compiled import ACROSS, KernelEngine, Team
from gpukit._engines.launchers._regression import model_arguments, regression_scratch


def _scoring_scratch(team: Team, length: int, terms: int) -> int:
    shared = regression_scratch(team, length, terms, in_place=team is ACROSS)
    return sum(shared.values()) + 3 * team.steps(length) + terms


def _fisher_scoring(
    engine: KernelEngine,
    y: Array,
    x: Array,
    offset: Array,
    weights: Array,
    parameter: Array,
    start: Array,
    penalty: Array,
    *,
    link: Link,
    variance: Variance,
    tol: float,
    max_iter: int,
) -> glm.ScoringResult:
    xp = array_namespace(y, x)
    (series, length), terms = y.shape, x.shape[-1]
    team = (engine.team_for if x.ndim == 2 else engine.along)(series, length, y.dtype)
    result = glm.ScoringResult(
        coef=xp.empty((series, terms), dtype=y.dtype),
        cov=xp.empty((series, terms, terms), dtype=y.dtype),
        pearson=xp.empty(series, dtype=y.dtype),
        information=xp.empty(series, dtype=y.dtype),
        count=xp.empty(series, dtype=xp.int64),
        iterations=xp.empty(series, dtype=xp.int32),
        status=xp.empty(series, dtype=xp.uint8),
    )
    arguments = model_arguments(y, xp.ascontiguousarray(x) if team is ACROSS else x) | {
        "offset": xp.broadcast_to(offset, y.shape),
        "weights": xp.broadcast_to(weights, y.shape),
        "parameter": parameter,
        "start": start,
        "penalty": penalty,
        "penalised": penalty.shape[-1] > 0,
        "link": link,
        "variance": variance,
        "max_iter": max_iter,
        "tol": tol,
        "min_pivot": min_pivot(y),
        "escape": glm.escape_tolerance(y),
    }
    engine.launch(
        "GlmShared" if team is ACROSS else "Glm",
        team,
        y.dtype,
        arguments | result._asdict(),
        size=terms,
        problems=series,
        scratch=_scoring_scratch(team, length, terms),
    )
    return result


LAUNCHERS = {glm.fisher_scoring: _fisher_scoring}
