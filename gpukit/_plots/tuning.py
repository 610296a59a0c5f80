"""The figure of a tuning constant chosen from the data."""

import numpy as np

from gpukit._plots.canvas import NotebookFigure
from gpukit._plots.fits import _FIT, _OUTLIER, _one, checked_index
from gpukit._result import bare
from gpukit.regression._tuning import TunedFit


def efficiency_figure(fit: TunedFit, index: int | tuple[int, ...] | None) -> NotebookFigure:
    figure = NotebookFigure(6.5, 4)
    axes, grid = figure.subplots(), np.array(fit.grid)
    axes.set(title=fit.method, xlabel="tuning constant c")
    if index is None and fit.status.ndim:
        (chosen,) = fit._on_host("c")
        counts = [np.isclose(chosen, c).sum() for c in grid]
        axes.vlines(grid, 0, counts, color=_FIT, linewidth=3)
        axes.set(ylabel="series that chose it", ylim=(0, None))
        return figure
    index = checked_index(fit, () if index is None else index)
    c = float(_one(bare(fit.c), index, 0))
    axes.plot(grid, _one(bare(fit.tau), index, 1), ".-", color=_FIT)
    label = f"chosen: c = {c:.4g}" if np.isfinite(c) else "no choice could be made"
    axes.axvline(c, color=_OUTLIER, linestyle="--", label=label)
    axes.set(ylabel="efficiency factor τ, relative to the best")
    axes.legend(frameon=False)
    return figure
