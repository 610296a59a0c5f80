"""Finishing estimates: blanks where there is no answer, the caller's float type, and intervals."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of, is_float, to_float
from gpukit._checks import between
from gpukit._engines.base import Arrays
from gpukit._labels import Labels
from gpukit._result import bare
from gpukit._special import t_quantile


def only(where: Array, values: Array, otherwise: Any = float("nan")) -> Array:
    """`values` of the series picked by `where`, which has only their leading axes."""
    where = where[(..., *[None] * (values.ndim - where.ndim))]
    return array_namespace(values).where(where, values, otherwise)


def in_width(arrays: Arrays, width: str) -> Arrays:
    return {name: to_float(v, width) if is_float(v) else v for name, v in arrays.items()}


def t_interval(
    labels: Labels, value: Array, se: Array, df: Array, level: float, *axes: str
) -> Array:
    """Bounds (..., axes..., 2), where each value has its own degrees of freedom."""
    level, value = between("level", level, 0, 1), bare(value)
    with device_of(value):
        margin = t_quantile((1 + level) / 2, bare(df)) * bare(se)
        bounds = array_namespace(value).stack([value - margin, value + margin], axis=-1)
    return labels.with_axes(bound=["lower", "upper"]).wrap("conf_int", bounds, (*axes, "bound"))
