"""Pixel grids, and windows on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS

Window = tuple[slice, slice]
"""Rows and columns, each with its start and stop given."""


def shape_of(window: Window) -> tuple[int, int]:
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    transform: Affine | None = None
    crs: CRS | None = None

    @classmethod
    def of(cls, dataset: Any) -> "Grid":
        transform = None if dataset.transform.is_identity else dataset.transform
        return cls(dataset.height, dataset.width, transform, dataset.crs or None)

    @property
    def whole(self) -> Window:
        return slice(0, self.height), slice(0, self.width)

    def part(self, window: Window) -> "Grid":
        shift = Affine.translation(window[1].start, window[0].start)
        return Grid(*shape_of(window), self.transform and self.transform @ shift, self.crs)

    def offset_in(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of `other` at our first pixel, if our pixels are its pixels."""
        if self.transform is None or other.transform is None:
            return (0, 0) if self.whole == other.whole else None
        if self.crs and other.crs and self.crs != other.crs:
            return None
        corners = np.array([[0, self.width, 0], [0, 0, self.height]])
        shifts = np.array((~other.transform @ self.transform) @ tuple(corners)) - corners
        column, row = whole = shifts[:, 0].round()
        return (int(row), int(column)) if np.abs(shifts.T - whole).max() < 0.01 else None

    def footprint_in(self, other: "Grid") -> tuple[Window | None, float]:
        """The window of `other` that covers us, and how many of its pixels make one of ours."""
        assert self.transform and other.transform
        edge = np.linspace(0, 1, 17)
        columns = np.concatenate([edge, np.ones(17), edge[::-1], np.zeros(17)]) * self.width
        rows = np.concatenate([np.zeros(17), edge, np.ones(17), edge[::-1]]) * self.height
        xs, ys = self.transform @ (columns, rows)
        if self.crs and other.crs and self.crs != other.crs:
            try:
                xs, ys = map(np.array, warp.transform(self.crs, other.crs, xs, ys))
            except Exception:  # GDAL's error types are private; this is outside the projection
                return None, 1.0
        if not np.isfinite([xs, ys]).all():
            return None, 1.0
        columns, rows = ~other.transform @ (xs, ys)
        area = abs(columns @ np.roll(rows, 1) - rows @ np.roll(columns, 1)) / 2
        spans = []
        for values, size in ((rows, other.height), (columns, other.width)):
            if values.max() < 0.01 or values.min() > size - 0.01:
                return None, 1.0
            spans.append(slice(max(int(values.min()) - 1, 0), min(int(values.max()) + 2, size)))
        return (spans[0], spans[1]), area / (self.height * self.width)

    def overlap(self, other: "Grid") -> Window:
        """The part of us that `other` may cover."""
        placed = self.transform is not None and other.transform is not None
        return (other.footprint_in(self)[0] if placed else None) or self.whole

    def windows(self, pixels: int, block: tuple[int, int] = (1, 1)) -> list[Window]:
        """Windows of about `pixels`, in reading order, made of whole storage blocks."""
        block_rows, block_columns = min(block[0], self.height), min(block[1], self.width)
        columns = max(1, pixels // block_rows // block_columns) * block_columns
        columns = min(columns, self.width)
        rows = max(1, pixels // columns // block_rows) * block_rows
        return [
            (slice(r, min(r + rows, self.height)), slice(c, min(c + columns, self.width)))
            for r in range(0, self.height, rows)
            for c in range(0, self.width, columns)
        ]
