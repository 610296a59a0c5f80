"""Answers, and the auxiliary variable that goes with them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import to_float, widest_float
from gpukit._model import Design, Model, check_aligned
from gpukit._series import as_series


def read_answers(
    answers: Any, x: Any, *, axis: int | None, dim: Hashable | None
) -> tuple[Model, Array]:
    """A model without terms, and `x` laid out as its series are; ones if there is none."""
    series = as_series(answers, "answers", axis=axis, dim=dim, default=-1)
    design = Design(np.empty((series.length, 0)))
    model = Model(series, design, (), lambda _: design)
    if x is None:
        return model, np.ones(series.length)
    check_aligned(answers, x, "answers and x")
    return model, model.column(x, "x")


def complete(answers: Array, x: Array) -> tuple[Array, Array, Array]:
    """Both as wide floats, and which rows have both."""
    xp, wide = array_namespace(answers), widest_float(answers)
    answers, x = to_float(answers, wide), to_float(x, wide)
    return answers, x, xp.isfinite(answers) & xp.isfinite(x)
