"""Figures of updated and smoothed maps."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from gpukit._arrays import to_host, unmask
from gpukit._checks import position_in
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.grids import GAP, add_scale, draw_map, panels, thinned
from gpukit._result import bare

_LOST, _SAME, _GAINED = "#d95f02", "#f7f7f7", "#1b4f9c"
_KNOWN_COLOURS = {"woody": "#1b6b3a", "sparse": "#a9c96b", "bare": "#b9773a"}


def class_colours(names: list[str]) -> list[Any]:
    if set(names) <= set(_KNOWN_COLOURS):
        return [_KNOWN_COLOURS[name] for name in names]
    palette = colormaps["tab10" if len(names) <= 10 else "tab20"]
    return [palette(k % palette.N) for k in range(len(names))]


def update_figure(result: Any) -> NotebookFigure:
    difference = thinned(result.difference)
    figure, (axes,) = panels(1, 3, difference.shape)
    draw_map(axes[0], result, thinned(result._base), "Base map", "YlGn", 0, 1)
    new = draw_map(axes[1], result, thinned(result.probability), "New image", "YlGn", 0, 1)
    add_scale(new, "probability of the class")
    flags = np.sign(difference) * thinned(result.changed)
    draw_map(axes[2], result, flags, "Changed", ListedColormap([_LOST, _SAME, _GAINED]), -1, 1)
    _legend(figure, ["lost", "gained"], [_LOST, _GAINED])
    return figure


def smoothed_figure(result: Any) -> NotebookFigure:
    """The likeliest class on the first, middle and last dates, as given and as smoothed."""
    stack, names = result._stack, _class_names(result)
    order, colours = np.argsort(stack.times, kind="stable"), class_colours(names)
    dates = list(dict.fromkeys(order[[0, order.size // 2, -1]].tolist()))
    figure, axes = panels(2, len(dates) + 1, tuple(stack.values.shape))
    style = (ListedColormap(colours), -0.5, len(names) - 0.5)
    for column, date in enumerate(dates):
        given, label = _all_classes(thinned(stack.values, date)), thinned(result.label, date)
        likeliest = np.where(given.sum(axis=0) > 0, given.argmax(axis=0), np.nan)
        when = str(stack.dates[date])[:10].removesuffix(".0")
        draw_map(axes[0, column], result, likeliest, f"Given, {when}", *style)
        smoothed = np.where(label < 0, np.nan, label)
        draw_map(axes[1, column], result, smoothed, f"Smoothed, {when}", *style)
    count, change = thinned(result.count), thinned(result.change_probability)
    add_scale(draw_map(axes[0, -1], result, count, "Dates seen", "viridis", 0, order.size))
    add_scale(draw_map(axes[1, -1], result, change, "Probability of change", "magma", 0, 1))
    _legend(figure, names, colours)
    return figure


def pixel_figure(result: Any, index: Any) -> NotebookFigure:
    stack, names = result._stack, _class_names(result)
    pixel = (..., *position_in(tuple(result.count.shape), index, "pixel of a map"))
    order = np.argsort(stack.times, kind="stable")
    given, smoothed = (
        _all_classes(unmask(to_host(bare(values)[pixel])).reshape(order.size, -1)[order].T)
        for values in (stack.values, result.probability)
    )
    when = (stack.dates if stack.dates.dtype.kind == "M" else stack.times)[order]
    figure = NotebookFigure(9, 3.8)
    axes = figure.subplots()
    for name, colour, dots, line in zip(names, class_colours(names), given, smoothed, strict=True):
        axes.plot(when, dots, "o", color=colour, markersize=4)
        axes.plot(when, line, color=colour, label=literal(name))
    change = float(to_host(bare(result.change_probability)[pixel]))
    title = f"Pixel {pixel[1:]}: given (dots) and smoothed (lines); change {change:.0%}"
    axes.set(title=title, xlabel="time", ylabel="probability", ylim=(-0.03, 1.03))
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _all_classes(values: np.ndarray) -> np.ndarray:
    return np.concatenate([1.0 - values, values]) if len(values) == 1 else values


def _class_names(result: Any) -> list[str]:
    labels = result._labels
    if not labels.roles["classes"]:
        return ["the rest", "the class"]
    if (names := labels.coords.get(labels.roles["classes"][0])) is not None:
        return [str(name) for name in names.values]
    return [f"class {k}" for k in range(result._stack.classes)]


def _legend(figure: NotebookFigure, names: list[str], colours: list[Any]) -> None:
    pairs = zip([*names, "missing"], [*colours, GAP], strict=True)
    patches = [Patch(color=colour, label=literal(name)) for name, colour in pairs]
    figure.legend(handles=patches, loc="outside lower center", ncols=8, frameon=False)
