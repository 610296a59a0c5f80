"""One map in a panel, for results on a grid."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from gpukit._arrays import to_host, unmask
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._result import bare

GAP = "#c9d3dc"
_MOST_PIXELS = 1200  # along a side


def panels(rows: int, columns: int, grid: tuple[int, ...]) -> tuple[NotebookFigure, Any]:
    """A figure with room for maps of this shape, and its axes."""
    height = 3.2 * np.clip(grid[-2] / grid[-1], 0.5, 1.6) + 0.5
    figure = NotebookFigure(4 * columns, rows * height + 0.3)
    return figure, figure.subplots(rows, columns, squeeze=False)


def thinned(array: Any, *index: int) -> np.ndarray:
    """The maps at `index` as host floats, with no more pixels than a figure can show."""
    step = slice(None, None, -(-max(array.shape[-2:]) // _MOST_PIXELS))
    values = unmask(to_host(bare(array)[(*index, ..., step, step)])).astype(float)
    return np.where(np.isinf(values), np.nan, values)


def draw_map(
    axes: Any, result: Any, values: np.ndarray, title: str, cmap: Any, low: float, high: float
) -> Any:
    """The map with north up, if the result has coordinates; gaps have their own colour."""
    labels = result._labels
    rows = labels.coords.get(labels.roles["grid"][0])
    rising = rows is not None and rows.dtype.kind == "f" and rows.values[-1] > rows.values[0]
    axes.set(title=literal(title), xticks=[], yticks=[])
    return axes.imshow(
        values,
        cmap=colormaps.get_cmap(cmap).with_extremes(bad=GAP),
        vmin=low,
        vmax=high,
        origin="lower" if rising else "upper",
        interpolation="nearest",
    )


def add_scale(image: Any, label: str = "", axes: Any = None) -> None:
    image.figure.colorbar(image, ax=image.axes if axes is None else axes, shrink=0.8, label=label)
