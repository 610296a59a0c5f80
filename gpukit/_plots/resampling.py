"""The figure of a bootstrap."""

import numpy as np

from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.parts import DATA, FIT, OUTLIER, checked_index, one_series, term_panels
from gpukit._result import bare
from gpukit.resampling._result import Bootstrap


def bootstrap_figure(result: Bootstrap, index: int | tuple[int, ...]) -> NotebookFigure:
    index = checked_index(result, index)
    draws, coef = one_series(bare(result.draws), index, 2), one_series(bare(result.coef), index, 1)
    figure, panels = term_panels(result.terms)
    figure.suptitle(f"{result._scheme.name.capitalize()} bootstrap of: {result._fit.method}")
    for k, axes in enumerate(panels):
        axes.set(xlabel=literal(result.terms[k]), ylabel="replicates")
        known = draws[np.isfinite(draws[:, k]), k]
        if not known.size:
            continue
        least, low, high, most = np.quantile(known, [0.002, 0.025, 0.975, 0.998], method="weibull")
        axes.hist(known, np.linspace(least, most, 41), color=FIT)
        axes.axvline(coef[k], color=OUTLIER, label="estimate")
        axes.axvline(low, color=DATA, linestyle="--", label="95% interval")
        axes.axvline(high, color=DATA, linestyle="--")
        if k == 0:
            figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
