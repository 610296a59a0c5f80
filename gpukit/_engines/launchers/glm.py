"""Launches glm.h and max_modulus.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import glm, max_modulus
from cpu_fallback.arrays import Array
from cpu_fallback.glm_family import Link, Variance
from cpu_fallback.irls import min_pivot
from gpukit._engines.compiled import ACROSS, KernelEngine, Team
from gpukit._engines.launchers._regression import model_arguments, regression_scratch

_WIDEST_VECTOR = 64  # bytes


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
        deviance=xp.empty(series, dtype=y.dtype),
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


def _bootstrap_maxima(
    engine: KernelEngine,
    genes: Array,
    mean: Array,
    excess: Array,
    coef: Array,
    offset: Array,
    x: Array,
    contrasts: Array,
    **options: Any,
) -> Array:
    length, terms = x.shape
    arrays = {"genes": genes, "mean": mean, "excess": excess, "coef": coef, "offset": offset}
    arrays |= {"x": x, "contrasts": contrasts}
    options |= {"length": length, "terms": terms, "tests": contrasts.shape[0]}
    options |= {"max_iter": max_modulus.MAX_ITER, "min_pivot": min_pivot(x)}
    options |= {"escape": glm.escape_tolerance(x)}
    scratch = _scoring_scratch(ACROSS, length, terms)
    return _maxima(engine, "BootstrapMaxima", x.dtype, arrays, options, scratch)


def _normal_maxima(engine: KernelEngine, genes: Array, loadings: Array, **options: Any) -> Array:
    tests, terms = loadings.shape[2:]
    arrays = {"genes": genes, "loadings": loadings}
    options |= {"tests": tests, "terms": terms}
    return _maxima(engine, "NormalMaxima", loadings.dtype, arrays, options, terms)


def _maxima(
    engine: KernelEngine,
    kernel: str,
    dtype: Any,
    arrays: dict[str, Array],
    options: dict[str, Any],
    scratch: int,
) -> Array:
    xp, (families, size) = array_namespace(arrays["genes"]), arrays["genes"].shape
    wanted, lanes = options["replicates"], _WIDEST_VECTOR // dtype.itemsize
    padded = -(-wanted // lanes) * lanes
    largest = xp.empty((families, padded), dtype=dtype)
    arguments = {name: xp.ascontiguousarray(values) for name, values in arrays.items()}
    arguments |= options | {"largest": largest, "size": size, "replicates": padded}
    engine.launch(
        kernel, ACROSS, dtype, arguments, size=0, problems=families * padded, scratch=scratch
    )
    return largest[:, :wanted]


LAUNCHERS = {
    glm.fisher_scoring: _fisher_scoring,
    max_modulus.bootstrap_maxima: _bootstrap_maxima,
    max_modulus.normal_maxima: _normal_maxima,
}
