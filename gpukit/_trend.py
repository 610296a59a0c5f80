"""Robust trends per pixel."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of
from gpukit._checks import between, one_of
from gpukit._engines.base import Arrays
from gpukit._fit import Fit
from gpukit._record import Record, as_record
from gpukit._result import bare, output
from gpukit._special import t_pvalue
from gpukit._theil_sen import LEVEL, fit_theil_sen
from gpukit.regression._linear import LinearEstimator
from gpukit.regression._m import MEstimator


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trend(Fit):
    """A `Fit` of intercept, slope and harmonics to each pixel. `predict` takes times.

    Attributes
    ----------
    slope, slope_se
        Change per year for dates, or per unit of `time` for numbers, and its standard error.
    pvalue
        Two-sided, against no trend. It assumes errors that are independent from date to date.
    origin : float
        The time at which the intercept applies: the middle of the record, in years for dates.
    """

    slope: Array = output("trend", units="{slope}")
    slope_se: Array = output("standard error of the trend", units="{slope}")
    pvalue: Array = output("two-sided p-value of the trend")
    origin: float

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: maps of the trend, or the series and fit of the pixel at `index`."""
        if index is None and self.status.ndim:
            from gpukit._plots.fits import trend_figure

            return trend_figure(self)
        return super().plot(index)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SenTrend(Trend):
    """A Theil-Sen `Trend`. Its `pvalue` is Mann-Kendall's.

    Attributes
    ----------
    slope_low, slope_high
        Sen's 95% interval, whose half width over 1.96 is `slope_se`.
    """

    slope_low: Array = output("lower end of the trend's 95% interval", units="{slope}")
    slope_high: Array = output("upper end of the trend's 95% interval", units="{slope}")
    _record: Record
    _memory: int | str | None

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals (..., p, 2). The slope's is Sen's, found anew for other levels."""
        level, bounds = between("level", level, 0, 1), bare(super().conf_int(level))
        ends = self._arrays()
        if level != LEVEL:
            ends = fit_theil_sen(self._record, engine=self.engine, memory=self._memory, level=level)
        with device_of(bounds):
            xp = array_namespace(bounds)
            sen = xp.stack([ends["slope_low"], ends["slope_high"]], axis=-1)[..., None, :]
            bounds = xp.concat([bounds[..., :1, :], sen, bounds[..., 2:, :]], axis=-2)
        labels = self._labels.with_axes(bound=["lower", "upper"])
        return labels.wrap("conf_int", bounds, ("term", "bound"))

    def _pvalues(self) -> np.ndarray:
        pvalues = super()._pvalues()
        (pvalues[..., 1],) = self._on_host("pvalue")
        return pvalues


Method = tuple[Callable[..., dict[str, Any]], type[Trend]]
"""What fits a record, given `engine` and `memory`, and the class of the result."""


def _linear(estimator: LinearEstimator) -> Method:
    return partial(_fit_linear, replace(estimator, derive=_test_slope)), Trend


def _fit_linear(estimator: LinearEstimator, record: Record, **resources: Any) -> dict[str, Any]:
    return estimator.fit(record.model, **resources)


def _test_slope(fit: Arrays) -> Arrays:
    coef, se = fit["coef"], fit["se"]
    return {"pvalue": t_pvalue(coef[:, 1] / se[:, 1], fit["df"])}


METHODS: dict[str, Method] = {
    "bisquare": _linear(MEstimator.checked("bisquare", None)),
    "huber": _linear(MEstimator.checked("huber", None)),
    "theil-sen": (fit_theil_sen, SenTrend),
}


def trend(
    cube: Any,
    time: Any = None,
    *,
    method: str = "bisquare",
    harmonics: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Trend:
    """Fit a robust linear trend, and optionally a seasonal cycle, to each pixel of a cube.

    The model is intercept + slope (t − origin) + Σₖ aₖ cos 2πkt + bₖ sin 2πkt, with t in years.

    Parameters
    ----------
    cube : array (time, ...)
        NaN, infinite and masked values are left out per pixel.
    time : array (time,)
        Dates of any kind and in any order, or numbers, which harmonics take as years. The
        default is a DataArray's own coordinate, or a pandas index.
    method : "bisquare", "huber" or "theil-sen"
        The first two fit as `gpukit.regression.fit_m` does. Theil-Sen takes the exact median of
        the slopes between all pairs of dates, once any harmonics are removed, and adds Sen's 95%
        interval as `slope_low` and `slope_high`.
    harmonics : int
        Pairs of seasonal terms: 1 for a yearly wave, 2 to add a half-yearly one.
    axis, dim
        The time axis, or its name in a DataArray. By default the dimension called "time" if there
        is one, else the first.
    engine, memory
        The engine, and the budget for working memory, such as "64MB".

    Examples
    --------
    A rise of 2 a year, through a cloud:

    >>> dates = np.arange("2000-01", "2010-01", dtype="datetime64[M]")
    >>> values = 2 * np.arange(120) / 12 + np.random.default_rng(0).normal(size=120)
    >>> values[100] = -80
    >>> round(float(trend(values, dates).slope), 1)
    2.0
    """
    estimator, result = METHODS[one_of("method", method, METHODS)]
    record = as_record(cube, time, harmonics=harmonics, axis=axis, dim=dim)
    values = estimator(record, engine=engine, memory=memory)
    slopes = {"slope": values["coef"][..., 1], "slope_se": values["se"][..., 1]}
    return result._build(record.labels, **values, **slopes, origin=record.origin)
