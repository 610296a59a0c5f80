"""Choices made series by series, in arrays that have a row for each."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status


def has_status(status: Array, *codes: Status) -> Array:
    found = status == int(codes[0])
    for code in codes[1:]:
        found = found | (status == int(code))
    return found


def chosen(rows: Array, values: Array, others: Array | float) -> Array:
    xp = array_namespace(values)
    return xp.where(xp.reshape(rows, (rows.shape[0], *[1] * (values.ndim - 1))), values, others)


def blanked(values: Array, known: Array) -> Array:
    """`values`, with NaN in the series that are not `known`."""
    return chosen(known, values, float("nan"))
