"""A scratch copy of a cube, for storage that cannot be read a window at a time.

With one compressed chunk per date, every window would decompress every date in full. Copying
the chunks once into a plain (date, y, x) file keeps the time linear in the size.
"""

import os
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpukit._files.cubes import Reader, Variable
from gpukit._files.grid import Grid, Window, shape_of


@dataclass(frozen=True)
class StagedReader:
    """Holds only the chosen dates, in their order. Plain reads keep it out of resident memory."""

    path: Path
    grid: Grid
    width: str

    def create(self, dates: int) -> None:
        size = self._position(dates, 0, 0)
        if size > shutil.disk_usage(self.path.parent).free:
            raise OSError(
                f"a scratch copy of {size / 1e9:.1f} GB does not fit in {self.path.parent}"
            )
        with self.path.open("wb") as file:
            file.truncate(size)

    def fill(self, source: Reader, dates: np.ndarray, part: tuple[slice, Window]) -> Counter[str]:
        span, window = part
        values, counts = source.read(dates[span], window)
        self.put(span.start, values, window)
        return counts

    def read(self, dates: np.ndarray, window: Window) -> tuple[np.ndarray, Counter[str]]:
        return self.get(0, len(dates), window), Counter()

    def put(self, first: int, values: np.ndarray, window: Window, *, sync: bool = False) -> None:
        with self.path.open("r+b") as file:
            for position, run in self._runs(
                np.ascontiguousarray(values, self.width), first, window
            ):
                file.seek(position)
                file.write(run.data)
            if sync:
                file.flush()
                os.fsync(file.fileno())

    def get(self, first: int, count: int, window: Window) -> np.ndarray:
        values = np.empty((count, *shape_of(window)), self.width)
        with self.path.open("rb") as file:
            for position, run in self._runs(values, first, window):
                file.seek(position)
                file.readinto(run.data)
        return values

    def _position(self, date: int, row: int, column: int) -> int:
        index = (date * self.grid.height + row) * self.grid.width + column
        return index * np.dtype(self.width).itemsize

    def _runs(self, values: np.ndarray, first: int, window: Window) -> list[tuple[int, np.ndarray]]:
        """The parts of `values` that lie together in the file, with their positions."""
        rows, columns = window
        whole_rows = values.shape[2] == self.grid.width
        return [
            (self._position(date, row, columns.start), run)
            for date, image in enumerate(values, first)
            for row, run in enumerate([image] if whole_rows else image, rows.start)
        ]


def storage_parts(
    variable: Variable, grid: Grid, dates: int, values: int
) -> list[tuple[slice, Window]]:
    """Spans of dates and windows, each of about `values` values, that follow the storage."""
    depth, rows, columns = variable.block
    depth = min(depth, dates)
    # A chunk too large to hold is read in parts, and so more than once.
    block = (rows, columns) if depth * rows * columns <= 4 * values else (1, 1)
    windows = grid.windows(max(1, values // depth), block)
    if len(windows) == 1:
        depth *= max(1, values // (depth * grid.height * grid.width))
    return [(slice(d, min(d + depth, dates)), w) for d in range(0, dates, depth) for w in windows]
