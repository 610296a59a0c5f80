"""What `gpukit monitor` found, and the figures of its report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from gpukit._calibration.series_result import SeriesCalibration
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.fits import _limits

LETTERS = "ABCDEF"
_DATA, _LEVEL, _ABSENT = "#333333", "#d95f02", "#c9d3e0"
_BACKDROP = ListedColormap(colormaps["Greys"](np.linspace(0.04, 0.3, 64)))
_SHIFTS = ListedColormap(colormaps["BrBG"](np.r_[0:0.28:128j, 0.72:1:128j]))  # no white
_DATES = ListedColormap(colormaps["plasma"](np.linspace(0, 0.9, 256)))


class Overview(NamedTuple):
    """The maps at every `step`-th row and column, and exact counts."""

    maps: dict[str, np.ndarray]
    step: int
    years: np.ndarray
    by_date: np.ndarray  # changed pixels, by the first date after their change
    tested: int
    falls: int
    screened: int  # values left out as cloud or shadow


@dataclass(frozen=True, kw_only=True)
class Findings:
    index: str
    units: str
    grid: Any
    time: np.ndarray
    overview: Overview
    examples: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]  # values, and which are cloud
    method: str
    harmonics: int
    fdr: float
    radius: int
    threshold: float
    engine: str
    calibration: SeriesCalibration | None = None
    scenes: Sequence[str] = ()
    reference: str = ""

    @property
    def changed(self) -> int:
        return int(self.overview.by_date.sum())

    @property
    def hectares(self) -> float | None:
        """Of the changed pixels, on a projected grid."""
        transform, crs = self.grid.transform, self.grid.crs
        # Web Mercator's areas are too large by a factor that depends on latitude.
        if not (transform and crs and crs.is_projected) or crs.to_dict().get("proj") == "merc":
            return None
        return self.changed * abs(transform.determinant) * crs.linear_units_factor[1] ** 2 / 1e4

    @property
    def scope(self) -> str:
        years = self.overview.years
        first, last = (str(self.time[k])[:10] for k in (years.argmin(), years.argmax()))
        return (
            f"{self.index}: {self.grid.height:,} x {self.grid.width:,} pixels, "
            f"{len(years):,} dates from {first} to {last}"
        )

    @property
    def screening(self) -> str:
        count = self.overview.screened
        share = count / (self.grid.height * self.grid.width * len(self.time))
        return f"{count:,} values ({share:.1%}) look like cloud or shadow, and are left out" * (
            count > 0
        )

    @property
    def headline(self) -> str:
        tested, falls = self.overview.tested, self.overview.falls
        rate = f"at a false discovery rate of {100 * self.fdr:g}%"
        if not self.changed:
            return f"No change was found in {tested:,} pixels, {rate}"
        share = f"{self.changed / tested:.1%}" if self.changed >= tested / 1000 else "under 0.1%"
        area = f", {self.hectares:,.1f} ha" if self.hectares else ""
        return (
            f"{self.changed:,} of {tested:,} pixels changed ({share}{area}), "
            f"{rate}: {falls:,} fell and {self.changed - falls:,} rose"
        )


def example_pixels(overview: Overview) -> list[tuple[int, int]]:
    """Changed pixels that lie apart: falls and rises in turn, each large but not extreme."""
    maps, chosen = overview.maps, list[tuple[int, int]]()
    rows, columns = np.nonzero(maps["changed"] == 1)
    shift, apart = maps["shift"][rows, columns], max(maps["shift"].shape) / 8
    free = np.isfinite(shift)
    while free.any() and len(chosen) < len(LETTERS):
        same_way = free & ((shift < 0) == (len(chosen) % 2 == 0))
        candidates = np.flatnonzero(same_way if same_way.sum() > 0.02 * free.sum() else free)
        k = candidates[np.argsort(np.abs(shift[candidates]))[len(candidates) * 9 // 10]]
        chosen.append((int(rows[k]) * overview.step, int(columns[k]) * overview.step))
        free &= np.hypot(rows - rows[k], columns - columns[k]) > apart
    return chosen


def map_figure(findings: Findings, name: str) -> NotebookFigure:
    """The map of "slope", "probability", "date" or "shift"."""
    maps = findings.overview.maps
    values, (height, width) = maps[name], maps[name].shape
    if name == "shift":
        values = np.where(maps["changed"] == 1, values, np.nan)
    reach = _limits(np.abs(values))[1]
    cmap, low, high = {
        "probability": (colormaps["Reds"], 0, 1),
        "date": (_DATES, *_limits(values)),
        "shift": (_SHIFTS, -reach, reach),
    }.get(name, (colormaps["BrBG"], -reach, reach))

    transform = findings.grid.transform
    flipped = bool(transform and findings.grid.crs and transform.e > 0)
    shape = min(max(height / width, 0.2), 1.4)
    figure = NotebookFigure(5.6, 0.2 + 4.5 * shape)
    figure.set_layout_engine("none")  # so that the maps line up, whatever their labels
    margin = 0.1 / figure.get_figheight()
    axes, key = (
        figure.add_axes((left / 5.6, margin, wide / 5.6, 1 - 2 * margin))
        for left, wide in ((0.02, 4.5), (4.62, 0.15))
    )
    axes.set(facecolor=_ABSENT, xticks=[], yticks=[])
    style: dict[str, Any] = {"interpolation": "nearest", "aspect": "auto"}
    if name in ("date", "shift"):
        axes.imshow(maps["level"], _BACKDROP, clim=_limits(maps["level"]), **style)
    image = axes.imshow(values, cmap, clim=(low, high), **style)
    bar = figure.colorbar(image, cax=key)
    if name == "date":
        _year_ticks(bar.ax.yaxis, np.array([low, high]))
        outline = [patheffects.withStroke(linewidth=3, foreground="w")]
        for letter, (row, column) in zip(LETTERS, findings.examples, strict=False):
            x, y = column / findings.overview.step, row / findings.overview.step
            axes.plot(
                x, y, "ko", fillstyle="none", path_effects=outline, scalex=False, scaley=False
            )
            away = (-15 if x > width / 2 else 6, 4 if (y > height / 2) != flipped else -12)
            text: dict[str, Any] = {
                "textcoords": "offset points",
                "weight": "bold",
                "path_effects": outline,
            }
            axes.annotate(letter, (x, y), away, **text)
    if flipped:
        axes.invert_yaxis()  # north up, as in the GeoTIFFs
    return figure


def timeline_figure(findings: Findings) -> NotebookFigure:
    years, counts = findings.overview.years, findings.overview.by_date
    figure = NotebookFigure(11.2, 2)
    axes = figure.subplots()
    if np.ptp(years) >= 5 and findings.time.dtype.kind not in "iuf":
        edges = [year - 0.5 for year in range(int(years.min()), int(years.max()) + 2)]
        axes.hist(np.floor(years), edges, weights=counts, rwidth=0.8, color=_LEVEL)
    else:
        axes.hist(years, 60, weights=counts, color=_LEVEL)
    axes.set_ylabel("pixels")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.spines[["top", "right"]].set_visible(False)
    _year_ticks(axes.xaxis, years, 10)
    return figure


def examples_figure(findings: Findings) -> NotebookFigure:
    """Each series as it was tested, with its level before and after the change."""
    maps, step, years = findings.overview[:3]
    count, size = len(findings.examples), 6 if len(years) < 60 else 3
    any_cloud = any(screened.any() for _, screened in findings.examples.values())
    figure = NotebookFigure(11.2, 0.4 + 2.1 * -(-count // 3))
    for k, ((row, column), (values, screened)) in enumerate(findings.examples.items()):
        axes = figure.add_subplot(-(-count // 3), min(count, 3), k + 1)
        before, after, shift = (
            maps[name][row // step, column // step] for name in ("date_before", "date", "shift")
        )
        clear = ~screened & np.isfinite(values)
        label = literal(findings.index)
        axes.plot(years[clear], values[clear], ".", color=_DATA, markersize=size, label=label)
        if any_cloud:
            cloud = years[screened], values[screened]
            axes.plot(*cloud, "x", color="0.65", markersize=4, label="cloud or shadow, left out")
        levels = np.median(values[clear & (years <= before)]) + shift * np.array([0, 0, 1, 1])
        axes.plot([years.min(), before, after, years.max()], levels, color=_LEVEL, label="change")
        when = str(findings.time[np.argmax(years == after)])[:10]
        amount = f"{shift:+,.0f}" if 100 <= abs(shift) < 1e7 else f"{shift:+.3g}"
        title = f"{LETTERS[k]}: {amount} by {when} (row {row}, column {column})"
        axes.set_title(title, fontsize=9, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        _year_ticks(axes.xaxis, years)
    key = figure.axes[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _year_ticks(axis: Any, years: np.ndarray, most: int = 5) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=bool(np.ptp(years) >= 2), steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:.7g}")
