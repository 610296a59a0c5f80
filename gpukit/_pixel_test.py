"""The result of a test of each pixel's series."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cpu_fallback.arrays import Array
from gpukit._fit import Fit, _quantiles
from gpukit._result import Result, output, tally
from gpukit._text import Text, table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PixelTest(Result):
    statistic: Array = output("test statistic")
    pvalue: Array = output("two-sided p-value")
    count: Array = output("observations used")
    status: Array = output("outcome of the test")
    method: str

    _SUMMARISED: ClassVar[tuple[str, ...]] = ()

    def summary(self) -> str:
        """A table of the results; for a batch, of their spread over the series."""
        names = ("statistic", "pvalue", *self._SUMMARISED, "count")
        status, *columns = self._on_host("status", *names)
        if status.ndim:
            note, header = f"{status.size:,} series: {tally(status)}", ["5%", "median", "95%"]
            rows = _quantiles(np.reshape(columns, (len(names), -1)), [0.05, 0.5, 0.95]).tolist()
        else:
            note, header = f"status {tally(status).split()[0]}", ["value"]
            rows = [[column.item()] for column in columns]
        body = table(["", *header], ([name, *row] for name, row in zip(names, rows, strict=True)))
        return Text("\n".join([f"{self.method} ({self.engine} engine)", note, "", body]))

    def _on_host(self: Any, *names: str) -> list[np.ndarray]:
        return Fit._on_host(self, *names)
