"""Figures of quantile and censored regressions."""

from typing import Any

import numpy as np

from cpu_fallback.status import Status
from gpukit._checks import position_in
from gpukit._fit import Fit, _quantiles
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.parts import DATA, FIT, MAX_PANELS, OUTLIER, one_series
from gpukit._result import bare
from gpukit._special import t_quantile


def quantile_figure(fit: Fit, levels: tuple[float, ...], index: Any) -> NotebookFigure:
    """Each coefficient against the quantile."""
    coef, se, df = fit._on_host("coef", "se", "df")
    order, batch = np.argsort(levels), coef.shape[:-2]
    if index is None and batch:
        spread = _quantiles(coef.reshape(-1, coef.shape[-2] * coef.shape[-1]).T, [0.05, 0.5, 0.95])
        low, middle, high = spread.T.reshape(3, *coef.shape[-2:])
        names = "median of the series", "middle 90% of the series"
    else:
        index = position_in(batch, index)
        middle, margin = coef[index], t_quantile(0.975, df[index])[:, None] * se[index]
        low, high, names = middle - margin, middle + margin, ("estimate", "95% interval")

    terms, q = fit.terms[:MAX_PANELS], np.array(levels)[order]
    across = min(len(terms), 4)
    down = -(-len(terms) // across)
    figure = NotebookFigure(max(6, 3.8 * across), 3.4 * down)
    figure.suptitle(fit.method)
    for k, term in enumerate(terms):
        axes = figure.add_subplot(down, across, k + 1)
        axes.plot(q, middle[order, k], "o-", color=FIT, markersize=4, label=names[0])
        band: dict[str, Any] = {"color": FIT, "alpha": 0.2, "linewidth": 0, "label": names[1]}
        axes.fill_between(q, low[order, k], high[order, k], **band)
        if axes.get_ylim()[0] < 0 < axes.get_ylim()[1]:
            axes.axhline(0, color=DATA, linewidth=0.8)
        axes.set(title=literal(term), xlabel="quantile", xlim=(0, 1))
    figure.axes[0].set_ylabel("coefficient")
    figure.axes[0].legend(frameon=False)
    return figure


def survival_figure(fit: Fit, event: Any, index: Any) -> NotebookFigure:
    """Times against the model, and the Kaplan-Meier curve of times rescaled to the mean of X."""
    index, model = position_in(tuple(fit.status.shape), index), fit._model
    logs, event = one_series(model.series.values, index, 1), one_series(event, index, 1)
    fitted = one_series(model.observed.matrix, index, 2) @ one_series(bare(fit.coef), index, 1)
    known = np.isfinite(logs + fitted + event)
    logs, fitted, seen = logs[known], fitted[known], event[known] == 1
    fitted -= fitted.sum() / max(fitted.size, 1)

    figure = NotebookFigure(11, 4)
    figure.suptitle(f"{fit.method}: {Status(int(one_series(bare(fit.status), index, 0))).name}")
    data, curve = figure.subplots(1, 2)
    time = np.exp(logs)
    data.plot(fitted[seen], time[seen], ".", color=DATA, markersize=4, label="events")
    data.plot(fitted[~seen], time[~seen], "^", color=OUTLIER, markersize=3, label="censored")
    data.set(xlabel="fitted log time, less its mean", ylabel="time")
    curve.set(xlabel="time, rescaled to the mean of X", ylabel="survival", ylim=(0, 1.02))
    if not time.size:
        return figure

    baseline = np.exp(logs - fitted)
    order = np.lexsort((~seen, baseline))
    survival = np.cumprod(1 - seen[order] / np.arange(order.size, 0, -1))
    curve.step(baseline[order], survival, where="post", color=FIT)
    curve.set_xscale("log")
    if survival[-1] <= 0.5:
        median, ends = baseline[order][survival <= 0.5][0], np.array([fitted.min(), fitted.max()])
        data.plot(ends, median * np.exp(ends), color=FIT, linewidth=1.2, label="fitted median")
    data.set_yscale("log")
    data.legend(frameon=False)
    return figure
