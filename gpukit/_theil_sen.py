"""The Theil-Sen line, and what it shares with the Mann-Kendall test."""

import math
from functools import partial
from typing import Any

from array_api_compat import array_namespace
from scipy.special import ndtri

from cpu_fallback.arrays import Array, diagonal
from cpu_fallback.irls import NORMAL_MAD
from cpu_fallback.kendall import Score, kendall_score
from cpu_fallback.slopes import median_level, pair_slopes
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._arrays import to_float, widest_float
from gpukit._engines.base import Arrays, Engine
from gpukit._record import Record
from gpukit._timeline import Block, Timeline, identified
from gpukit.regression._linear import degrees_of_freedom

LEVEL = 0.95


def fit_theil_sen(
    record: Record, *, engine: str | None, memory: int | str | None, level: float = LEVEL
) -> dict[str, Any]:
    """The fields of a `SenTrend`, with Sen's interval at `level`."""
    solve = partial(_fit, float(ndtri((1 + level) / 2)))
    values, name = Timeline.of(record, paired=True).map(solve, record, engine=engine, memory=memory)
    context = {"_model": record.model, "_record": record, "_memory": memory}
    return values | context | {"engine": name, "method": "Theil-Sen"}


def slopes_at(engine: Engine, block: Block, score: Score, *cuts: Array) -> Array:
    """Each row's median slope, followed by its slopes at `cuts`."""
    xp = array_namespace(block.y)
    flat = ((score.unequal == 0) & (score.pairs > 0))[:, None]  # nothing to search for
    wanted = xp.where(flat, xp.nan, xp.stack([score.pairs / 2, *cuts], axis=1))
    pairing = (block.time, block.first, block.stop, score.pairs)
    return xp.where(flat, 0.0, engine.run(pair_slopes, block.y, *pairing, wanted))


def normal_test(score: Array, variance: Array, *, continuity: bool = True) -> tuple[Array, Array]:
    """z and the two-sided p-value of Kendall's score."""
    xp = array_namespace(score)
    z = (score - xp.sign(score) if continuity else score) / xp.sqrt(variance)
    return z, special("erfc", xp.abs(z) / math.sqrt(2))


def _fit(critical: float, engine: Engine, block: Block) -> Arrays:
    xp, y = array_namespace(block.y), block.y
    score = engine.run(kendall_score, y, block.first, block.stop)
    # With many ties in both values and times, Sen's variance can fall below zero.
    variance = xp.where(score.sen_variance > 0, score.sen_variance, score.variance)
    reach = critical * xp.sqrt(variance * block.inflation)
    lower, upper = (xp.round((score.pairs + side * reach) / 2) for side in (-1, 1))
    short = (lower < 1) | (upper >= score.pairs)
    lower, upper = xp.where(lower < 1, 1.0, lower), xp.minimum(upper, score.pairs - 1)
    slopes = slopes_at(engine, block, score, lower - 0.5, upper + 0.5)
    slope, low, high = (slopes[:, k] for k in range(3))
    intercept, deviation = engine.run(median_level, y, block.time, slope)

    span = xp.max(xp.abs(block.time))
    rounding = 16 * float(xp.finfo(y.dtype).eps) * (xp.abs(intercept) + span * xp.abs(slope))
    exact = (deviation <= rounding) | (high == low)
    status = block.status(
        (~xp.isfinite(intercept), Status.SINGULAR),
        (exact, Status.EXACT_FIT),
        (short, Status.BOUNDARY),
    )
    known = identified(status)
    scale = xp.where(deviation <= rounding, 0.0, deviation / NORMAL_MAD)
    cov = _covariance(block, scale, (high - low) / (2 * critical))
    cov = xp.where((known & ~exact & ~short)[:, None, None], cov, xp.nan)
    coef = xp.stack([intercept, slope], axis=1)
    if block.season is not None:
        coef = xp.concat([coef, xp.astype(block.season.coef, y.dtype)], axis=1)
    floats = {"slope_low": low, "slope_high": high, "scale": scale}
    # For the intercept and harmonics, whose errors vary as the bisquare's do.
    spare = xp.astype(block.count, y.dtype) - coef.shape[1]
    floats["df"] = degrees_of_freedom(spare, 0.75, 3.0 * coef.shape[1])
    pvalue = normal_test(score.score, score.variance * block.inflation)[1]
    floats["pvalue"] = xp.where(score.unequal > 0, pvalue, xp.nan)
    return {name: xp.where(known, values, xp.nan) for name, values in floats.items()} | {
        "coef": xp.where(known[:, None], coef, xp.nan),
        "se": xp.sqrt(diagonal(cov)),
        "cov": cov,
        "iterations": xp.zeros_like(status, dtype=xp.int32),
        "status": status,
    }


def _covariance(block: Block, scale: Array, slope_se: Array) -> Array:
    """The line pivots about the mean time, where its error is that of a median of normal errors."""
    xp, wide = array_namespace(block.y), widest_float(block.y)
    count = xp.astype(block.count, scale.dtype)
    centre = xp.sum(xp.where(xp.isfinite(block.y), block.time, 0.0), axis=1) / count
    centre, count, scale, slope_se = (to_float(v, wide) for v in (centre, count, scale, slope_se))
    own = slope_se**2
    if block.season is not None:
        # The interval was widened for the season already.
        shared = block.season.cov
        share = shared[:, 1, 1] / own
        shared = shared * xp.where(share > 1, 1 / share, 1.0)[:, None, None]
        own = own - shared[:, 1, 1]
    level, cross = math.pi / 2 * scale**2 / count + centre**2 * own, -centre * own
    line = xp.reshape(xp.stack([level, cross, cross, own], axis=1), (count.shape[0], 2, 2))
    if block.season is None:
        return line
    shared[:, :2, :2] += line
    return shared
