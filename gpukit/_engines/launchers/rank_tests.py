"""Launches pettitt.h, kendall.h and slopes.h."""

from typing import Any

from array_api_compat import array_namespace

from cpu_fallback import kendall, pettitt, slopes
from cpu_fallback.arrays import Array
from gpukit._engines.compiled import ACROSS, KernelEngine

_TRAPPED_PER_DATE = 24


def _launch(
    engine: KernelEngine, kernel: str, y: Array, scratch: int, size: int = 0, **arguments: Any
) -> None:
    arguments |= {"y": y, "length": y.shape[1]}
    engine.launch(
        kernel, ACROSS, y.dtype, arguments, size=size, problems=y.shape[0], scratch=scratch
    )


def _outputs(y: Array, floats: int, integers: int = 0) -> list[Array]:
    xp = array_namespace(y)
    return [xp.empty(y.shape[0], dtype=kind) for kind in [y.dtype] * floats + [xp.int64] * integers]


def _best_split(engine: KernelEngine, y: Array, stop: Array, *, sharpen: bool) -> pettitt.Split:
    result = pettitt.Split(*_outputs(y, 3, 3))
    _launch(engine, "BestSplit", y, 5 * y.shape[1], stop=stop, sharpen=sharpen, **result._asdict())
    return result


def _kendall_score(engine: KernelEngine, y: Array, first: Array, stop: Array) -> kendall.Score:
    result = kendall.Score(*_outputs(y, 5, 1))
    _launch(engine, "KendallScore", y, y.shape[1], first=first, stop=stop, **result._asdict())
    return result


def _serial_inflation(
    engine: KernelEngine, y: Array, *, lags: int, ranked: bool, critical: float
) -> Array:
    (inflation,) = _outputs(y, 1)
    options: dict[str, Any] = {"lags": lags, "ranked": ranked, "critical": critical}
    _launch(engine, "SerialInflation", y, 4 * y.shape[1], inflation=inflation, **options)
    return inflation


def _pair_slopes(
    engine: KernelEngine,
    y: Array,
    time: Array,
    first: Array,
    stop: Array,
    pairs: Array,
    cuts: Array,
) -> Array:
    found = array_namespace(y).empty(cuts.shape, dtype=y.dtype)
    capacity = _TRAPPED_PER_DATE * y.shape[1]
    arguments = {"time": time, "first": first, "stop": stop, "pairs": pairs, "cuts": cuts}
    arguments |= {"slopes": found, "capacity": capacity}
    _launch(engine, "PairSlopes", y, y.shape[1] + 2 * (capacity + 1), cuts.shape[1], **arguments)
    return found


def _median_level(engine: KernelEngine, y: Array, time: Array, slope: Array) -> slopes.Level:
    result = slopes.Level(*_outputs(y, 2))
    _launch(engine, "MedianLevel", y, y.shape[1], time=time, slope=slope, **result._asdict())
    return result


LAUNCHERS = {
    pettitt.best_split: _best_split,
    kendall.kendall_score: _kendall_score,
    kendall.serial_inflation: _serial_inflation,
    slopes.pair_slopes: _pair_slopes,
    slopes.median_level: _median_level,
}
