"""Figures of area estimates and of the fence."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from gpukit._arrays import to_host
from gpukit._checks import position_in
from gpukit._plots.canvas import NotebookFigure, literal

if TYPE_CHECKING:
    from gpukit._area_result import AreaResult
    from gpukit.smallarea import Fence

_SAMPLED, _UNSAMPLED = "#1b4f9c", "#d95f02"
_NAMED_AREAS = 60
_NAMED_MODELS = 6
_Index = int | tuple[int, ...] | None


def interval_figure(
    result: "AreaResult", index: _Index, level: float, quantity: str = ""
) -> NotebookFigure:
    """The areas from highest estimate to lowest, each with its interval."""
    index = position_in(tuple(result.status.shape[:-1]), index)
    value, bounds, count = (
        to_host(array)[index]
        for array in (getattr(result, result._shown[0]), result.conf_int(level), result.count)
    )
    known = np.flatnonzero(np.isfinite(value))
    order, named = known[np.argsort(value[known], kind="stable")], len(known) <= _NAMED_AREAS
    value, bounds, count, place = value[order], bounds[order], count[order], np.arange(len(order))

    figure = NotebookFigure(8, 1.8 + 0.24 * len(order) if named else 6)
    axes = figure.subplots()
    kinds = [("sampled", count > 0, _SAMPLED, "o"), ("not sampled", count == 0, _UNSAMPLED, "D")]
    for label, own, colour, marker in (kind for kind in kinds if kind[1].any()):
        style: dict[str, Any] = (
            {"linewidth": 1.6} if named else {"linewidth": 0.6, "alpha": 0.35, "rasterized": True}
        )
        axes.hlines(place[own], *bounds[own].T, color=colour, **style)
        size = 5 if named else 1.5
        axes.plot(value[own], place[own], marker, color=colour, markersize=size, label=label)
    if named:
        names = result.areas[order]
        ticks = [f"{literal(str(name)[:40])} ({n})" for name, n in zip(names, count, strict=True)]
        axes.set_yticks(place, ticks)
    axes.set_ylabel("area (sample size)" if named else "areas, ranked")
    axes.set_xlabel(
        literal(f"{result._shown[0]} {quantity}".strip()) + f", with {100 * level:g}% interval"
    )
    absent = len(result.areas) - len(known)
    title = result.method[0].upper() + result.method[1:]
    axes.set_title(title + f"\nno estimate for {absent:,} of the areas" * (absent > 0))
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)
    if (count == 0).any():
        figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def fence_figure(fence: "Fence", index: _Index) -> NotebookFigure:
    """p* against the cut-off, coloured by the model that most replicates pick."""
    index = position_in(tuple(fence.status.shape), index)
    names = ("cutoffs", "curve", "favourite", "choice", "cutoff", "p_star", "plateau")
    cutoffs, curve, favourite, choice, cutoff, p_star, plateau = (
        to_host(getattr(fence, name))[index] for name in names
    )
    if choice < 0:
        raise ValueError(f"the series at {index} has no fence to plot; see its status")
    figure = NotebookFigure(8, 5.5)
    axes = figure.subplots()
    axes.axvspan(*plateau, color="0.92", label="plateau")
    axes.plot(cutoffs, curve, color="0.6", linewidth=1)
    models, lengths = np.unique(favourite[favourite != choice], return_counts=True)
    for model in [choice, *models[np.argsort(-lengths, kind="stable")[: _NAMED_MODELS - 1]]]:
        label = textwrap.fill(literal(fence._candidates.describe(int(model))), 90)
        axes.plot(cutoffs[favourite == model], curve[favourite == model], ".", label=label)
    axes.plot(cutoff, p_star, "k*", markersize=13, label=f"chosen: p* = {p_star:.2f}")
    if cutoffs[-1] > 200:
        axes.set_xscale("symlog", linthresh=10)
    axes.set(xlabel="cut-off (deviance)", ylabel="p*", ylim=(0, 1.05), title=fence.method)
    axes.set_xlim(left=0)
    figure.legend(frameon=False, loc="outside lower left", fontsize="small")
    return figure
