"""Robust trends per pixel."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.arrays import Array
from gpukit._arrays import is_labelled
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays
from gpukit._fit import Fit
from gpukit._model import Design, Model, check_aligned
from gpukit._result import output
from gpukit._series import as_series
from gpukit._special import t_pvalue
from gpukit._time import as_times
from gpukit.regression._m import MEstimator

METHODS = ("bisquare", "huber")
_MAX_HARMONICS = 24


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

    The model is intercept + slope (t − origin) + Σₖ aₖ cos 2πkt + bₖ sin 2πkt, with t in years,
    fitted as by `gpukit.regression.fit_m`.

    Parameters
    ----------
    cube : array (time, ...)
        NaN, infinite and masked values are left out per pixel.
    time : array (time,)
        Dates of any kind and in any order, or numbers, which harmonics take as years. The
        default is a DataArray's own coordinate, or a pandas index.
    method : "bisquare" or "huber"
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
    estimator = MEstimator.checked(one_of("method", method, METHODS), None)
    harmonics = whole_number("harmonics", harmonics, maximum=_MAX_HARMONICS)
    if is_labelled(cube) and axis is None and dim is None:
        named = time.dims[0] if is_labelled(time) and time.ndim == 1 else "time"
        dim = named if named in cube.dims else None
    series = as_series(cube, "cube", axis=axis, dim=dim, default=0)
    check_aligned(cube, time, "cube and time")
    if time is None and (time := series.index) is None:
        raise TypeError("time is needed, unless cube has a time coordinate or index")
    years, dates = as_times(time)
    dated = dates is not None
    if years.size != series.length:
        raise ValueError(
            f"time has {years.size} values, but cube has {series.length} along its time axis; "
            "name that axis with axis= or dim="
        )
    known = years[np.isfinite(years)]
    if not known.size:
        raise ValueError("every value of time is missing")

    if harmonics and abs(np.exp(2j * np.pi * known).mean()) > 0.999:
        raise ValueError(
            "the dates all fall at one time of year, so they show no season; use harmonics=0"
        )

    origin = float(known.min() + known.max()) / 2
    encode = partial(_design, origin, harmonics, dated, series.dim or "time")
    waves = (f"{wave}{k}" for k in range(1, harmonics + 1) for wave in ("cos", "sin"))
    model = Model(series, encode(time), ("intercept", "slope", *waves), encode)
    values = replace(estimator, derive=_test_slope).fit(model, engine=engine, memory=memory)
    labels = model.labels
    if dated:
        labels = labels.with_units(slope=f"{labels.units.get('y', '')} year-1".strip())
    slopes = {"slope": values["coef"][..., 1], "slope_se": values["se"][..., 1]}
    return Trend._build(labels, **values, **slopes, origin=origin)


def _design(origin: float, harmonics: int, dated: bool, dim: Hashable, time: Any) -> Design:
    years, dates = as_times(time)
    if (dates is not None) != dated:
        raise TypeError(f"time must hold {'dates' if dated else 'numbers'}, as it did in the fit")
    columns = [np.ones_like(years), years - origin]
    with np.errstate(invalid="ignore"):
        for k in range(1, harmonics + 1):
            # Rounding keeps a wave that the dates cannot see, such as a yearly one, exactly flat.
            angle = 2 * np.pi * (k * years % 1)
            columns += [np.cos(angle).round(10), np.sin(angle).round(10)]
    return Design(np.column_stack(columns), dim, years if dates is None else dates)


def _test_slope(fit: Arrays) -> Arrays:
    coef, se = fit["coef"], fit["se"]
    return {"pvalue": t_pvalue(coef[:, 1] / se[:, 1], fit["df"])}
