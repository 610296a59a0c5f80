"""Tests of exponentiality."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices
from cpu_fallback.draws import Draw, draws
from cpu_fallback.maxima import maxima_score
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._pixel_test import PixelTest
from gpukit._result import output
from gpukit.extremes._gpd import MAX_REPLICATES
from gpukit.extremes._sample import Rows, as_sample, passes

_SPLIT_STREAM, _NULL_STREAM = 91, 92
_TITLES = {
    "averaged": "Exponentiality by maxima, averaged over splits",
    "split": "Exponentiality by maxima, on one split",
    "anderson-darling": "Exponentiality by Anderson-Darling",
}
# With fewer than four values to a group, no split can reach the 5% level.
_FEWEST = {"averaged": 6, "split": 24, "anderson-darling": 3}
MOST_VALUES = {"averaged": 2_000, "split": 100_000, "anderson-darling": 100_000}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExponentialityTest(PixelTest):
    """A test of each series against the exponential distribution of any mean.

    Attributes
    ----------
    statistic, pvalue
        The Mann-Whitney count W, its mean over the splits, or A²; and its p-value.
    count, status
        Values used, and a `Status`. Results are NaN unless it is OK.
    """

    pvalue: Array = output("p-value of exponentiality")


def exponentiality_test(
    excess: Any,
    *,
    method: str = "averaged",
    form: str = "sum",
    splits: int = 500,
    replicates: int = 4999,
    seed: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> ExponentialityTest:
    """Test whether each series is exponential, which is a generalised Pareto shape of 0.

    Only for exponential values do U + V/2 + W/3 and max(U, V) + W/3 have the distribution of
    max(X, Y, Z). The test splits the values at random into those six groups, and compares the
    two sides by the Mann-Whitney count.

    Parameters
    ----------
    excess, axis, dim, engine, memory
        As in `fit_gpd`.
    method : "averaged", "split" or "anderson-darling"
        "split" makes one split, and has the normal p-value with a continuity correction.
        "averaged" takes the mean count of `splits` splits. It and Anderson-Darling, which has
        the most power, take their p-values from `replicates` simulated exponential samples.
    form : "sum" or "max"
        Which of the two sides above meets max(X, Y, Z).

    Examples
    --------
    >>> uniform = np.random.default_rng(0).uniform(size=100)
    >>> bool(exponentiality_test(uniform, replicates=199).pvalue < 0.05)
    True
    """
    method, summed = (
        one_of("method", method, _TITLES),
        one_of("form", form, ("sum", "max")) == "sum",
    )
    splits = whole_number("splits", splits, minimum=1, maximum=10_000)
    replicates = whole_number("replicates", replicates, minimum=1, maximum=MAX_REPLICATES)
    sample = as_sample(excess, None, timed=False, axis=axis, dim=dim, engine=engine, memory=memory)
    tester = _Tester(
        method, summed, 1 if method == "split" else splits, replicates, whole_number("seed", seed)
    )
    found, engine = sample.map(tester, timed=False)
    return ExponentialityTest._build(sample.labels, **found, engine=engine, method=_TITLES[method])


@dataclass(frozen=True, eq=False)
class _Tester:
    method: str
    summed: bool
    splits: int
    replicates: int
    seed: int
    nulls: dict[int, np.ndarray] = field(default_factory=dict)  # by count, for all blocks

    def __call__(self, engine: Engine, rows: Rows) -> Arrays:
        xp, status = array_namespace(rows.y), rows.status(_FEWEST[self.method])
        if self.method == "anderson-darling":  # a zero would make its statistic infinite
            zero = (status == int(Status.OK)) & xp.any(rows.y == 0, axis=1)
            status = xp.where(zero, int(Status.INVALID), status)
        usable = xp.where(status == int(Status.OK), rows.count, 0)
        counts = sorted(set(to_host(xp.unique_values(usable)).tolist()) - {0})
        if counts and counts[-1] > MOST_VALUES[self.method]:
            raise ValueError(
                f"method={self.method!r} takes at most {MOST_VALUES[self.method]:,} values a "
                f"series; got {counts[-1]:,}. Raise the threshold, or choose another method"
            )
        statistic, pvalue = (xp.full_like(rows.unit, xp.nan) for _ in range(2))
        for count in counts:
            chosen = usable == count
            y = xp.take(rows.y[:, :count], xp.nonzero(chosen)[0], axis=0)
            statistic[chosen] = found = self._statistic(engine, y)
            pvalue[chosen] = self._pvalue(engine, found, count)
        pvalue = xp.where(pvalue > 1, 1.0, pvalue)
        return {"statistic": statistic, "pvalue": pvalue, "count": rows.count, "status": status}

    def _draw(self, engine: Engine, span: slice, size: int, like: Array, stream: int) -> Array:
        keys = indices(span.stop - span.start, like) + span.start
        return engine.run(
            draws,
            keys,
            like,
            kind=Draw.EXPONENTIAL,
            size=size,
            run=1,
            seed=self.seed,
            stream=stream,
        )

    def _statistic(self, engine: Engine, y: Array) -> Array:
        xp, count = array_namespace(y), y.shape[1]
        if self.method == "anderson-darling":
            z = xp.sort(y, axis=1, stable=False) / xp.mean(y, axis=1, keepdims=True)
            odd = xp.astype(2 * indices(count, y) + 1, y.dtype)
            return xp.mean((2 * count - odd) * z - odd * xp.log(-xp.expm1(-z)), axis=1) - count
        keys = self._draw(engine, slice(0, self.splits), count, y, _SPLIT_STREAM)
        splits = xp.argsort(keys, axis=1)[:, : count // 6 * 6]
        return engine.run(maxima_score, y, splits, summed=self.summed)

    def _pvalue(self, engine: Engine, statistic: Array, count: int) -> Array:
        xp, size = array_namespace(statistic), count // 6
        if self.method == "split":
            spread = size * math.sqrt((2 * size + 1) / 6)
            return special("erfc", (xp.abs(statistic - size**2 / 2) - 0.5) / spread)
        if count not in self.nulls:
            samples = (
                self._draw(engine, span, count, statistic, _NULL_STREAM)
                for span in passes(engine, self.replicates, 80 * count)
            )
            null = xp.concat([self._statistic(engine, sample) for sample in samples])
            self.nulls[count] = to_host(xp.sort(null))
        null = engine.put(self.nulls[count])
        above = self.replicates - xp.searchsorted(null, statistic, side="left")
        if self.method == "averaged":
            above = 2 * xp.minimum(above, xp.searchsorted(null, statistic, side="right")) + 1
        return xp.astype(above + 1, statistic.dtype) / (self.replicates + 1)
