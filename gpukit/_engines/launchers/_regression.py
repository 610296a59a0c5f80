"""What the launchers of kernels built on regression.h share."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._engines.compiled import Team


def triangle(size: int) -> int:
    return size * (size + 1) // 2


def model_arguments(y: Array, x: Array) -> dict[str, Any]:
    x = array_namespace(x).broadcast_to(x, (*y.shape, x.shape[-1]))
    return {"y": y, "x": x, "length": y.shape[1], "terms": x.shape[-1]}


def regression_scratch(team: Team, length: int, terms: int, *, in_place: bool) -> dict[str, int]:
    """What `Regression` of kernels/regression.h takes."""
    steps = team.steps(length)
    return {
        "scratch": steps * (2 if in_place else 2 + terms),
        "scratch_if_unsized": steps + triangle(terms) + 2 * terms,
    }
