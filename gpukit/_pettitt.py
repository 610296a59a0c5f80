"""Pettitt's test for a sudden change."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.pettitt import best_split
from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._engines.base import Arrays, Engine
from gpukit._pixel_test import PixelTest
from gpukit._record import Record, as_record
from gpukit._result import bare, output
from gpukit._timeline import Block, Timeline, identified

_DATE = "last date before the change"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Pettitt(PixelTest):
    """Pettitt's test of each pixel. Each array has the shape of one date of the cube.

    Attributes
    ----------
    statistic, pvalue
        K, and 2 exp(−6K² / (n³ + n²)), which assumes values independent from date to date.
        After `harmonics`, it allows for the variance that their fit adds.
    index, index_after
        Where on the cube's time axis the pixel has its last value before the change, and its first
        after it; −1 if it has no change point.
    date
        The time at `index`.
    shift
        The median after the change, less the median before it.
    effect
        K on a scale that does not grow with n, with the sign of the change. For a change at the
        middle date it is the correlation of the ranks with a step.
    count, status
        Dates used, and a `Status`: CONSTANT has K = 0, and TOO_FEW and SINGULAR have no results.
    """

    index: Array = output("position of the last date before the change")
    index_after: Array = output("position of the first date after the change")
    shift: Array = output("median after the change less median before", units="{y}")
    effect: Array = output("signed and scaled Pettitt statistic")
    _record: Record

    _SUMMARISED = ("shift", "index")

    @property
    def date(self) -> Array:
        """The time at `index`, on the host: NaT, NaN or None where there is none."""
        return self._labels.wrap("date", self._dates(), long_name=_DATE)

    def to_xarray(self) -> Any:
        """Every array of the result, and `date`, in one Dataset. Lazy arrays stay lazy."""
        dates = self._labels.label("date", self._dates(), long_name=_DATE)
        return super().to_xarray().assign(date=dates)

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: maps of the change, or the series of the pixel at `index`."""
        from gpukit._plots import change

        if index is None and self.status.ndim:
            return change.maps_figure(self)
        return change.step_figure(self, () if index is None else index)

    def _dates(self) -> Array:
        record, index = self._record, bare(self.index)
        times = record.years if record.dates is None else record.dates
        times = np.append(times, np.array([None]).astype(times.dtype))  # for the index −1
        if is_dask_array(index):
            return index.map_blocks(partial(_look_up, times), meta=times[:0])
        return _look_up(times, index)


def pettitt(
    cube: Any,
    time: Any = None,
    *,
    harmonics: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Pettitt:
    """Find the most likely sudden change in each pixel of a cube, and test it.

    K = max |2 Σᵢ≤ₜ rankᵢ − t (n + 1)| over the splits t of the pixel's n values. The p-value is the
    textbook one, which flags too much in autocorrelated series: see `gpukit.change.detect`.

    Parameters
    ----------
    cube : array (time, ...)
        NaN, infinite and masked values are left out per pixel. Ties get their mean rank.
    time : array (time,)
        Dates or numbers, in any order; equal times are never split. The default is the cube's own
        coordinate or index, or else the order of its values.
    harmonics : int
        Pairs of seasonal terms to remove first, fitted as by `gpukit.trend`.
    axis, dim, engine, memory
        As in `gpukit.trend`.

    Examples
    --------
    A drop of 3 after the twelfth value:

    >>> values = np.random.default_rng(0).normal(0, 0.3, 30) - 3 * (np.arange(30) >= 12)
    >>> test = pettitt(values)
    >>> int(test.index), round(float(test.shift)), bool(test.pvalue < 0.001)
    (11, -3, True)
    """
    record = as_record(cube, time, harmonics=harmonics, axis=axis, dim=dim, per_unit=1)
    return Pettitt._build(record.labels, **pettitt_fields(record, engine=engine, memory=memory))


def pettitt_fields(record: Record, *, sharpen: bool = False, **resources: Any) -> dict[str, Any]:
    timeline = Timeline.of(record, paired=False)
    values, engine = timeline.map(partial(_test, timeline.order, sharpen), record, **resources)
    return values | {"engine": engine, "method": "Pettitt's test", "_record": record}


def _test(order: np.ndarray, sharpen: bool, engine: Engine, block: Block) -> Arrays:
    xp = array_namespace(block.y)
    split = engine.run(best_split, block.y, block.stop, sharpen=sharpen)
    status = block.status((split.spread == 0, Status.CONSTANT), (split.rise == 0, Status.SINGULAR))
    known, n = identified(status), xp.astype(split.count, split.rise.dtype)
    rise = xp.where(known, split.rise, xp.nan)
    pvalue = 2 * xp.exp(-6 * (rise / n) ** 2 / ((n + 1) * block.inflation))
    positions = engine.put(np.append(-1, order))
    index, index_after = (
        xp.take(positions, xp.where(known, place + 1, 0)) for place in (split.before, split.after)
    )
    return {
        "statistic": xp.abs(rise),
        "pvalue": xp.where(pvalue > 1, 1.0, pvalue),
        "index": index,
        "index_after": index_after,
        "shift": xp.where(known, split.shift, xp.nan),
        "effect": 2 * rise / xp.sqrt(n * split.spread),
        "status": status,
    }


def _look_up(times: np.ndarray, index: Array) -> np.ndarray:
    return times[to_host(index)]
