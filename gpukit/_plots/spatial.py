"""Figures of variograms, kriging, splines and median polish."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpukit._checks import position_in
from gpukit._plots.canvas import NotebookFigure
from gpukit._plots.parts import DATA, FIT, one_series
from gpukit._result import bare

Index = int | tuple[int, ...] | None
_MESH = 120


def plot_variogram(empirical: Any, model: Any, index: Index) -> NotebookFigure:
    count, distance, gamma = empirical._by_direction()
    index = position_in(count.shape[:-2], index, "field of a batch")
    count, distance, gamma = count[index], distance[index], gamma[index]
    figure = NotebookFigure(7, 4.5)
    axes, along = figure.subplots(), np.linspace(1e-9, 1, 200) * empirical.edges[-1]
    model = model and model._with(one_series(model._rows(), index, 1))
    angles = [None] if empirical.directions is None else empirical.directions
    for k, angle in enumerate(angles):
        colour, label = (FIT, None) if angle is None else (f"C{k}", f"{angle:g}°")
        area = 8 + 60 * count[k] / max(count.max(), 1)
        axes.scatter(distance[k], gamma[k], area, color=colour, label=label, zorder=3)
        if model:
            sector = np.mean([model(along, ray) for ray in empirical._rays()[k]], axis=0)
            axes.plot(along, sector, color=colour, linewidth=1.2)
    if empirical.directions is not None:
        figure.legend(title="from north", frameon=False, loc="outside right center")
    axes.set_xlabel("distance" + " (km)" * empirical.lonlat + "; larger dots hold more pairs")
    axes.set(ylabel=f"semivariance ({empirical.estimator})", xlim=(0, None), ylim=(0, None))
    axes.set_title(repr(model) if model else "", fontsize=9, wrap=True)
    return figure


def plot_kriging(result: Any, index: Index) -> NotebookFigure:
    mean, variance = _field(result, index, 1, "mean", "variance")
    points, se = result._points, np.sqrt(variance)
    if points.shape[1] == 1:
        figure, order = NotebookFigure(8, 4), np.argsort(points[:, 0])
        axes, x, mean, half = figure.subplots(), points[order, 0], mean[order], 1.96 * se[order]
        axes.fill_between(x, mean - half, mean + half, color=FIT, alpha=0.2, linewidth=0)
        axes.plot(x, mean, color=FIT)
        axes.set(xlabel="x", ylabel="prediction, with its 95% interval")
        return figure
    figure = NotebookFigure(11, 4.8)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    _map(panels[0], points, mean, "prediction", result._lonlat, cmap="viridis")
    _map(panels[1], points, se, "standard error", result._lonlat, cmap="magma")
    return figure


def plot_validation(result: Any, index: Index) -> NotebookFigure:
    mean, residual, zscore = _field(result, index, 1, "mean", "residual", "zscore")
    figure = NotebookFigure(9, 4)
    against, normal = figure.subplots(1, 2)
    against.plot(mean, mean + residual, ".", color=DATA, markersize=4)
    against.set(xlabel="predicted from the other sites", ylabel="observed")
    zscore = np.sort(zscore[np.isfinite(zscore)])
    normal.plot(ndtri((np.arange(zscore.size) + 0.5) / zscore.size), zscore, ".", color=DATA)
    normal.set(xlabel="standard normal quantile", ylabel="z-score")
    for axes in (against, normal):
        axes.axline((np.mean(axes.get_xlim()),) * 2, slope=1, color=FIT, linewidth=1)
    return figure


def plot_spline(spline: Any, index: Index) -> NotebookFigure:
    index = position_in(tuple(spline.df.shape), index, "field of a batch")
    (fitted,), (df,) = _field(spline, index, 1, "fitted"), _field(spline, index, 0, "df")
    values, sites = one_series(spline._values, index, 1), spline._knots.sites
    ticks = np.linspace(np.nanmin(sites, axis=0), np.nanmax(sites, axis=0), _MESH).T
    mesh = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(ticks))
    surface = spline._curve(one_series(spline._coef, index, 1), mesh, None, None)
    figure, title = NotebookFigure(11, 4.5), f"spline with {df:.1f} degrees of freedom"
    left, right = figure.subplots(1, 2, sharex=True)
    if len(ticks) == 1:
        left.plot(sites[:, 0], values, ".", color=DATA, markersize=4)
        left.plot(mesh[:, 0], surface, color=FIT)
        right.plot(sites[:, 0], values - fitted, ".", color=DATA, markersize=4)
        right.axhline(0, color=FIT, linewidth=1)
        left.set(title=title, xlabel="x", ylabel="value")
        right.set(title="residuals", xlabel="x")
    else:
        _map(left, mesh, surface, title, False, cmap="viridis")
        left.plot(*sites.T, ".", color="white", markersize=2)
        _map(right, sites, values - fitted, "residuals", False, **_diverging(values - fitted))
    return figure


def plot_polish(polish: Any, index: Index) -> NotebookFigure:
    fitted, residual = _field(polish, index, 2, "fitted", "residual")
    figure, grid = NotebookFigure(12, 3.8), fitted + residual
    known = grid[np.isfinite(grid)]
    shared = (
        dict(zip(("vmin", "vmax"), np.quantile(known, [0.01, 0.99]), strict=True))
        if known.size
        else {}
    )
    layers = [("data", grid, shared), ("trend", fitted, shared)]
    layers.append(("residuals", residual, _diverging(residual)))
    for axes, (title, image, colours) in zip(figure.subplots(1, 3), layers, strict=True):
        figure.colorbar(axes.imshow(image, aspect="auto", **colours), ax=axes)
        axes.set(title=title, xlabel="column", ylabel="row")
    return figure


def _field(result: Any, index: Index, core: int, *names: str) -> list[np.ndarray]:
    arrays = [bare(getattr(result, name)) for name in names]
    index = position_in(tuple(arrays[0].shape[: arrays[0].ndim - core]), index, "field of a batch")
    return [one_series(array, index, core) for array in arrays]


def _diverging(values: np.ndarray) -> dict[str, Any]:
    limit = np.nanmax(np.abs(values), initial=0) or 1
    return {"cmap": "coolwarm", "vmin": -limit, "vmax": limit}


def _map(
    axes: Any, points: np.ndarray, values: np.ndarray, title: str, lonlat: bool, **colours: Any
) -> None:
    """Cells if the points fill much of a lattice, else dots."""
    placed = ~np.isnan(points[:, 0])
    points, values = points[placed], values[placed]
    (xs, column), (ys, row) = (np.unique(points[:, k], return_inverse=True) for k in (0, 1))
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 5 * len(points):
        image = np.full((len(ys), len(xs)), np.nan)
        image[row, column] = values
        drawn = axes.pcolormesh(xs, ys, image, rasterized=True, **colours)
    else:
        area = np.clip(20_000 / max(len(points), 1), 1, 36)
        drawn = axes.scatter(*points[:, :2].T, area, values, linewidths=0, **colours)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.85)
    middle = (ys[0] + ys[-1]) / 2 if lonlat and len(ys) else 0
    axes.set_aspect(1 / max(math.cos(math.radians(middle)), 0.2))
    names = ("longitude", "latitude") if lonlat else ("x", "y")
    axes.set(title=title, xlabel=names[0], ylabel=names[1])
    axes.locator_params(nbins=5)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
