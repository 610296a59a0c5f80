"""What the figures of batched results share: colours, picking one series, maps and panels."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from gpukit._arrays import to_host, unmask
from gpukit._checks import position_in
from gpukit._plots.canvas import NotebookFigure, literal

DATA, FIT, OUTLIER = "0.35", "#1b4f9c", "#d95f02"
MAX_PANELS = 12


def checked_index(result: Any, index: int | tuple[int, ...] | None) -> tuple[int, ...]:
    return position_in(tuple(result.status.shape), index)


def term_panels(terms: tuple[str, ...]) -> tuple[NotebookFigure, list[Any]]:
    """A figure with a panel for each of the first terms."""
    count = min(len(terms), MAX_PANELS)
    across = min(count, 4)
    down = -(-count // across)
    figure = NotebookFigure(max(6, 4 * across), 3.6 * down)
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def one_series(array: Any, index: tuple[int, ...], core: int) -> np.ndarray:
    """One series' part of an array whose batch axes may be broadcast."""
    sizes = array.shape[: array.ndim - core]
    own = (
        k if size > 1 else 0
        for k, size in zip(index[len(index) - len(sizes) :], sizes, strict=True)
    )
    values = unmask(to_host(array[(*own, ...)])).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def value_limits(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.01, 0.99]) if known.size else (0.0, 0.0)
    return float(low), float(high if high > low else low + 1)


def overview(axes: Any, fit: Any, values: np.ndarray, title: str, **style: Any) -> None:
    """A map of a two-dimensional batch, else a histogram."""
    axes.set_title(title)
    low, high = value_limits(values)
    if values.ndim != 2 or 1 in values.shape:
        axes.hist(values[np.isfinite(values)], bins=40, range=(low, high), color=FIT)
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
