"""Likelihood ratio tests of a trend in the excesses."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.pareto import Drift
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._pixel_test import PixelTest
from gpukit._result import output
from gpukit.extremes._gpd import DRIFTS, MAX_REPLICATES
from gpukit.extremes._likelihood import Maximum, maximise, simulate
from gpukit.extremes._sample import Rows, Sample, as_sample

_SIDES = {"two-sided": 0, "increasing": 1, "decreasing": -1}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TrendTest(PixelTest):
    """A test of each series for a trend in its excesses.

    Attributes
    ----------
    statistic, pvalue
        Twice the gain in log-likelihood from a trend, in either direction; and its p-value.
    slope
        The trend in the shape or the log scale. Positive means that excesses grow.
    count, status
        As in `GpdFit`. If only the fit with a trend is at BOUNDARY, the test still stands: it
        takes the likelihood and the slope where the lowest shape reaches −1.
    """

    pvalue: Array = output("p-value of the trend")
    slope: Array = output("trend in the shape or the log scale", units="{per_time}")

    _SUMMARISED = ("slope",)


def shape_trend_test(
    excess: Any,
    time: Any = None,
    *,
    alternative: str = "two-sided",
    method: str = "chi-square",
    replicates: int = 999,
    seed: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> TrendTest:
    """Test for a linear trend in the shape of a generalised Pareto distribution.

    At a fixed scale, a larger shape makes every quantile of the excesses larger.

    Parameters
    ----------
    excess, time, axis, dim, engine, memory
        As in `fit_gpd`.
    alternative : "two-sided", "increasing" or "decreasing"
    method : "chi-square" or "bootstrap"
        The chi-square p-value is too small for bounded tails or few peaks. The bootstrap repeats
        the test on `replicates` samples drawn from the fit without a trend.

    Examples
    --------
    Excesses whose shape rises from −0.3 to 0.5:

    >>> import numpy as np
    >>> time = np.linspace(0, 1, 500)
    >>> shape = 0.8 * time - 0.3
    >>> excess = np.expm1(shape * np.random.default_rng(0).exponential(size=500)) / shape
    >>> bool(shape_trend_test(excess, time, alternative="increasing").pvalue < 0.001)
    True
    """
    sample = as_sample(excess, time, timed=True, axis=axis, dim=dim, engine=engine, memory=memory)
    return trend_test(sample, "shape", alternative, method, replicates, seed)


def scale_trend_test(
    excess: Any,
    time: Any = None,
    *,
    alternative: str = "two-sided",
    method: str = "chi-square",
    replicates: int = 999,
    seed: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> TrendTest:
    """As `shape_trend_test`, for a linear trend in the log of the scale."""
    sample = as_sample(excess, time, timed=True, axis=axis, dim=dim, engine=engine, memory=memory)
    return trend_test(sample, "scale", alternative, method, replicates, seed)


def trend_test(
    sample: Sample,
    trend: str,
    alternative: str,
    method: str,
    replicates: int,
    seed: int,
    numbers: Array = None,
) -> TrendTest:
    """`numbers` places the series in a larger batch, of which `sample` is a window."""
    side = _SIDES[one_of("alternative", alternative, _SIDES)]
    replicates = whole_number("replicates", replicates, minimum=1, maximum=MAX_REPLICATES)
    companions = []
    if one_of("method", method, ("chi-square", "bootstrap")) == "bootstrap":
        companions = [((sample.numbers() if numbers is None else numbers)[..., None], 1)]
    found, engine = sample.map(
        partial(_test, DRIFTS[trend], side, replicates, whole_number("seed", seed)),
        companions,
        timed=True,
        row_bytes=48 * replicates * len(companions),
    )
    title = f"Likelihood ratio test of a trend in the {trend}: {alternative}, {method}"
    return TrendTest._build(sample.labels, **found, engine=engine, method=title)


def _signed_root(engine: Engine, rows: Rows, drift: Drift) -> tuple[Array, Maximum, Maximum]:
    """The root of the statistic with the sign of the slope, or NaN; and both fits."""
    xp, flat = array_namespace(rows.y), maximise(engine, rows, Drift.NONE)
    sloped = maximise(engine, rows, drift, flat)
    gain = 2 * (sloped.log_likelihood - flat.log_likelihood)
    root = xp.sqrt(xp.where(gain > 0, gain, 0.0)) * xp.sign(sloped.theta[:, 2])
    return xp.where((flat.status == int(Status.OK)) & sloped.reached, root, xp.nan), flat, sloped


def _test(
    drift: Drift,
    side: int,
    replicates: int,
    seed: int,
    engine: Engine,
    rows: Rows,
    number: Array = None,
) -> Arrays:
    xp = array_namespace(rows.y)
    root, flat, sloped = _signed_root(engine, rows, drift)
    known = root == root

    def evidence(roots: Array) -> Array:
        return side * roots if side else xp.abs(roots)

    if number is None or not root.shape[0]:
        pvalue = special("erfc", evidence(root) / math.sqrt(2)) / (2 if side else 1)
    else:
        theta = xp.where(known[:, None], flat.theta, xp.nan)
        samples = simulate(engine, rows, theta, Drift.NONE, number[:, 0], replicates, seed)
        null = xp.concat([_signed_root(engine, drawn, drift)[0] for _, drawn in samples])
        null = evidence(xp.reshape(null, (-1, replicates)))
        beyond, tested = (
            1 + xp.sum(xp.astype(holds, root.dtype), axis=1)
            for holds in (null >= evidence(root)[:, None], null == null)
        )
        pvalue = xp.where(known, beyond / tested, xp.nan)
    return {
        "statistic": root * root,
        "pvalue": pvalue,
        "slope": xp.where(known, sloped.theta[:, 2] / rows.half, xp.nan),
        "count": rows.count,
        "status": xp.where(sloped.status == int(Status.OK), flat.status, sloped.status),
    }
