"""One table of cases that compares every operation, on any engine, with its definition.

`gpukit selftest` and the test suite both run it. A test fails unless the cases reach every
instantiation in kernels/catalog/. Each module here holds the cases of one topic.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpukit._arrays import to_host
from gpukit._discovery import topics
from gpukit._engines import choose_engine
from gpukit._engines.base import Engine

Inputs = tuple[tuple[Any, ...], dict[str, Any]]
TOLERANCE = {"float32": 2e-3, "float64": 1e-7}
# Rounding may cost or save a step.
_NOT_COMPARED = {"iterations"}


@dataclass(frozen=True)
class Case:
    operation: Callable[..., Any]
    make: Callable[[np.random.Generator, str], Inputs]
    width: str
    quick: bool = False  # part of the check made before the command line picks a GPU

    @property
    def name(self) -> str:
        sizes = ",".join(f"{k}={v}" for k, v in getattr(self.make, "keywords", {}).items())
        return f"{self.operation.__name__}({sizes}) {self.width}"


@dataclass(frozen=True)
class Outcome:
    error: float  # the largest difference, relative to the size of its output
    seconds: float
    passed: bool


def cases() -> Iterator[Case]:
    for width in TOLERANCE:
        for topic in topics(__name__):
            yield from topic.cases(width)


def check(case: Case, engine_name: str) -> Outcome:
    """Run a case on an engine, and on NumPy in float64."""
    args, options = case.make(np.random.default_rng(0), case.width)
    with np.errstate(all="ignore"):
        exact = _convert(args, lambda a: a.astype(np.float64) if a.dtype.kind == "f" else a)
        expected = _named(case.operation(*exact, **options))
    with choose_engine(engine_name, np.empty(0)) as engine:
        found, seconds = _timed(engine, case.operation, _convert(args, engine.put), options)
    error = max(_difference(found[k], v) for k, v in expected.items() if k not in _NOT_COMPARED)
    widths = {values.dtype.name for values in found.values() if values.dtype.kind == "f"}
    return Outcome(error, seconds, error <= TOLERANCE[case.width] and widths == {case.width})


def _timed(
    engine: Engine, operation: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]
) -> tuple[dict[str, np.ndarray], float]:
    start = time.perf_counter()
    found = _named(engine.run(operation, *args, **options))
    return found, time.perf_counter() - start


def _convert(args: tuple[Any, ...], convert: Callable[[Any], Any]) -> tuple[Any, ...]:
    return tuple(type(a)(*map(convert, a)) if isinstance(a, tuple) else convert(a) for a in args)


def _named(result: Any) -> dict[str, np.ndarray]:
    outputs = result._asdict() if hasattr(result, "_asdict") else {"result": result}
    return {name: to_host(values) for name, values in outputs.items()}


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    """Element by element. NaN, infinities and whole numbers must match exactly."""
    if found.shape != expected.shape:
        return np.inf
    inexact = np.isfinite(expected) & (expected.dtype.kind == "f")
    if not np.array_equal(found[~inexact], expected[~inexact], equal_nan=True):
        return np.inf
    if not inexact.any():
        return 0.0
    size = np.abs(expected[inexact])
    error = np.abs(found[inexact] - expected[inexact]) / (size + np.median(size) + 1e-30)
    return float(np.nan_to_num(error, nan=np.inf).max())
