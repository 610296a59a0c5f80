"""Figures of peaks over a threshold."""

import numpy as np

from cpu_fallback.status import Status
from gpukit._plots.canvas import NotebookFigure, literal
from gpukit._plots.parts import DATA, FIT, OUTLIER, checked_index, one_series
from gpukit._result import bare
from gpukit.extremes._gpd import GpdFit, fit_gpd
from gpukit.extremes._likelihood import depth_of
from gpukit.extremes._thresholds import ThresholdScan

_BAND = {"color": FIT, "alpha": 0.2, "linewidth": 0}


def threshold_figure(scan: ThresholdScan) -> NotebookFigure:
    figure, unit = NotebookFigure(13, 4), literal(scan._labels.units.get("y", ""))
    figure.suptitle(
        "Choose the lowest threshold above which the mean excess is straight and the others are "
        "level (95% bands)"
    )
    panels = figure.subplots(1, 3, sharex=True)
    for axes, name in zip(panels, ("mean_excess", "shape", "modified_scale"), strict=True):
        value, margin = getattr(scan, name), 1.96 * getattr(scan, f"{name}_se")
        axes.fill_between(scan.threshold, value - margin, value + margin, **_BAND)
        axes.plot(scan.threshold, value, ".-", color=FIT)
        axes.set(xlabel=f"threshold {unit}", ylabel=name.replace("_", " "))
        shown = np.unique(np.linspace(0, scan.count.size - 1, 6).astype(int))
        top = axes.secondary_xaxis("top")
        top.set_xticks(scan.threshold[shown], [f"{count:,}" for count in scan.count[shown]])
        top.set_xlabel("peaks")
    return figure


def fit_figure(batch: GpdFit, index: int | tuple[int, ...]) -> NotebookFigure:
    """One series' peaks over time, its quantile plot and its return levels."""
    index, sample = checked_index(batch, index), batch._sample
    excess, threshold = (
        one_series(sample.excess, index, 1),
        float(one_series(batch._threshold, index, 0)),
    )
    since = np.arange(excess.size) if sample.time is None else one_series(sample.time, index, 1)
    rate = 1.0 if batch._rate is None else float(one_series(batch._rate, index, 0))
    kept = np.isfinite(excess) & (np.isfinite(since) | (batch.trend == "none"))
    excess, time = excess[kept], since[kept] + sample.origin
    status, unit = (
        Status(int(one_series(bare(batch.status), index, 0))),
        batch._labels.units.get("y"),
    )

    figure = NotebookFigure(14, 4.4)
    figure.suptitle(f"{batch.method}: {excess.size:,} peaks, {status.name}")
    history, quantiles, levels = figure.subplots(1, 3, width_ratios=[1.5, 1, 1.2])
    history.plot(time, threshold + excess, ".", color=DATA, markersize=4, label="peaks")
    history.axhline(threshold, color="0.6", linewidth=1)
    history.set(xlabel="order" if sample.time is None else "time", ylabel=literal(unit or "value"))
    if status != Status.OK:
        for axes in (quantiles, levels):
            axes.set_axis_off()
        return figure

    fit = fit_gpd(
        excess,
        time=time,
        trend=batch.trend,
        origin=np.nanmean(time),
        threshold=threshold,
        rate=rate,
    )
    ends = np.nanmin(time), np.nanmax(time)
    dense = np.linspace(*ends, 60)
    for q, style in ((0.5, ":"), (0.9, "--"), (0.99, "-")):
        history.plot(dense, fit.quantile(q, dense), style, color=FIT, label=f"{q:g} quantile")
    history.margins(y=0.15)
    history.set_ylim(bottom=threshold - 0.03 * excess.max())
    history.legend(frameon=False, ncols=4, fontsize="small", loc="upper center", columnspacing=1)

    chance = 1 - np.arange(1, excess.size + 1) / (excess.size + 1)
    when = time if batch.trend != "none" else 0.0
    with np.errstate(all="ignore"):
        depth = depth_of(np.asarray(fit.shape_at(when)), np.log(fit.scale_at(when)), excess)
    quantiles.plot(-np.log(chance), np.sort(depth), ".", color=DATA, markersize=4)
    quantiles.axline((0, 0), slope=1, color=FIT, linewidth=1)
    quantiles.set(xlabel="exponential quantile", ylabel="peaks on the exponential scale")

    period = np.geomspace(1.05, 10 * excess.size, 50) / rate
    moments = [(ends[0], FIT, "fit")]
    if batch.trend == "none":
        levels.plot(1 / (rate * chance), threshold + np.sort(excess), ".", color=DATA, markersize=4)
    else:
        moments = [
            (end, color, f"at {end:.5g}") for end, color in zip(ends, (FIT, OUTLIER), strict=True)
        ]
    for moment, color, label in moments:
        level, lower, upper = fit.return_level(period, moment, interval="profile").T
        levels.fill_between(period, lower, upper, **_BAND | {"color": color})
        levels.plot(period, level, color=color, label=f"{label}, with 95% profile band")
    counted = (
        "peaks" if batch._rate is None else "units of time" if sample.dates is None else "years"
    )
    levels.set(
        xscale="log", xlabel=f"return period ({counted})", ylabel=literal(unit or "return level")
    )
    levels.legend(frameon=False, fontsize="small", loc="upper left")
    return figure
