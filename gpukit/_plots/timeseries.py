"""Figures of autoregressions and their fields."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from cpu_fallback.status import Status
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.fits import batch_figure
from gpukit._plots.grids import GAP
from gpukit._plots.parts import (
    DATA,
    FIT,
    checked_index,
    one_series,
    overview,
    term_panels,
    value_limits,
)
from gpukit._result import bare
from gpukit.timeseries import autocorrelation

_MOST_LAGS, _MOST_NAMES = 6, 15


def ar_figure(fit: Any, index: Any) -> NotebookFigure:
    if index is None and fit.status.ndim:
        return batch_figure(fit)
    index = checked_index(fit, () if index is None else index)
    y, errors = (
        one_series(fit._series.values, index, 1),
        one_series(bare(fit.residuals()), index, 1),
    )
    figure, status = NotebookFigure(12, 3.8), Status(int(one_series(bare(fit.status), index, 0)))
    figure.suptitle(f"AR({fit.order}), {fit.method}: {status.name}")
    series, left = figure.subplots(1, 2, width_ratios=[2, 1])
    series.plot(y, ".", color=DATA, markersize=4, label="data")
    series.plot(y - errors, color=FIT, linewidth=1, label="one step ahead")
    series.set(xlabel="time step", ylabel=literal(fit._labels.units.get("y", "value")))
    series.legend(frameon=False)
    found = autocorrelation(errors, lags=min(20, max(y.size // 4, 1)))
    _stems(left, found.acf, found.pairs, "autocorrelation of the residuals")
    return figure


def var_figure(fit: Any, index: Any) -> NotebookFigure:
    coef = one_series(bare(fit.coef), checked_index(fit, index), 3)
    names, reach = fit._labels.axes["variable"], np.nanmax(np.abs(coef), initial=1e-9)
    figure, panels = term_panels(tuple(map(str, range(fit.order))))
    for lag, axes in enumerate(panels):
        image = axes.imshow(coef[lag], cmap=_colours("RdBu_r"), vmin=-reach, vmax=reach)
        axes.set(title=f"lag {lag + 1}", xlabel="effect of", ylabel="on")
        if len(names) <= _MOST_NAMES:
            axes.set_xticks(range(len(names)), map(literal, names), rotation=45, ha="right")
            axes.set_yticks(range(len(names)), map(literal, names))
    figure.colorbar(image, ax=panels, shrink=0.8, label="coefficient")
    return figure


def correlation_figure(found: Any, index: Any) -> NotebookFigure:
    index, figure = checked_index(found, index), NotebookFigure(10, 3.6)
    acf, pacf, pairs = (one_series(bare(a), index, 1) for a in (found.acf, found.pacf, found.pairs))
    plain, partial = figure.subplots(1, 2, sharey=True)
    _stems(plain, acf, pairs, "autocorrelation")
    _stems(partial, pacf, pairs, "partial autocorrelation")
    return figure


def field_figure(field: Any, index: Any) -> NotebookFigure:
    index, sites = checked_index(SimpleNamespace(status=field.rise), index), field._sites
    core = 3 if sites is None else 2
    alone, smooth = (
        one_series(bare(fit.coef), index, core) for fit in (field.least_squares, field)
    )
    smoothing, lags = one_series(bare(field.smoothing), index, 1), min(alone.shape[-1], _MOST_LAGS)
    figure = NotebookFigure(4.4 * lags + 0.4, 6.8)
    for k, column in enumerate(figure.subplots(2, lags, squeeze=False).T):
        low, high = value_limits(alone[..., k])
        titles = f"lag {k + 1}, least squares", f"lag {k + 1}, smoothing {smoothing[k]:.3g}"
        for axes, values, title in zip(column, (alone, smooth), titles, strict=True):
            axes.set_title(title)
            if sites is None:
                overview(axes, _last_two_axes(field), values[..., k], title, vmin=low, vmax=high)
            elif sites.shape[1] == 1:
                axes.plot(sites[:, 0], values[:, k], ".", color=FIT)
                axes.set(xlabel="position", ylim=column[0].get_ylim())
            else:
                cells = _cells(axes, sites, values[:, k], norm=Normalize(low, high))
                figure.colorbar(cells, ax=axes, shrink=0.8)
    return figure


def retina_figure(layout: Any, values: np.ndarray | None, label: str) -> NotebookFigure:
    figure = NotebookFigure(7, 4.8)
    axes = figure.subplots()
    if values is not None:
        figure.colorbar(_cells(axes, layout.coords, values), shrink=0.8, label=literal(label))
        return figure
    cells = _cells(axes, layout.coords, layout.ring, "Pastel1", BoundaryNorm(np.arange(6) + 0.5, 5))
    figure.colorbar(cells, shrink=0.8, label="ring", ticks=range(1, 6))
    for number, (x, y) in enumerate(layout.coords, 1):
        axes.text(x, y, str(number), ha="center", va="center", fontsize=8)
    return figure


def _last_two_axes(field: Any) -> Any:
    labels = field._labels
    dims = labels.dims and labels.dims[-2:]
    return SimpleNamespace(_labels=SimpleNamespace(dims=dims, coords=labels.coords))


def _colours(name: str) -> Any:
    return colormaps[name].with_extremes(bad=GAP)


def _cells(
    axes: Any, sites: np.ndarray, values: np.ndarray, cmap: str = "viridis", norm: Any = None
) -> PolyCollection:
    """A hexagon for each site, as wide as neighbours are apart; squares on a square lattice."""
    apart = KDTree(sites).query(sites, 7)[0]
    spacing = np.median(apart[:, 1])
    sides = 4 if np.isclose(apart[:, 5], np.sqrt(2) * spacing).mean() > 0.25 else 6
    angles = (2 * np.arange(sides) + 1) * np.pi / sides
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) / (2 * np.cos(np.pi / sides))
    style = {"cmap": _colours(cmap), "norm": norm, "edgecolors": "white", "linewidths": 0.5}
    cells = PolyCollection(sites[:, None] + spacing * corners, array=values, **style)
    axes.add_collection(cells)
    axes.autoscale_view()
    axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    return cells


def _stems(axes: Any, values: np.ndarray, pairs: np.ndarray, label: str) -> None:
    lag, band = np.arange(1, values.size), 1.96 / np.sqrt(np.maximum(pairs[1:], 1))
    axes.fill_between(lag, -band, band, color=GAP)
    axes.vlines(lag, 0, values[1:], color=FIT)
    axes.plot(lag, values[1:], "o", color=FIT, markersize=3)
    axes.axhline(0, color=DATA, linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="lag", ylabel=label)
    axes.set_title("shaded: 95% of white noise", loc="right", fontsize="small")
