"""Figures of regressions and trends."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from scipy import special

from cpu_fallback.status import Status
from gpukit._fit import Fit
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.parts import (
    DATA,
    FIT,
    OUTLIER,
    checked_index,
    one_series,
    overview,
    term_panels,
    value_limits,
)
from gpukit._result import bare

_FAR = 3  # scales


def series_figure(fit: Fit, index: int | tuple[int, ...]) -> NotebookFigure:
    """Data with the fit, residuals against fitted values, and a normal quantile plot."""
    index, model = checked_index(fit, index), fit._model
    y, design = (
        one_series(model.series.values, index, 1),
        one_series(model.observed.matrix, index, 2),
    )
    coef, scale = one_series(bare(fit.coef), index, 1), float(one_series(bare(fit.scale), index, 0))
    status = Status(int(one_series(bare(fit.status), index, 0)))
    fitted = design @ coef
    columns = (one_series(column, index, 1) for column in fit._columns)
    spread = fit._estimator.spread(*columns) if fit._estimator else 1
    residual = (y - fitted) / (scale or 1) / spread
    far = np.abs(residual) > (_FAR if scale else 1e-6 * np.nanmax(np.abs(fitted), initial=0))

    figure = NotebookFigure(13, 4)
    figure.suptitle(f"{fit.method}: {status.name}")
    data, against_fitted, quantiles = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    x, line, label = _abscissa(fit, design, coef)
    _scatter(data, x, y, far)
    data.plot(*line, color=FIT, linewidth=1.2, label="fit")
    data.set(xlabel=literal(label), ylabel=literal(fit._labels.units.get("y", "response")))
    data.legend(frameon=False)

    unit = "residual / scale" if scale else "residual"
    _scatter(against_fitted, fitted, residual, far)
    against_fitted.axhline(0, color=FIT, linewidth=1)
    against_fitted.set(xlabel="fitted value", ylabel=unit)
    order = np.argsort(residual)[: np.isfinite(residual).sum()]
    normal = special.ndtri((np.arange(order.size) + 0.5) / max(order.size, 1))
    _scatter(quantiles, normal, residual[order], far[order])
    quantiles.axline((0, 0), slope=1 if scale else 0, color=FIT, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel=unit)
    return figure


def batch_figure(fit: Fit) -> NotebookFigure:
    (coef,) = fit._on_host("coef")
    figure, panels = term_panels(fit.terms)
    figure.suptitle(fit.method)
    for k, axes in enumerate(panels):
        overview(axes, fit, coef[..., k], literal(fit.terms[k]))
    return figure


def trend_figure(fit: Fit) -> NotebookFigure:
    slope, error, pvalue, count = fit._on_host("slope", "slope_se", "pvalue", "count")
    unit = literal(fit._labels.units.get("slope", "")).replace("year-1", "per year")
    figure = NotebookFigure(11, 8.5)
    panels = figure.subplots(2, 2).ravel()
    reach = value_limits(np.abs(slope))[1]
    overview(panels[0], fit, slope, f"Trend {unit}", cmap="BrBG", vmin=-reach, vmax=reach)
    overview(panels[1], fit, error, "Standard error of the trend")
    significance = {"cmap": "magma", "norm": LogNorm(1e-6, 1), "vmin": None, "vmax": None}
    overview(panels[2], fit, np.maximum(pvalue, 1e-6), "p-value", **significance)
    overview(panels[3], fit, count, "Dates used")
    return figure


def _abscissa(fit: Fit, design: np.ndarray, coef: np.ndarray) -> tuple[Any, tuple[Any, Any], str]:
    """What to plot the data against, the fitted curve over it, and its name."""
    model = fit._model
    if "slope" in fit._arrays():
        time = model.observed.coordinate
        if time is not None and time.dtype.kind in "fM":
            known = time[np.isfinite(design[:, 1])]
            known = known.astype("datetime64[s]") if time.dtype.kind == "M" else known
            dense = known.min() + (known.max() - known.min()) * np.linspace(0, 1, 2000)
            return time, (dense, model.encode(dense).matrix @ coef), "time"
    varying = [k for k, term in enumerate(fit.terms) if term != "intercept"]
    x, name = design @ coef, "fitted value"
    if len(varying) == 1:
        x, name = design[:, varying[0]], fit.terms[varying[0]]
    order = np.argsort(x)
    return x, (x[order], (design @ coef)[order]), name


def _scatter(axes: Any, x: np.ndarray, y: np.ndarray, far: np.ndarray) -> None:
    axes.plot(x[~far], y[~far], ".", color=DATA, markersize=4, label="data")
    if far.any():
        axes.plot(x[far], y[far], "x", color=OUTLIER, markersize=5, label="outliers")
