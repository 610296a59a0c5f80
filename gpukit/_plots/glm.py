"""Figures of generalised linear models and of simultaneous tests."""

from typing import TYPE_CHECKING

import numpy as np

from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.parts import DATA, FIT, OUTLIER, checked_index, one_series
from gpukit._result import bare

if TYPE_CHECKING:
    from gpukit.glm._findings import SimultaneousTest
    from gpukit.glm._result import LinkedFit


def series_figure(fit: "LinkedFit", index: int | tuple[int, ...]) -> NotebookFigure:
    """Data with the fitted mean, and Pearson's residuals against that mean."""
    index = checked_index(fit, index)
    model, family = fit._model, fit._family
    y, offset, weights, coef = (
        one_series(values, index, 1)
        for values in (model.series.values, *fit._columns[:2], bare(fit.coef))
    )
    scale, k, status = (
        one_series(bare(v), index, 0) for v in (fit.scale, fit.variance_parameter, fit.status)
    )
    design = one_series(model.observed.matrix, index, 2)
    y, x, label = np.where(weights > 0, y, np.nan), design @ coef + offset, "linear predictor"
    with np.errstate(all="ignore"):
        at = family.moments(x, np.nan_to_num(k))
        residual = family.standardised(y, at, weights) / scale
    varying = [j for j, term in enumerate(fit.terms) if term != "intercept"]
    if len(varying) == 1 and np.unique(offset[np.isfinite(y)]).size <= 1:
        x, label = design[:, varying[0]], fit.terms[varying[0]]

    figure = NotebookFigure(11, 4)
    figure.suptitle(f"{fit.method}: {Status(int(status)).name}")
    data, residuals = figure.subplots(1, 2)
    order = np.argsort(x)
    data.plot(x, y, ".", color=DATA, markersize=4, label="data")
    data.plot(x[order], at.mean[order], color=FIT, linewidth=1.2, label="fitted mean")
    data.set(xlabel=literal(label), ylabel=literal(fit._labels.units.get("y", "response")))
    data.legend(frameon=False)
    residuals.plot(at.mean, residual, ".", color=DATA, markersize=4)
    residuals.axhline(0, color=FIT, linewidth=1)
    residuals.set(xlabel="fitted mean", ylabel="Pearson residual / scale")
    return figure


def tests_figure(test: "SimultaneousTest") -> NotebookFigure:
    estimate, size = to_host(test.estimate).ravel(), np.abs(to_host(test.statistic)).ravel()
    critical, maxima = test.critical_value, test.maxima[test.maxima > 0]
    found = size > critical
    figure = NotebookFigure(11, 4.2)
    figure.suptitle(f"Simultaneous tests, {test.maxima.size:,} {test.method} replicates")
    tests, replicates = figure.subplots(1, 2, width_ratios=[3, 2])
    line = {"color": FIT, "linewidth": 1, "label": f"critical value {critical:.3g}"}
    tests.plot(estimate[~found], size[~found], ".", color=DATA, markersize=2, rasterized=True)
    tests.plot(
        estimate[found], size[found], ".", color=OUTLIER, label=f"{found.sum():,} significant"
    )
    tests.axhline(critical, **line)
    tests.set(xlabel="estimate (natural log of the ratio)", ylabel="|statistic|")
    tests.legend(frameon=False)
    if maxima.size:
        replicates.hist(maxima, np.linspace(maxima[0], np.quantile(maxima, 0.995), 40), color="0.7")
    replicates.axvline(critical, **line)
    replicates.set(xlabel="largest |statistic| of a replicate", ylabel="replicates")
    return figure
