"""Tukey's median polish."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, nanmedian, transpose
from cpu_fallback.status import Status
from gpukit._arrays import as_array, is_labelled, without_fill
from gpukit._checks import between, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._labels import Labels
from gpukit._result import Result, output, tally
from gpukit._text import Text
from gpukit.spatial._fields import map_fields


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MedianPolish(Result):
    """grid = overall + row_effect + column_effect + residual. An empty row's effect is NaN."""

    overall: Array = output("overall level", units="{y}")
    row_effect: Array = output("effect of the row", "row", units="{y}")
    column_effect: Array = output("effect of the column", "column", units="{y}")
    fitted: Array = output("the sum of the effects", "row", "column", units="{y}")
    residual: Array = output("what the effects leave", "row", "column", units="{y}")
    iterations: Array = output("sweeps made")
    status: Array = output("outcome of the fit")

    def summary(self) -> Text:
        """How the grids ended."""
        status, iterations = self._on_host("status", "iterations")
        rows, columns = self.fitted.shape[-2:]
        return Text(
            f"Median polish of {rows:,} x {columns:,} cells ({self.engine}): {tally(status)}; "
            f"up to {iterations.max(initial=0)} sweeps"
        )

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """The grid, its trend and its residuals. `index` picks one grid of a batch."""
        from gpukit._plots.spatial import plot_polish

        return plot_polish(self, index)


def median_polish(
    grid: Any,
    *,
    tol: float = 1e-4,
    max_iter: int = 100,
    engine: str | None = None,
    memory: int | str | None = None,
) -> MedianPolish:
    """Split each `grid` (..., rows, columns) into a robust additive trend and residuals.

    Medians are swept from rows, then from columns, until none exceeds `tol` times the mean size
    of the residuals. Cells may be missing.
    """
    cells = as_array(without_fill(grid), "grid")
    if cells.ndim < 2 or 0 in cells.shape[-2:]:
        raise ValueError(f"grid must be (..., rows, columns); got the shape {tuple(cells.shape)}")
    *batch, rows, columns = cells.shape
    limits = between("tol", tol, 0), whole_number("max_iter", max_iter, minimum=1)
    arrays, name = map_fields(
        partial(_polish, columns, *limits),
        array_namespace(cells).reshape(cells, (*batch, rows * columns)),
        field_bytes=64 * rows * columns,
        engine=engine,
        memory=memory,
    )
    return MedianPolish._build(_labels(grid), engine=name, **arrays)


def _labels(grid: Any) -> Labels:
    if not is_labelled(grid):
        return Labels()
    down, across = grid.dims[-2:]
    labels = Labels.of(grid.isel({down: 0}, drop=True), without=across)
    own = {"row": down, "column": across}
    return replace(labels, axes={k: grid[v].values for k, v in own.items() if v in grid.coords})


def _polish(columns: int, tol: float, max_iter: int, engine: Engine, cells: Array) -> Arrays:
    xp = array_namespace(cells)
    rest = xp.reshape(cells, (cells.shape[0], cells.shape[1] // columns, columns))
    missing = xp.isnan(rest)
    count = xp.sum(xp.astype(~missing, rest.dtype), axis=(1, 2))
    largest = xp.max(xp.where(missing, 0.0, xp.abs(rest)), axis=(1, 2))
    by_row, by_column = xp.zeros_like(rest[:, :, 0]), xp.zeros_like(rest[:, 0, :])
    active, iterations = count > 0, xp.zeros_like(count, dtype=xp.int32)

    def medians(lines: Array) -> Array:
        found = nanmedian(lines)
        return xp.where(active[:, None] & xp.isfinite(found), found, 0.0)

    for _ in range(max_iter):
        if not xp.any(active):
            break
        rest = rest - (row_step := medians(rest))[:, :, None]
        rest = rest - (column_step := medians(transpose(rest)))[:, None, :]
        by_row, by_column = by_row + row_step, by_column + column_step
        iterations += xp.astype(active, xp.int32)
        size = xp.sum(xp.where(missing, 0.0, xp.abs(rest)), axis=(1, 2)) / count
        moved = xp.max(xp.abs(column_step), axis=1) + xp.max(xp.abs(row_step), axis=1)
        active = active & (moved > tol * size + 8 * xp.finfo(rest.dtype).eps * largest)

    by_row = xp.where(xp.all(missing, axis=2), xp.nan, by_row)
    by_column = xp.where(xp.all(missing, axis=1), xp.nan, by_column)
    row_level, column_level = nanmedian(by_row), nanmedian(by_column)
    status = xp.astype(active, xp.uint8) * int(Status.NOT_CONVERGED)
    return {
        "overall": xp.where(count > 0, row_level + column_level, xp.nan),
        "row_effect": by_row - row_level[:, None],
        "column_effect": by_column - column_level[:, None],
        "fitted": by_row[:, :, None] + by_column[:, None, :],
        "residual": rest,
        "iterations": iterations,
        "status": xp.where(count > 0, status, int(Status.TOO_FEW)),
    }
