"""What the rank tests share: dates put in order and paired, blocks, and statuses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import float_width, to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width
from gpukit._record import Record
from gpukit._season import Season, remove_season
from gpukit._series import map_series
from gpukit._time import season_numbers

MIN_COUNT = 3
MAX_PAIRED_DATES = 20_000
# float32 holds half-integers up to 2^23, and so the ranks of all pairs of this many dates.
_LONGEST_IN_FLOAT32 = 4096
_CLOSEST_IN_FLOAT32 = 1e-5  # two times, as a share of the record
_VALUES_PER_DATE = 32


class Block(NamedTuple):
    """Rows in the order of a `Timeline` and without their harmonics, where the engine works."""

    y: Array
    time: Array
    first: Array
    stop: Array
    count: Array
    season: Season | None

    @property
    def inflation(self) -> Array:
        return 1.0 if self.season is None else self.season.inflation

    def status(self, *outcomes: tuple[Array, Status]) -> Array:
        """Each row's first outcome that holds, unless it has too few values or no season."""
        xp = array_namespace(self.y)
        ok = xp.zeros_like(self.count, dtype=xp.uint8)
        status = fitted = ok if self.season is None else self.season.status
        failed = (fitted == int(Status.TOO_FEW)) | (fitted == int(Status.SINGULAR))
        for holds, outcome in reversed([(self.count < MIN_COUNT, Status.TOO_FEW), *outcomes]):
            status = xp.where(holds, int(outcome), status)
        return xp.where(failed, fitted, status)


def varies(y: Array) -> Array:
    """Whether each row has two different values."""
    xp = array_namespace(y)
    present = xp.isfinite(y)
    highest = xp.max(xp.where(present, y, -xp.inf), axis=1)
    return highest > xp.min(xp.where(present, y, xp.inf), axis=1)


def identified(status: Array) -> Array:
    return (status != int(Status.TOO_FEW)) & (status != int(Status.SINGULAR))


@dataclass(frozen=True)
class Timeline:
    """The known times of a record, by season and then by time (see cpu_fallback/kendall.py)."""

    order: np.ndarray  # positions in the record
    design: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    cycle: np.ndarray  # the year of each date if there are seasons, else its time
    wide: bool  # whether the work needs float64

    @classmethod
    def of(cls, record: Record, *, paired: bool, seasons: int | None = None) -> Self:
        """With `seasons`, only dates in the same season of different years are paired."""
        known = np.flatnonzero(np.isfinite(record.years))
        if paired and known.size > MAX_PAIRED_DATES:
            raise ValueError(
                f"this method compares all pairs of dates, and takes at most {MAX_PAIRED_DATES:,} "
                f"dates; got {known.size:,}. Average the series over longer steps"
            )
        years = record.years[known]
        cycle, season = years, np.zeros(known.size, np.int64)
        if seasons:
            dates = None if record.dates is None else record.dates[known]
            cycle, season = np.divmod(season_numbers(years, dates, seasons), seasons)
        rank = np.lexsort((years, season))
        cycle, season, position = cycle[rank], season[rank], np.arange(known.size, dtype=np.int32)
        new_season = np.append(True, season[1:] != season[:-1])
        new_time = new_season | np.append(True, cycle[1:] != cycle[:-1])
        first, stop = (np.maximum.accumulate(position * new) for new in (new_season, new_time))
        close = np.diff(np.unique(years)) < _CLOSEST_IN_FLOAT32 * np.ptp(years)
        wide = known.size > _LONGEST_IN_FLOAT32 or (paired and bool(close.any()))
        return cls(known[rank], record.model.observed.matrix[known[rank]], first, stop, cycle, wide)

    def map(
        self,
        solve: Callable[[Engine, Block], Arrays],
        record: Record,
        *,
        engine: str | None,
        memory: int | str | None,
        wide: bool = False,
    ) -> tuple[Arrays, str]:
        """Solve each series in blocks, in float64 if `wide`. Returns results and the engine."""
        y, terms = record.model.series.values, self.design.shape[1]
        return map_series(
            partial(self._solve_block, solve, float_width(y), wide or self.wide, record.baseline),
            y,
            [],
            row_bytes=8 * (_VALUES_PER_DATE * y.shape[-1] + 12 * terms**2),
            engine=engine,
            memory=memory,
        )

    def _solve_block(
        self,
        solve: Callable[[Engine, Block], Arrays],
        width: str,
        wide: bool,
        baseline: np.ndarray | None,
        engine: Engine,
        y: Array,
    ) -> Arrays:
        xp, working = array_namespace(y), widest_float(y) if wide else width
        y = to_float(y, working)
        if baseline is not None:
            y = xp.where(varies(y)[:, None], y - engine.put(baseline.astype(working)), y)
        if not np.array_equal(self.order, np.arange(y.shape[1])):
            y = xp.take(y, engine.put(self.order), axis=1)
        count, season = xp.count_nonzero(xp.isfinite(y), axis=1), None
        if self.design.shape[1] > 2:
            y, season = remove_season(engine, y, engine.put(self.design.astype(widest_float(y))))
        shared = (self.design[:, 1].astype(working), self.first, self.stop)
        time, first, stop = map(engine.put, shared)
        results = solve(engine, Block(y, time, first, stop, count, season)) | {"count": count}
        return in_width(results, width)
