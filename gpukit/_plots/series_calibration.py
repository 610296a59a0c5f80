"""The figure of a series calibration."""

import numpy as np

from gpukit._arrays import to_host
from gpukit._calibration.result import FAILURES
from gpukit._calibration.series_result import SeriesCalibration
from gpukit._plots.canvas import NotebookFigure, literal

_MAX_BANDS, _LINE, _LEFT_OUT = 8, "#1b4f9c", "#d95f02"


def series_figure(calibration: SeriesCalibration) -> NotebookFigure:
    bands, time = len(calibration.bands), calibration._times()
    shown = np.unique(np.linspace(0, bands - 1, min(bands, _MAX_BANDS)).round().astype(int))
    time = time if time.dtype.kind in "iufM" else np.arange(len(time))
    left_out = np.isin(to_host(calibration.status), FAILURES)
    bounds = to_host(calibration.conf_int())
    figure = NotebookFigure(11, 0.8 + 1.15 * len(shown))
    panels = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
    for column, (name, term) in enumerate((("gain", 1), ("offset", 0))):
        values = to_host(getattr(calibration, name))
        panels[0, column].set_title(f"{name.capitalize()}, with its 95% interval", fontsize=11)
        for axes, b in zip(panels[:, column], shown, strict=True):
            axes.vlines(time, *bounds[:, b, term].T, color=_LINE, linewidth=1)
            axes.plot(time, values[:, b], "o", color=_LINE, markersize=3)
            axes.plot(
                time[left_out],
                np.full(left_out.sum(), 0.08),
                "x",
                color=_LEFT_OUT,
                transform=axes.get_xaxis_transform(),
                label="date left out",
            )
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", color="0.92")
    for axes, b in zip(panels[:, 0], shown, strict=True):
        axes.set_ylabel(literal(calibration.bands[b]))
    if left_out.any():
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower right")
    return figure
