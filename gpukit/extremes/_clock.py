"""Real time along a record: durations, blocks, and how many values make a year."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpukit._checks import between
from gpukit._time import _DAYS_A_YEAR, _MODEL_CALENDARS, season_numbers

_CALENDAR_BLOCKS = {"year": 1, "month": 12}


@dataclass(frozen=True)
class Clock:
    """Known times in rising order."""

    years: np.ndarray  # or numbers in the user's unit, if there are no dates
    dates: np.ndarray | None

    @property
    def rounding(self) -> float:
        return float(16 * np.finfo(float).eps * np.abs(self.years).max())

    def duration(self, name: str, value: Any) -> float:
        """A length of time, in the unit of `years`."""
        timed = isinstance(value, str | datetime.timedelta | np.timedelta64)
        if self.dates is None:
            if timed:
                raise TypeError(f"the times are numbers, so {name} must be one too; got {value!r}")
            return between(name, value, 0)
        import pandas as pd

        text = value.strip() if isinstance(value, str) else ""
        try:
            # pandas would read a bare number as nanoseconds, and "1m" as a minute.
            clear = timed and (not text or (text[-1].isalpha() and text[-1] not in "mM"))
            spelt = text[:-1] + "D" if text.endswith("d") and not text[-2:].isalpha() else value
            days = pd.Timedelta(spelt).total_seconds() / 86400 if clear else np.nan
        except ValueError:
            days = np.nan
        if not days > 0:
            raise ValueError(
                f"the times are dates, so {name} must be a positive duration such as '72h' or "
                f"'3D'; got {value!r}"
            )
        calendar = getattr(self.dates[0], "calendar", "")
        return days / _MODEL_CALENDARS.get(calendar, _DAYS_A_YEAR)

    def blocks(self, length: Any) -> np.ndarray:
        """The number of each time's block."""
        if self.dates is not None and isinstance(length, str) and length in _CALENDAR_BLOCKS:
            return season_numbers(self.years, self.dates, _CALENDAR_BLOCKS[length]).astype(float)
        elapsed = self.years - self.years[0] + self.rounding
        return np.floor(elapsed / self.duration("block", length))

    def per_year(self) -> float:
        """Times in a typical calendar year, so that seasons and missing years count rightly."""
        if self.dates is not None:
            counts = np.unique(season_numbers(self.years, self.dates, 1), return_counts=True)[1]
            if (whole := np.sort(counts[1:-1])).size and whole[-1] > 1:
                typical = whole[whole.size // 2]
                return float(whole[np.abs(whole - typical) <= 0.05 * typical].mean())
        distinct, span = np.unique(self.years).size, np.ptp(self.years)
        return float(self.years.size * (distinct - 1) / (distinct * span)) if span else np.nan
