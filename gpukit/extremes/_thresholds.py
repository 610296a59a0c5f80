"""How the fit of one series depends on its threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.arrays import Array
from gpukit._arrays import to_host, unmask
from gpukit._labels import Labels
from gpukit._record import as_record
from gpukit._result import Result, output
from gpukit.extremes._gpd import _numbers, fit_gpd
from gpukit.extremes._peaks import find_peaks

_STEPS, _FEWEST_OVER = 30, 15


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ThresholdScan(Result):
    """Fits of one series at many thresholds, as host arrays with one value for each.

    Above a threshold where the model holds, `mean_excess` is linear in the threshold, while `shape`
    and `modified_scale` (scale − shape · threshold) are constant.
    """

    threshold: Array = output("threshold")
    count: Array = output("peaks")
    mean_excess: Array = output("mean excess")
    mean_excess_se: Array = output("standard error of the mean excess")
    shape: Array = output("shape")
    shape_se: Array = output("standard error of the shape")
    modified_scale: Array = output("scale less shape times threshold")
    modified_scale_se: Array = output("standard error of the modified scale")
    status: Array = output("outcome of the fit")

    def plot(self) -> Any:
        """A matplotlib Figure: the mean-excess plot, and the two plots of threshold stability."""
        from gpukit._plots import extremes

        return extremes.threshold_figure(self)


def scan_thresholds(
    values: Any,
    time: Any = None,
    *,
    thresholds: Any = None,
    run: Any = None,
    block: Any = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> ThresholdScan:
    """Find and fit the peaks of one series at each of `thresholds`, to help choose one.

    The default is 30 even steps, from the 0.8 quantile to the value that 15 others exceed. The
    other arguments are those of `find_peaks`.
    """
    record = as_record(values, time, harmonics=0, axis=None, dim=None, per_unit=1)
    series = record.model.series
    if series.values.ndim != 1:
        raise ValueError(f"values must be one series; got {series.values.ndim} axes")
    y = unmask(to_host(series.values))
    if thresholds is None:
        known = np.sort(y[np.isfinite(y)]).astype(float)
        if known.size < 2 * _FEWEST_OVER:
            raise ValueError(
                f"{known.size} values are too few to choose thresholds; give thresholds="
            )
        lowest = min(int(0.8 * known.size), known.size - 2 * _FEWEST_OVER)
        thresholds = np.unique(np.linspace(known[lowest], known[-_FEWEST_OVER - 1], _STEPS))
    thresholds = np.atleast_1d(_numbers("thresholds", thresholds, -np.inf, np.inf))
    resources: dict[str, Any] = {"engine": engine, "memory": memory}
    copies = np.broadcast_to(y[:, None], (y.size, thresholds.size))
    times = record.years if record.dates is None else record.dates
    peaks = find_peaks(copies, times, threshold=thresholds, run=run, block=block, **resources)
    fit, count = fit_gpd(peaks, **resources), peaks.count
    with np.errstate(all="ignore"):
        mean = np.nansum(peaks.excess, axis=1) / count
        error = np.sqrt(
            np.nansum((peaks.excess - mean[:, None]) ** 2, axis=1) / (count * (count - 1))
        )
    weights = np.column_stack([-thresholds, np.ones_like(thresholds)])
    return ThresholdScan._build(
        Labels(units=series.labels.units),
        threshold=thresholds,
        count=count,
        mean_excess=mean,
        mean_excess_se=error,
        shape=fit.shape,
        shape_se=fit.se[:, 0],
        modified_scale=(weights * fit.coef).sum(axis=1),
        modified_scale_se=np.sqrt(np.einsum("ki,kij,kj->k", weights, fit.cov, weights)),
        status=fit.status,
        engine=fit.engine,
    )
