"""Checks of scalar arguments. Each error quotes the value and what was expected."""

import math
import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
MIN_MEMORY = 100_000


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def whole_number(name: str, value: Any, *, minimum: int = 0, maximum: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}; got {value}")
    return int(value)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """A number strictly inside (low, high)."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not low < float(value) < high:
        wanted = f"finite and above {low:g}" if high == math.inf else f"in ({low:g}, {high:g})"
        raise ValueError(f"{name} must be {wanted}; got {value}")
    return float(value)


def position_in(
    shape: tuple[int, ...], index: Any, what: str = "series of a batch"
) -> tuple[int, ...]:
    """`index` as a tuple that picks one member of `shape`. None will do if that has no axes."""
    given = () if index is None else index if isinstance(index, Iterable) else (index,)
    position = tuple(given)
    if len(position) != len(shape) or not all(
        isinstance(k, Integral) and -n <= int(k) < n for k, n in zip(position, shape, strict=True)
    ):
        raise ValueError(f"index must pick one {what} of shape {shape}; got {index}")
    return tuple(map(int, position))


def byte_count(name: str, value: Any) -> int:
    """Bytes, from a number or from text such as "64MB" or "1.5 GiB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]i?|)b?", str(value).strip().lower())
    size = int(float(match[1]) * _UNITS[match[2]]) if match else 0
    if size < MIN_MEMORY:
        raise ValueError(f"{name} must be a size of at least 100kB, such as '512MB'; got {value!r}")
    return size


def missing_column(name: str, columns: list[str]) -> str:
    """The message for a column that a table lacks."""
    folded = {column.casefold(): column for column in columns}
    close = get_close_matches(name.casefold(), folded, n=1)
    hint = f"did you mean {folded[close[0]]!r}?" if close else f"it has {', '.join(columns[:30])}"
    return f"there is no column {name!r}; {hint}"
