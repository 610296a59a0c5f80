"""What results with a value for each area share."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._estimates import t_interval
from gpukit._result import Result, output, tally
from gpukit._text import Text, table

_ROWS_SHOWN = 40


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AreaResult(Result):
    df: Array = output("degrees of freedom for Student's t", "area")
    count: Array = output("observations used in the area", "area")
    status: Array = output("outcome for the area", "area")
    method: str

    _shown: ClassVar[tuple[str, str]]  # the main estimate and its error

    @property
    def areas(self) -> np.ndarray:
        return self._labels.axes["area"]

    def conf_int(self, level: float = 0.95) -> Array:
        """Intervals (..., areas, 2), from Student's t with `df` degrees of freedom."""
        value, se = (getattr(self, name) for name in self._shown)
        return t_interval(self._labels, value, se, self.df, level, "area")

    def to_pandas(self, level: float = 0.95) -> pd.DataFrame:
        """A DataFrame with a row for each area, and for each series of a batch."""
        dataset = self.to_xarray().compute()
        dims, bounds = dataset["status"].dims, to_host(self.conf_int(level))
        dataset = dataset.assign(lower=(dims, bounds[..., 0]), upper=(dims, bounds[..., 1]))
        first = ["count", *self._shown, "lower", "upper"]
        rest = [name for name in self._arrays() if name not in (*first, "df", "status")]
        frame = dataset.to_dataframe(dims)[[*first, *rest, "df", "status"]]
        return frame.assign(status=frame["status"].map({int(s): s.name for s in Status}))

    def summary(self, level: float = 0.95) -> str:
        """A table of the first areas."""
        frame = self.to_pandas(level)
        columns = ["count", *self._shown, "lower", "upper", "total", "total_se"]
        shown = frame[[name for name in frame if name in columns]].dropna(axis=1, how="all")
        shown = shown.head(_ROWS_SHOWN).reset_index()
        lines = [
            f"{self.method[0].upper()}{self.method[1:]} ({self.engine} engine)",
            f"{len(self.areas):,} areas, {100 * level:g}% intervals: {tally(self.status)}",
            "",
            table(list(map(str, shown)), shown.itertuples(index=False)),
        ]
        more = [f"and {len(frame) - len(shown):,} more rows"] * (len(frame) > len(shown))
        return Text("\n".join(lines + more))

    def plot(self, index: int | tuple[int, ...] | None = None, *, level: float = 0.95) -> Any:
        """A matplotlib Figure of the estimates and intervals; in a batch, of those at `index`."""
        from gpukit._plots.areas import interval_figure

        return interval_figure(self, index, level)
