"""Totals of small areas from one simple random sample of the whole population."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._area_result import AreaResult
from gpukit._areas import Areas, pick, required_by_label
from gpukit._arrays import float_width, move, widest_float
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width, only
from gpukit._result import output
from gpukit._series import map_series
from gpukit.survey._answers import complete, read_answers
from gpukit.survey._scrambling import Scrambling, checked_scrambling, finite

MODELS = ("homogeneous", "linear", "ratio")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AreaTotals(AreaResult):
    """Each array is (..., areas), in the order of `x_totals` or else of the sorted labels.

    Attributes
    ----------
    total, se, mse
        The estimate, its root mean squared error and the square of that.
    bias
        The ratio model's first-order bias; 0 for the others.
    slope
        The multiple of x's sampling error that was taken off.
    df, count
        Degrees of freedom for intervals, and the area's answers.
    status
        TOO_FEW for an area without answers or a total of x, or with one answer: that gives a
        total but no error. SINGULAR if x gives no slope. INVALID for x below 0 in a ratio.
    """

    total: Array = output("total of the area", "area", units="{y}")
    se: Array = output("root mean squared error of the total", "area", units="{y}")
    mse: Array = output("mean squared error of the total", "area")
    bias: Array = output("bias of the total", "area", units="{y}")
    slope: Array = output("slope on the auxiliary variable", "area")

    _shown = ("total", "se")


def area_totals(
    answers: Any,
    x: Any = None,
    *,
    groups: Any,
    population_size: int,
    model: str = "homogeneous",
    x_totals: Any = None,
    slope: float | None = None,
    scrambling: Scrambling | None = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> AreaTotals:
    """Estimate each area's total from n direct or scrambled answers, drawn from N units.

    Each estimate is (N / n) Σ y + b (Tₓ − (N / n) Σ x), with sums over the area's answers. The
    homogeneous model has b = 0, the ratio model b = Σ y / Σ x, and the linear model the b of
    least variance. The areas' sizes need not be known.

    Parameters
    ----------
    answers : array (..., n)
        Rows that lack an answer, x or label are left out per series, and do not count in n.
    x : array (n,), or laid out as `answers`
        An auxiliary variable, for "linear" and "ratio".
    groups : (n,)
        Each row's area.
    population_size : int
        N, over all areas.
    model : "homogeneous", "linear" or "ratio"
    x_totals : a dict or Series
        Tₓ for each area's label.
    slope : float
        The linear model's b, if it is known.
    scrambling : Scrambling
        By default the answers are direct.
    axis, dim, engine, memory
        As for `gpukit.regression.fit_m`.

    Examples
    --------
    Five of 100 households were asked:

    >>> found = area_totals([2, 4, 3, 7, 9], groups=list("aaabb"), population_size=100)
    >>> found.total.tolist()
    [180.0, 320.0]
    """
    one_of("model", model, MODELS)
    if model == "homogeneous" and (x is not None or x_totals is not None):
        raise ValueError("the homogeneous model takes no x; choose model='linear' or 'ratio'")
    if model != "homogeneous" and (x is None or x_totals is None):
        raise ValueError(f"the {model} model needs x and each area's x_totals")
    if slope is not None and model != "linear":
        raise ValueError(f"slope needs model='linear'; got {model=}")
    sample, x = read_answers(answers, x, axis=axis, dim=dim)
    series, areas = sample.series, Areas(*sample.groups(groups))
    size = whole_number("population_size", population_size, minimum=int(np.sum(areas.codes >= 0)))
    order, totals = np.arange(len(areas)), np.zeros(len(areas))
    if x_totals is not None:
        listed, totals = required_by_label(x_totals, "x_totals")
        areas, order = areas.listed_in(listed, "x_totals")
        totals = totals[np.argsort(order)]
    slope = 0.0 if model == "homogeneous" else None if slope is None else finite("slope", slope)
    used = Scrambling() if scrambling is None else checked_scrambling(scrambling)
    estimator = _Totals(areas, order, totals, float(size), model == "ratio", slope, used)
    values, name = map_series(
        partial(estimator.solve, float_width(series.values)),
        series.values,
        [(x, 1)],
        row_bytes=8 * (14 * series.length + 30 * len(areas)),
        engine=engine,
        memory=memory,
    )
    return AreaTotals._build(
        series.labels.with_axes(area=areas.labels[order]),
        **values,
        engine=name,
        method=f"{model} model, {'direct' if scrambling is None else 'scrambled'} answers",
    )


@dataclass(frozen=True)
class _Totals:
    areas: Areas
    order: np.ndarray
    x_totals: np.ndarray
    size: float
    is_ratio: bool
    slope: float | None
    scrambling: Scrambling

    def solve(self, width: str, engine: Engine, answers: Array, x: Array) -> Arrays:
        answers, x, used = complete(answers, x)
        xp, areas, size = array_namespace(answers), self.areas, self.size
        used = used & areas.labelled(answers)
        y, x = xp.where(used, self.scrambling.unscramble(answers), 0.0), xp.where(used, x, 0.0)
        count = areas.total(xp.astype(used, y.dtype))
        n = xp.sum(count, axis=-1, keepdims=True)

        def covariance(a: Array, b: Array) -> Array:
            """Over the whole sample, of variables that are 0 outside each area."""
            return (areas.total(a * b) - areas.total(a) * areas.total(b) / n) / (n - 1)

        y_sum, x_sum, xx = areas.total(y), areas.total(x), covariance(x, x)
        x_total = move(self.x_totals.astype(widest_float(y)), y)
        gap = x_total - size / n * x_sum
        # What each answer counts for in the total.
        weight = size / n + xp.zeros_like(y)
        if self.slope is not None:
            slope = xp.full_like(count, self.slope)
        elif self.is_ratio:
            slope, weight = y_sum / x_sum, areas.spread(x_total / x_sum)
        else:
            varies = xx > 1e-12 * areas.total(x**2) / n
            slope = only(varies, covariance(x, y) / xx)
            weight = weight + areas.spread(gap / (xx * (n - 1))) * (x - areas.spread(x_sum / n))

        residual = y - areas.spread(slope) * x
        weighted = xp.where(used, weight * residual, 0.0)
        mse = (1 - n / size) * n * covariance(weighted, weighted)
        if self.slope is None:
            mse = mse * count / (count - 1)
        # That shrank all of the variance by 1 − n / N, but a census would still be scrambled.
        noise = self.scrambling.privacy(y, 0) / (1 + self.scrambling._relative_noise)
        mse = mse + n / size * areas.total(xp.where(used, weight**2 * noise, 0.0))
        bias = xp.zeros_like(mse)
        if self.is_ratio:
            bias = -size * (size - n) / n * covariance(residual, x) / x_total

        status = xp.zeros_like(count, dtype=xp.uint8)
        total = size / n * y_sum + slope * gap
        status = xp.where(xp.isfinite(total), status, int(Status.SINGULAR))
        if self.is_ratio:
            negative = (areas.total(xp.astype(x < 0, x.dtype)) > 0) | (x_total <= 0)
            status = xp.where(negative, int(Status.INVALID), status)
        total = only((status == int(Status.OK)) & (count > 0), total)
        status = xp.where((count < 2) | xp.isnan(x_total), int(Status.TOO_FEW), status)
        fine = status == int(Status.OK)
        mse = only(fine, xp.where(mse > 0, mse, 0.0))
        values = {
            "total": total,
            "se": xp.sqrt(mse),
            "mse": mse,
            "bias": only(fine, bias),
            "slope": only(xp.isfinite(total), slope),
            "df": only(fine, count - 1),
            "count": xp.astype(count, xp.int64),
            "status": status,
        }
        return in_width({name: pick(value, self.order) for name, value in values.items()}, width)
