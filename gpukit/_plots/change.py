"""Figures of sudden change."""

from typing import Any

import numpy as np

from cpu_fallback.status import Status
from gpukit._pettitt import Pettitt
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.fits import _DATA, _FIT, _OUTLIER, _limits, _one, _overview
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
        _overview(
            panels[0], test, probability, "Probability of change", cmap="Reds", vmin=0, vmax=1
        )
        rule = f"flagged at a false discovery rate of {test.fdr:g}"
    else:
        (pvalue,) = test._on_host("pvalue")
        evidence = -np.log10(np.maximum(pvalue, 1e-12))
        _overview(panels[0], test, evidence, "−log₁₀ p-value", cmap="Reds", vmin=0)
        shown, rule = pvalue < _SHOWN_BELOW, f"with p < {_SHOWN_BELOW}"
    figure.suptitle(f"{shown.sum():,} of {shown.size:,} pixels {rule}")
    _overview(panels[1], test, count, "Dates used")
    shift, unit = np.where(shown, shift, np.nan), literal(test._labels.units.get("y", ""))
    reach = _limits(np.abs(shift))[1]
    _overview(panels[2], test, shift, f"Shift {unit}", cmap="BrBG", vmin=-reach, vmax=reach)
    when = np.where(shown, test._record.years[index], np.nan)
    _overview(panels[3], test, when, "Last time before the change", cmap="plasma")
    return figure


def step_figure(test: Pettitt, index: int | tuple[int, ...]) -> NotebookFigure:
    """One pixel's series, as it was tested, with the median on each side of its change."""
    index, batch = tuple(np.atleast_1d(index).astype(int).tolist()), tuple(test.status.shape)
    if len(index) != len(batch) or any(not -n <= k < n for k, n in zip(index, batch, strict=True)):
        raise ValueError(f"index must pick one series of a batch of shape {batch}; got {index}")
    record = test._record
    model, years = record.model, record.years
    y, design = _one(model.series.values, index, 1), model.observed.matrix
    last, pvalue, status = (_one(bare(v), index, 0) for v in (test.index, test.pvalue, test.status))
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
    axes.plot(time, y, ".", color=_DATA, markersize=5, label=label)
    if last >= 0:
        sides = {"before": years <= years[int(last)], "after": years > years[int(last)]}
        for (name, side), color in zip(sides.items(), (_FIT, _OUTLIER), strict=True):
            side &= np.isfinite(y)
            span = [time[side].min(), time[side].max()]
            axes.plot(span, [np.median(y[side])] * 2, color=color, label=f"median {name}")
    axes.set(xlabel="time", ylabel=literal(test._labels.units.get("y", "value")))
    axes.set_title(f"{test.method}: p = {pvalue:.2g}, {Status(int(status)).name}")
    figure.legend(frameon=False, loc="outside lower center", ncols=4)
    return figure
