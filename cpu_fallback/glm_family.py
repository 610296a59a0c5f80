"""Links and variance functions. The codes are those of kernels/glm_family.h."""

import math
from enum import IntEnum
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.special import special


class Link(IntEnum):
    IDENTITY = 0
    INVERSE = 1
    SQRT = 2
    LOG = 3
    LOGIT = 4
    PROBIT = 5
    CLOGLOG = 6

    @property
    def unitless(self) -> bool:
        """Whether the linear predictor has no unit, and a mean of 0 lies at infinity."""
        return self >= Link.LOG


class Variance(IntEnum):
    CONSTANT = 0
    BINOMIAL = 1  # μ (1 − μ)
    QUADRATIC = 2  # μ + k μ²
    SQUARE = 3  # μ²
    POWER = 4  # μ^k


class Moments(NamedTuple):
    mean: Array
    rest: Array  # 1 − mean, without cancellation
    slope: Array  # of the mean in the linear predictor
    variance: Array  # NaN where the mean is not allowed


def inverse_link(eta: Array, link: Link) -> tuple[Array, Array, Array]:
    """The mean, one minus it, and its slope. Tails stop short of underflow."""
    xp = array_namespace(eta)
    reach = 300.0 if eta.dtype == xp.float64 else 40.0
    if link == Link.LOGIT:
        odds = xp.exp(within(eta, -reach, reach))
        rest = 1 / (1 + odds)
        return odds * rest, rest, odds * rest * rest
    if link == Link.PROBIT:
        eta = within(eta, -math.sqrt(2 * reach), math.sqrt(2 * reach))
        density = xp.exp(-eta * eta / 2) / math.sqrt(2 * math.pi)
        z = eta / math.sqrt(2)  # PyTorch's ndtr loses the lower tail
        return special("erfc", -z) / 2, special("erfc", z) / 2, density
    if link == Link.CLOGLOG:
        hazard = xp.exp(within(eta, -reach, math.log(reach)))
        rest = xp.exp(-hazard)
        return -xp.expm1(-hazard), rest, hazard * rest
    if link == Link.LOG:
        mean = slope = xp.exp(within(eta, -reach, reach))
    elif link == Link.INVERSE:
        mean = 1 / eta
        slope = -mean * mean
    elif link == Link.SQRT:
        mean, slope = xp.where(eta > 0, eta * eta, xp.nan), 2 * eta
    else:
        mean, slope = eta, xp.ones_like(eta)
    return mean, 1 - mean, slope


def moments(eta: Array, link: Link, variance: Variance, parameter: Array) -> Moments:
    """`parameter` is the variance function's k, and broadcasts against `eta`."""
    xp = array_namespace(eta)
    mean, rest, slope = inverse_link(eta, link)
    if variance == Variance.CONSTANT:
        return Moments(mean, rest, slope, xp.ones_like(mean))
    if variance == Variance.BINOMIAL:
        spread = xp.where(rest > 0, mean * rest, xp.nan)
    elif variance == Variance.QUADRATIC:
        spread = mean * (1 + parameter * mean)
    elif variance == Variance.SQUARE:
        spread = mean * mean
    else:
        spread = xp.exp(parameter * xp.log(mean))
    return Moments(mean, rest, slope, xp.where(mean > 0, spread, xp.nan))


def raw_residual(y: Array, at: Moments, variance: Variance) -> Array:
    return y * at.rest - (1 - y) * at.mean if variance == Variance.BINOMIAL else y - at.mean


def unit_deviance(y: Array, at: Moments, variance: Variance, k: Array) -> Array:
    """2 ∫ (y − t) / V(t) dt from the mean to y."""
    xp, gap, ratio = array_namespace(y), y - at.mean, y / at.mean
    if variance == Variance.CONSTANT:
        return gap * gap
    if variance == Variance.BINOMIAL:
        return 2 * (times_log(y, ratio) + times_log(1 - y, (1 - y) / at.rest))
    if variance == Variance.SQUARE:
        return 2 * (ratio - 1 - xp.log(ratio))
    if variance == Variance.POWER:
        log = xp.log(ratio)
        first = xp.where(y == 0, 0.0, ratio * _expm1_over(1 - k, log))
        return 2 * at.mean * at.mean / at.variance * (first - _expm1_over(2 - k, log))
    gap = xp.where(k > 0, (y + 1 / k) * xp.log1p(k * gap / (1 + k * at.mean)), gap)
    return 2 * (times_log(y, ratio) - gap)


def times_log(factor: Array, value: Array) -> Array:
    xp = array_namespace(value)
    return factor * xp.log(xp.where(factor == 0, 1.0, value))


def _expm1_over(power: Array, log: Array) -> Array:
    xp = array_namespace(log)
    return xp.where(power == 0, log, xp.expm1(power * log) / power)


def within(values: Array, low: float | Array, high: float | Array) -> Array:
    """As `clip`, which some libraries make slow. NaN stays NaN."""
    xp = array_namespace(values)
    return xp.where(values < low, low, xp.where(values > high, high, values))
