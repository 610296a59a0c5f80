"""Figures of denoising, change by scale and fusion."""

from typing import Any

import numpy as np

from gpukit._arrays import to_host
from gpukit._checks import position_in
from gpukit._plots.canvas import NotebookFigure
from gpukit._plots.grids import add_scale, draw_map, panels, thinned
from gpukit._plots.parts import FIT, value_limits
from gpukit._result import bare


def denoised_figure(result: Any, index: Any) -> NotebookFigure:
    plane = _plane(result, index)
    noisy, clean = thinned(result._noisy, *plane), thinned(result.image, *plane)
    noise = float(_own(result.noise, plane))
    figure, (axes,) = panels(1, 3, clean.shape)
    draw_map(axes[0], result, noisy, "Input", "gray", *value_limits(clean))
    add_scale(draw_map(axes[1], result, clean, "Denoised", "gray", *value_limits(clean)))
    reach = 3 * noise if noise > 0 else 1
    title = f"Removed (noise {noise:.3g})"
    add_scale(draw_map(axes[2], result, noisy - clean, title, "RdBu_r", -reach, reach))
    return figure


def change_figure(result: Any, index: Any) -> NotebookFigure:
    plane = _plane(result, index)
    maps, energy = thinned(result.change, *plane), _own(result.energy, plane)
    columns = min(3, energy.size + 1)
    figure, grid = panels(energy.size // columns + 1, columns, maps.shape)
    known = np.abs(maps[~np.isnan(maps)])
    reach = (np.quantile(known, 0.998) if known.size else 0) or 1
    axes, sizes = grid.ravel(), [f"{2**level}–{2 << level}" for level in range(energy.size)]
    for level, change in enumerate(maps):
        title = f"Level {level + 1}: {sizes[level]} pixels"
        image = draw_map(axes[level], result, change, title, "RdBu_r", -reach, reach)
    separate = result.method == "separate"
    ends = "smoother (−) or rougher (+)" if separate else "darker (−) or brighter (+)"
    add_scale(image, ends, grid)
    axes[energy.size].bar(sizes, energy, color=FIT)
    title = "Change in variance" if separate else "Variance of the difference"
    axes[energy.size].set(title=title, xlabel="pixels across")
    for spare in axes[energy.size + 1 :]:
        spare.set_axis_off()
    return figure


def fusion_figure(result: Any, index: Any) -> NotebookFigure:
    plane = _plane(result, index)
    own = (k % size for k, size in zip(plane, result._fine.shape[:-2], strict=False))
    fused, fine = thinned(result.image, *plane), thinned(result._fine, *own)
    gain, correlation = (float(_own(v, plane)) for v in (result.gain, result.correlation))
    figure, (axes,) = panels(1, 3, fused.shape)
    draw_map(
        axes[0], result, thinned(result._coarse, *plane), "Coarse", "gray", *value_limits(fused)
    )
    draw_map(axes[1], result, fine, "Fine", "gray", *value_limits(fine))
    title = f"Fused (gain {gain:.3g}, correlation {correlation:.2f})"
    add_scale(draw_map(axes[2], result, fused, title, "gray", *value_limits(fused)))
    return figure


def _plane(result: Any, index: Any) -> tuple[int, ...]:
    shape = tuple(result.status.shape)
    return position_in(shape, [0] * len(shape) if index is None else index, "plane of a stack")


def _own(values: Any, plane: tuple[int, ...]) -> np.ndarray:
    return to_host(bare(values)[(*plane, ...)])
