"""The steps that the command takes, for one series or a window of them."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from gpukit._checks import between
from gpukit.extremes import GpdFit, Peaks, TrendTest, find_peaks, fit_gpd
from gpukit.extremes._trend_test import trend_test


class Findings(NamedTuple):
    peaks: Peaks
    fit: GpdFit
    test: TrendTest | None
    levels: dict[tuple[float, str], Any]  # (..., 3), by period and "first", "last" or ""


@dataclass(frozen=True)
class Analysis:
    threshold: float | None
    quantile: float | None
    run: str | None
    block: str | None
    per_year: float | None
    trend: str
    alternative: str
    replicates: int | None
    seed: int
    periods: tuple[float, ...]

    def __post_init__(self) -> None:
        for period in self.periods:
            between("each of --periods", period, 0)
        if self.trend == "none" and (self.replicates or self.alternative != "two-sided"):
            raise ValueError("--bootstrap and --alternative are for a trend; --trend is none")

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value not in (None, ())}

    def clustering(self, time: np.ndarray) -> dict[str, Any]:
        lengths: dict[str, Any] = {"run": self.run, "block": self.block}
        for name, text in lengths.items():
            if text is not None and time.dtype.kind in "iuf":
                try:
                    lengths[name] = float(text)
                except ValueError:
                    raise ValueError(
                        f"the times are numbers, so --{name} must be one too; got {text!r}"
                    ) from None
        return lengths

    def __call__(
        self, values: Any, time: np.ndarray, numbers: np.ndarray | None = None, **resources: Any
    ) -> Findings:
        """`numbers` are the pixels' places in the whole grid, which key their random draws."""
        level: dict[str, Any] = {"threshold": self.threshold, "quantile": self.quantile}
        peaks = find_peaks(
            values, time, **level, **self.clustering(time), per_year=self.per_year, **resources
        )
        ends = peaks.time[[0, -1]]
        middle = ends.mean() if ends.dtype.kind == "f" else None  # as it is for dates
        fit = fit_gpd(peaks, trend=self.trend, origin=middle, **resources)
        test, moments = None, {"": ends[0]}
        if self.trend != "none":
            method = "bootstrap" if self.replicates else "chi-square"
            options = (self.trend, self.alternative, method, self.replicates or 1, self.seed)
            test, moments = (
                trend_test(fit._sample, *options, numbers),
                {"first": ends[0], "last": ends[1]},
            )
        levels = {
            (period, name): fit.return_level(period, moment, interval="profile")
            for period in self.periods
            for name, moment in moments.items()
        }
        return Findings(peaks, fit, test, levels)
