"""Figures of sudden change."""

from typing import Any

import numpy as np

from cpu_fallback.status import Status
from gpukit._pettitt import Pettitt
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.parts import (
    DATA,
    FIT,
    OUTLIER,
    checked_index,
    one_series,
    overview,
    value_limits,
)
from gpukit._result import bare
from gpukit._trend import trend

_SHOWN_BELOW = 0.05


def maps_figure(test: Any) -> NotebookFigure:
    """The evidence, the dates used, and the size and time of the changes that stand out."""
    shift, index, count = test._on_host("shift", "index", "count")
    figure = NotebookFigure(11, 8.5)
    panels = figure.subplots(2, 2).ravel()
    if hasattr(test, "changed"):
        probability, shown = test._on_host("probability", "changed")
        overview(panels[0], test, probability, "Probability of change", cmap="Reds", vmin=0, vmax=1)
        rule = f"flagged at a false discovery rate of {test.fdr:g}"
    else:
        (pvalue,) = test._on_host("pvalue")
        evidence = -np.log10(np.maximum(pvalue, 1e-12))
        overview(panels[0], test, evidence, "−log₁₀ p-value", cmap="Reds", vmin=0)
        shown, rule = pvalue < _SHOWN_BELOW, f"with p < {_SHOWN_BELOW}"
    figure.suptitle(f"{shown.sum():,} of {shown.size:,} pixels {rule}")
    overview(panels[1], test, count, "Dates used")
    shift, unit = np.where(shown, shift, np.nan), literal(test._labels.units.get("y", ""))
    reach = value_limits(np.abs(shift))[1]
    overview(panels[2], test, shift, f"Shift {unit}", cmap="BrBG", vmin=-reach, vmax=reach)
    when = np.where(shown, test._record.years[index], np.nan)
    overview(panels[3], test, when, "Last time before the change", cmap="plasma")
    return figure


def step_figure(test: Pettitt, index: int | tuple[int, ...]) -> NotebookFigure:
    """One pixel's series, as it was tested, with the median on each side of its change."""
    index = checked_index(test, index)
    record = test._record
    model, years = record.model, record.years
    y, design = one_series(model.series.values, index, 1), model.observed.matrix
    last, pvalue, status = (
        one_series(bare(v), index, 0) for v in (test.index, test.pvalue, test.status)
    )
    time = record.dates if record.dates is not None and record.dates.dtype.kind == "M" else years

    figure = NotebookFigure(9, 4)
    axes = figure.subplots()
    raw, removed = y, []
    if record.baseline is not None and status != Status.CONSTANT:
        y, removed = y - record.baseline, ["baseline"]
    if harmonics := design.shape[1] // 2 - 1:
        y = y - design[:, 2:] @ trend(y, years, harmonics=harmonics).coef[2:]
        removed.append("season")
    if removed:
        axes.plot(time, raw, ".", color="0.8", markersize=4, label="data")
    label = f"without the {' and '.join(removed)}" if removed else "data"
    axes.plot(time, y, ".", color=DATA, markersize=5, label=label)
    if last >= 0:
        sides = {"before": years <= years[int(last)], "after": years > years[int(last)]}
        for (name, side), color in zip(sides.items(), (FIT, OUTLIER), strict=True):
            side &= np.isfinite(y)
            span = [time[side].min(), time[side].max()]
            axes.plot(span, [np.median(y[side])] * 2, color=color, label=f"median {name}")
    axes.set(xlabel="time", ylabel=literal(test._labels.units.get("y", "value")))
    axes.set_title(f"{test.method}: p = {pvalue:.2g}, {Status(int(status)).name}")
    figure.legend(frameon=False, loc="outside lower center", ncols=4)
    return figure
