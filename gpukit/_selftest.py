"""One table of cases that compares every operation, on any engine, with its definition.

`gpukit selftest` and the test suite both run it. A test fails unless the cases reach every
instantiation in kernels/catalog.h.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.irls import irls
from cpu_fallback.loss import Loss
from cpu_fallback.scene_pair import Lines, distances, tile_moments
from gpukit._arrays import to_host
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
        for terms in (1, 2, 3, 4, 6, 7):
            yield Case(irls, partial(_series, terms=terms), width, quick=terms == 2)
        for terms in (2, 3, 4, 5):
            yield Case(irls, partial(_series, terms=terms, shared=False), width)
        for terms in (2, 4, 5, 6):
            yield Case(irls, partial(_series, terms=terms, series=2, length=801), width)
        yield Case(irls, partial(_series, terms=2, series=1, length=2100, shared=False), width)
        yield Case(irls, partial(_series, terms=2, series=9, loss="huber"), width)
        for series in (0, 1, 127, 128, 129):
            yield Case(irls, partial(_series, terms=2, series=series, length=21), width)
        for length in (1, 159, 160, 161):
            yield Case(irls, partial(_series, terms=2, series=1, length=length), width)
        for bands, pixels in ((6, 0), (6, 1), (6, 127), (6, 128), (6, 129), (1, 50), (9, 300)):
            make = partial(_pixels, bands=bands, pixels=pixels)
            yield Case(distances, make, width, quick=pixels == 129 and width == "float32")
        for bands, pixels in ((1, 1), (3, 31), (4, 32), (6, 33), (7, 200), (6, 1100)):
            make = partial(_tiles, bands=bands, pixels=pixels)
            yield Case(tile_moments, make, width, quick=pixels == 1100 and width == "float32")


def check(case: Case, engine_name: str) -> Outcome:
    """Run a case on an engine, and on NumPy in float64."""
    args, options = case.make(np.random.default_rng(0), case.width)
    with np.errstate(all="ignore"):
        exact = _convert(args, lambda array: array.astype(np.float64))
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


def _series(
    rng: np.random.Generator,
    width: str,
    *,
    terms: int,
    series: int = 37,
    length: int = 60,
    shared: bool = True,
    loss: str = "bisquare",
) -> Inputs:
    x = rng.normal(size=(length, terms) if shared else (series, length, terms))
    x[..., 0] = 1
    noise = rng.normal(size=(series, length)) + 20 * (rng.random((series, length)) < 0.08)
    y = x.sum(axis=-1) + noise
    y[rng.random(y.shape) < 0.15] = np.nan
    if series > 8:  # each way that a fit can end
        y[1], y[2, terms:], y[3], y[4, 0] = np.nan, np.nan, 4.0, np.inf
        y[5] = np.where(np.arange(length) < 2 * terms - 1, noise[5], np.nan)
        if not shared:
            x[6, :, -1] = x[6, :, 0]
    options = {"loss": Loss[loss.upper()], "c": 4.685 if loss == "bisquare" else 1.345}
    options |= {"tol": 1e-10 if width == "float64" else 1e-5, "max_iter": 300}
    return (y.astype(width), x.astype(width)), options


def _pixels(rng: np.random.Generator, width: str, *, bands: int, pixels: int) -> Inputs:
    subject = rng.normal(size=(bands, pixels))
    pair = np.concatenate([subject, subject + 0.3 * rng.normal(size=subject.shape)])
    pair[-1, 2::11] = np.nan
    whitening = 3 * np.eye(bands) + 0.2 * np.tril(rng.normal(size=(3, bands, bands)))
    lines = (rng.normal(0, 0.05, (3, bands)), rng.normal(1, 0.05, (3, bands)), whitening)
    return (pair.astype(width), Lines(*(part.astype(width) for part in lines))), {}


def _tiles(rng: np.random.Generator, width: str, *, bands: int, pixels: int) -> Inputs:
    (pair, lines), _ = _pixels(rng, width, bands=bands, pixels=2 * pixels)
    tiles = pair.reshape(2 * bands, 2, pixels).swapaxes(0, 1)
    return (tiles, lines), {"keep_below": 1.0 * bands, "drop_above": 2.0 * bands}
