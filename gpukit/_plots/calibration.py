"""The figure of a calibration."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gpukit._arrays import to_host
from gpukit._calibration.inputs import as_pair
from gpukit._calibration.result import FAILURES, Calibration
from gpukit._plots.canvas import NotebookFigure, literal

_IMAGE_SIDE, _MAX_BANDS = 500, 12
_TARGET, _LINE, _INVARIANT, _OTHER, _ABSENT = "#d95f02", "#1b4f9c", "#a6d8c4", "#555555", "#ffffff"


def calibration_figure(calibration: Calibration, subject: Any, reference: Any) -> NotebookFigure:
    if calibration.status in FAILURES:
        raise ValueError(f"there is no calibration to plot: {calibration.message}")
    pair, _ = as_pair(subject, reference, None, None)
    bands, height, width = pair.subject.shape
    if (bands, height, width) != (len(calibration.bands), *calibration.targets.shape):
        raise ValueError("subject and reference must be the scenes that were calibrated")
    step = -(-max(height, width) // _IMAGE_SIDE)
    rows, columns = np.nonzero(to_host(calibration.targets))
    scenes, at_targets = [], []
    for image, fill in zip(pair[:2], calibration.nodata, strict=True):
        host = to_host(image)
        small = np.ma.filled(host[:, ::step, ::step].astype(float), np.nan)
        scenes.append(np.where(np.isfinite(small) & (small != fill), small, np.nan))
        at_targets.append(host[:, rows, columns])
    invariant = to_host(calibration.invariant)[::step, ::step]

    shown = np.unique(np.linspace(0, bands - 1, min(bands, _MAX_BANDS)).round().astype(int))
    across = bands if bands <= 4 else 3 if bands <= 6 else 4
    down = -(-len(shown) // across)
    image_height = 0.9 + 3.1 * min(height / width, 1.3)
    figure = NotebookFigure(13, image_height + 3 * down + 0.4)
    top, bottom = figure.subfigures(
        2, squeeze=False, height_ratios=[image_height, 3 * down + 0.4]
    ).flat
    _draw_scenes(top, calibration, scenes, invariant, (rows / step, columns / step))
    panels = bottom.subplots(down, across, squeeze=False).ravel()
    for axes, b in zip(panels, shown, strict=False):
        _draw_band(
            axes, calibration, b, [s[b] for s in scenes], invariant, [t[b] for t in at_targets]
        )
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    key = [
        Patch(color="0.6", label="all pixels (darker: more)"),
        Line2D([], [], color=_TARGET, marker=".", linestyle="", label="targets"),
        Line2D([], [], color=_LINE, label="calibration"),
        Line2D([], [], color="k", linestyle=":", label="gain 1, offset 0"),
    ]
    bottom.legend(handles=key, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_scenes(
    figure: Any,
    calibration: Calibration,
    scenes: list[np.ndarray],
    invariant: np.ndarray,
    targets: tuple[np.ndarray, np.ndarray],
) -> None:
    subject, reference = scenes
    fitted = np.flatnonzero(np.isfinite(to_host(calibration.gain)))
    colours = fitted[[3, 2, 1] if len(fitted) > 3 else [2, 1, 0] if len(fitted) == 3 else [0] * 3]

    def stretch(image: np.ndarray) -> np.ndarray:
        values = image[colours][:, invariant] if invariant.any() else image[colours].reshape(3, -1)
        return np.nanpercentile(values, [1, 99], axis=1)[..., None, None]

    common, own = stretch(reference), stretch(subject)
    # On one stretch the eye can compare, unless the scenes are in quite different units.
    comparable = np.all((own[0] < common[1]) & (own[1] > common[0]))
    panels = {
        "Subject" if comparable else "Subject (own stretch)": (
            subject,
            common if comparable else own,
        ),
        "Subject, calibrated": (calibration.apply(subject), common),
        "Reference": (reference, common),
    }
    all_axes = figure.subplots(1, 4)
    for axes, (title, (image, (low, high))) in zip(all_axes, panels.items(), strict=False):
        scaled = (image[colours] - low) / np.maximum(high - low, 1e-30)
        axes.imshow(np.moveaxis(np.where(np.isnan(scaled).any(0), 1, scaled.clip(0, 1)), 0, -1))
        axes.set_title(title)
    names = ", ".join(dict.fromkeys(literal(calibration.bands[b]) for b in colours))
    all_axes[0].set_xlabel(
        f"bands {names} as red, green, blue" if len(fitted) > 2 else f"band {names}"
    )

    absent = np.isnan(subject[fitted] + reference[fitted]).any(0)
    classes = np.where(invariant, 1, np.where(absent, 2, 0))
    palette = ListedColormap([_OTHER, _INVARIANT, _ABSENT])
    all_axes[3].imshow(classes, cmap=palette, vmin=0, vmax=2, interpolation="nearest")
    all_axes[3].plot(
        targets[1], targets[0], ".", color=_TARGET, markersize=4, scalex=False, scaley=False
    )
    all_axes[3].set(title=f"{len(targets[0])} targets", xlabel="green: unchanged; grey: left out")
    for axes in all_axes:
        axes.set(xticks=[], yticks=[])


def _draw_band(
    axes: Any,
    calibration: Calibration,
    b: int,
    planes: list[np.ndarray],
    invariant: np.ndarray,
    targets: list[np.ndarray],
) -> None:
    names = ("gain", "gain_se", "offset")
    gain, error, offset = (float(to_host(getattr(calibration, name))[b]) for name in names)
    title = f"Band {literal(calibration.bands[b])}\n"
    if np.isnan(gain):
        axes.set(title=title + "not calibrated", xticks=[], yticks=[])
        return
    known = np.isfinite(planes[0] + planes[1])
    edges = [
        _bin_edges(p[known], np.append(p[invariant], t))
        for p, t in zip(planes, targets, strict=True)
    ]
    axes.hist2d(planes[0][known], planes[1][known], edges, cmap="Greys", norm=LogNorm(vmin=0.3))
    ends = edges[0][[0, -1]]
    axes.plot(*targets, ".", color=_TARGET, markersize=3.5, zorder=3)
    axes.plot(ends, offset + gain * ends, color=_LINE)
    axes.plot(ends, ends, "k:", linewidth=1)
    title += f"gain {gain:#.5g}" + (f" ± {error:.2g}" if np.isfinite(error) else "")
    axes.set_title(f"{title}, offset {offset:.4g}", fontsize=10)
    axes.set(xlabel="subject", ylabel="reference", xlim=ends, ylim=edges[1][[0, -1]])
    axes.locator_params(nbins=4)


def _bin_edges(values: np.ndarray, focus: np.ndarray) -> np.ndarray:
    """Bins around `focus` that each hold equally many levels, so whole numbers make no stripes."""
    low, high = np.quantile(focus, [0.001, 0.999])
    margin = 0.2 * (high - low) or 1.0
    levels = np.unique(values)
    quantum = max(np.diff(levels).min() if levels.size > 1 else 1.0, margin / 1e4)
    width = quantum * np.ceil((high - low + 2 * margin) / 80 / quantum)
    start = levels[0] + quantum * (np.floor((low - margin - levels[0]) / quantum) - 0.5)
    return np.arange(start, high + margin + width, width)
