"""Figures of fits to ground sites."""

from typing import Any

import numpy as np
from scipy.special import expit

from cpu_fallback.status import Status
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.landcover import class_colours
from gpukit._plots.parts import DATA, FIT, one_series
from gpukit._result import bare

_MOST_STAGES = 4


def sequential_figure(fit: Any, index: tuple[int, ...]) -> NotebookFigure:
    figure, y, design, coef, probability = _sites(fit, index)
    names = [literal(name) for name in fit.classes]
    logits = coef.reshape(len(names) - 1, -1)[:_MOST_STAGES] @ design.T
    figure.set_figwidth(4.2 * (len(logits) + 1))
    *stages, confusion = figure.subplots(1, len(logits) + 1)
    jitter = 0.06 * (np.arange(y.size) * 0.618034 % 1 - 0.5)
    for stage, (axes, logit) in enumerate(zip(stages, logits, strict=True)):
        for k, colour in list(enumerate(class_colours(names)))[stage:]:
            height = (k == stage) + jitter[y == k]
            axes.plot(logit[y == k], height, ".", color=colour, markersize=4, label=names[k])
        low, high = axes.get_xlim()
        along = np.linspace(low, high, 400)
        axes.plot(along, expit(along), color=FIT, linewidth=1.2)
        given = f", if not {' or '.join(names[:stage])}" * bool(stage)
        axes.set(xlabel="fitted logit", ylabel=f"chance of {names[stage]}{given}")
        axes.legend(frameon=False, loc="center left")

    known, counts = (y >= 0) & ~np.isnan(probability[:, 0]), np.zeros((len(names),) * 2, int)
    np.add.at(counts, (y[known].astype(int), probability[known].argmax(axis=1)), 1)
    confusion.imshow(counts, cmap="Blues", vmin=0, vmax=2 * counts.max() + 1)
    for (row, column), count in np.ndenumerate(counts):
        confusion.text(column, row, f"{count:,}", ha="center", va="center")
    confusion.set_xticks(range(len(names)), names)
    confusion.set_yticks(range(len(names)), names)
    confusion.set(xlabel="likeliest class", ylabel="class on the ground")
    return figure


def cover_figure(fit: Any, index: tuple[int, ...]) -> NotebookFigure:
    figure, y, _, _, predicted = _sites(fit, index)
    measured, residuals = figure.subplots(1, 2)
    measured.plot(predicted, y, ".", color=DATA, markersize=4)
    measured.axline((0, 0), slope=1, color=FIT, linewidth=1)
    measured.set(ylabel="measured cover (%)", ylim=(-3, 103))
    residuals.plot(predicted, y - predicted, ".", color=DATA, markersize=4)
    residuals.axhline(0, color=FIT, linewidth=1)
    residuals.set(ylabel="measured − predicted")
    for axes in (measured, residuals):
        axes.set(xlabel="predicted cover (%)", xlim=(-3, 103))
    return figure


def _sites(fit: Any, index: tuple[int, ...]) -> tuple[Any, ...]:
    """An empty figure, and one series' responses, design, coefficients and predictions."""
    y, design = (
        one_series(fit._model.series.values, index, 1),
        one_series(fit._model.observed.matrix, index, 2),
    )
    coef, figure = one_series(bare(fit.coef), index, 1), NotebookFigure(9, 4)
    figure.suptitle(
        literal(f"{fit.method}: {Status(int(one_series(bare(fit.status), index, 0))).name}")
    )
    return figure, y, design, coef, fit._response(coef, design)
