"""The figure of a tuning constant chosen from the data."""

import numpy as np

from gpukit._plots.canvas import NotebookFigure
from gpukit._plots.parts import FIT, OUTLIER, checked_index, one_series
from gpukit._result import bare
from gpukit.regression._tuning import TunedFit


def efficiency_figure(fit: TunedFit, index: int | tuple[int, ...] | None) -> NotebookFigure:
    figure = NotebookFigure(6.5, 4)
    axes, grid = figure.subplots(), np.array(fit.grid)
    axes.set(title=fit.method, xlabel="tuning constant c")
    if index is None and fit.status.ndim:
        (chosen,) = fit._on_host("c")
        counts = [np.isclose(chosen, c).sum() for c in grid]
        axes.vlines(grid, 0, counts, color=FIT, linewidth=3)
        axes.set(ylabel="series that chose it", ylim=(0, None))
        return figure
    index = checked_index(fit, () if index is None else index)
    c = float(one_series(bare(fit.c), index, 0))
    axes.plot(grid, one_series(bare(fit.tau), index, 1), ".-", color=FIT)
    label = f"chosen: c = {c:.4g}" if np.isfinite(c) else "no choice could be made"
    axes.axvline(c, color=OUTLIER, linestyle="--", label=label)
    axes.set(ylabel="efficiency factor τ, relative to the best")
    axes.legend(frameon=False)
    return figure
