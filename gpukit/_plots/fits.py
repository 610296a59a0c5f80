"""Figures of regressions and trends."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from scipy import special

from cpu_fallback.status import Status
from gpukit._arrays import to_host, unmask
from gpukit._fit import Fit
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._result import bare

_DATA, _FIT, _OUTLIER = "0.35", "#1b4f9c", "#d95f02"
_FAR = 3  # scales
_MAX_PANELS = 12


def series_figure(fit: Fit, index: int | tuple[int, ...]) -> NotebookFigure:
    """Data with the fit, residuals against fitted values, and a normal quantile plot."""
    index, model = checked_index(fit, index), fit._model
    y, design = _one(model.series.values, index, 1), _one(model.observed.matrix, index, 2)
    coef, scale = _one(bare(fit.coef), index, 1), float(_one(bare(fit.scale), index, 0))
    status = Status(int(_one(bare(fit.status), index, 0)))
    fitted = design @ coef
    columns = (_one(column, index, 1) for column in fit._columns)
    spread = fit._estimator.spread(*columns) if fit._estimator else 1
    residual = (y - fitted) / (scale or 1) / spread
    far = np.abs(residual) > (_FAR if scale else 1e-6 * np.nanmax(np.abs(fitted), initial=0))

    figure = NotebookFigure(13, 4)
    figure.suptitle(f"{fit.method}: {status.name}")
    data, against_fitted, quantiles = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    x, line, label = _abscissa(fit, design, coef)
    _scatter(data, x, y, far)
    data.plot(*line, color=_FIT, linewidth=1.2, label="fit")
    data.set(xlabel=literal(label), ylabel=literal(fit._labels.units.get("y", "response")))
    data.legend(frameon=False)

    unit = "residual / scale" if scale else "residual"
    _scatter(against_fitted, fitted, residual, far)
    against_fitted.axhline(0, color=_FIT, linewidth=1)
    against_fitted.set(xlabel="fitted value", ylabel=unit)
    order = np.argsort(residual)[: np.isfinite(residual).sum()]
    normal = special.ndtri((np.arange(order.size) + 0.5) / max(order.size, 1))
    _scatter(quantiles, normal, residual[order], far[order])
    quantiles.axline((0, 0), slope=1 if scale else 0, color=_FIT, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel=unit)
    return figure


def batch_figure(fit: Fit) -> NotebookFigure:
    (coef,) = fit._on_host("coef")
    figure, panels = term_panels(fit.terms)
    figure.suptitle(fit.method)
    for k, axes in enumerate(panels):
        _overview(axes, fit, coef[..., k], literal(fit.terms[k]))
    return figure


def trend_figure(fit: Fit) -> NotebookFigure:
    slope, error, pvalue, count = fit._on_host("slope", "slope_se", "pvalue", "count")
    unit = literal(fit._labels.units.get("slope", "")).replace("year-1", "per year")
    figure = NotebookFigure(11, 8.5)
    panels = figure.subplots(2, 2).ravel()
    reach = _limits(np.abs(slope))[1]
    _overview(panels[0], fit, slope, f"Trend {unit}", cmap="BrBG", vmin=-reach, vmax=reach)
    _overview(panels[1], fit, error, "Standard error of the trend")
    significance = {"cmap": "magma", "norm": LogNorm(1e-6, 1), "vmin": None, "vmax": None}
    _overview(panels[2], fit, np.maximum(pvalue, 1e-6), "p-value", **significance)
    _overview(panels[3], fit, count, "Dates used")
    return figure


def term_panels(terms: tuple[str, ...]) -> tuple[NotebookFigure, list[Any]]:
    """A figure with a panel for each of the first terms."""
    count = min(len(terms), _MAX_PANELS)
    across = min(count, 4)
    down = -(-count // across)
    figure = NotebookFigure(max(6, 4 * across), 3.6 * down)
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def checked_index(result: Any, index: int | tuple[int, ...]) -> tuple[int, ...]:
    index, batch = tuple(np.atleast_1d(index).astype(int).tolist()), tuple(result.status.shape)
    if len(index) != len(batch) or any(not -n <= k < n for k, n in zip(index, batch, strict=True)):
        raise ValueError(f"index must pick one series of a batch of shape {batch}; got {index}")
    return index


def _one(array: Any, index: tuple[int, ...], core: int) -> np.ndarray:
    """One series' part of an array whose batch axes may be broadcast."""
    sizes = array.shape[: array.ndim - core]
    own = (
        k if size > 1 else 0
        for k, size in zip(index[len(index) - len(sizes) :], sizes, strict=True)
    )
    values = unmask(to_host(array[(*own, ...)])).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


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
    axes.plot(x[~far], y[~far], ".", color=_DATA, markersize=4, label="data")
    if far.any():
        axes.plot(x[far], y[far], "x", color=_OUTLIER, markersize=5, label="outliers")


def _limits(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.01, 0.99]) if known.size else (0.0, 0.0)
    return float(low), float(high if high > low else low + 1)


def _overview(axes: Any, fit: Fit, values: np.ndarray, title: str, **style: Any) -> None:
    """A map of a two-dimensional batch, else a histogram."""
    axes.set_title(title)
    low, high = _limits(values)
    if values.ndim != 2 or 1 in values.shape:
        axes.hist(values[np.isfinite(values)], bins=40, range=(low, high), color=_FIT)
        axes.set_ylabel("series")
        return
    style = {"cmap": "viridis", "vmin": low, "vmax": high} | style
    style["cmap"] = colormaps[str(style["cmap"])].with_extremes(bad="0.7")
    dims, coords = fit._labels.dims or ("row", "column"), fit._labels.coords
    if all(dim in coords and coords[dim].dtype.kind == "f" for dim in dims):
        image = axes.pcolormesh(coords[dims[1]], coords[dims[0]], values, rasterized=True, **style)
        axes.set_aspect("equal")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=4)
    else:
        image = axes.imshow(values, interpolation="nearest", **style)
    axes.set(xlabel=literal(dims[1]), ylabel=literal(dims[0]))
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
