"""Standard errors of fits that solve Σ w ψ(r / scale) x = 0, for any c and with leverage."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array
from cpu_fallback.irls import gram, min_pivot
from cpu_fallback.loss import Loss, weight

# Least squares on normal errors has 2; this gives efficient fits the 3/4 (n − p) of `fit_m`.
_LEAST_NOISE = 2 / 0.75
_FARTHEST = 1e12  # scales: ψ is flat long before, and a residual that overflowed would make it NaN


class Errors(NamedTuple):
    cov: Array  # in units of the squared scale
    df: Array
    variance: Array  # 1 / τ, with its small-sample corrections


def score_and_slope(loss: Loss, residual: Array, c: Array, window: Array) -> tuple[Array, Array]:
    """ψ, and its mean slope within ±`window`. `c` and `window` have a value for each series.

    A fit bends its residuals towards where ψ is steep, so the plain ψ' would flatter it.
    """
    xp, c, window = array_namespace(residual), c[:, None], window[:, None]
    residual = xp.where(xp.abs(residual) > _FARTHEST, xp.sign(residual) * _FARTHEST, residual)

    def psi(values: Array) -> Array:
        return values * weight(loss, values / c)

    return psi(residual), (psi(residual + window) - psi(residual - window)) / (2 * window)


def weighted_mean(values: Array, used: Array) -> Array:
    xp = array_namespace(values)
    return xp.sum(used * values, axis=1) / xp.sum(used, axis=1)


def count_of(used: Array) -> Array:
    xp = array_namespace(used)
    return xp.sum(xp.astype(used > 0, used.dtype), axis=1)


def error_variance(score: Array, slope: Array, used: Array, terms: int) -> tuple[Array, Array]:
    """Huber's κ² mean ψ² / (mean ψ')², and Satterthwaite's degrees of freedom for it."""
    xp, count = array_namespace(score), count_of(used)
    mean_slope, mean_square = weighted_mean(slope, used), weighted_mean(score**2, used)
    mean_slope = xp.where(mean_slope > 0, mean_slope, xp.nan)
    slope = slope / mean_slope[:, None] - 1
    kappa = 1 + terms / count * weighted_mean(slope**2, used)
    variance = (kappa / mean_slope) ** 2 * mean_square * count / (count - terms)
    noise = weighted_mean((2 * slope - score**2 / mean_square[:, None] + 1) ** 2, used)
    df = 2 * (count - terms) / xp.where(noise > _LEAST_NOISE, noise, _LEAST_NOISE)
    return variance, xp.where(count > terms, xp.where(df > 1, df, 1.0), xp.nan)


def design_weights(loss: Loss, residual: Array, used: Array, c: Array) -> Array:
    """How much each row informs the fit, with mean 1: a rejected leverage point does not."""
    if loss is Loss.HUBER:
        return array_namespace(used).ones_like(used)
    weights = weight(loss, residual / c[:, None])
    return weights / weighted_mean(weights, used)[:, None]


def sandwich(
    loss: Loss, residual: Array, used: Array, basis: Array, c: Array, *, window: float = 1.0
) -> Errors:
    """For residuals in scales, which are 0 where missing, and case weights `used`.

    The `window` of ψ' counts in units of √(p / n), the error of a fitted value.
    """
    xp, terms = array_namespace(residual), basis.shape[-1]
    width = window * xp.sqrt(terms / count_of(used))
    variance, df = error_variance(*score_and_slope(loss, residual, c, width), used, terms)
    informs = used * design_weights(loss, residual, used, c)
    bread = linalg.inverse(gram(basis, informs), min_pivot(residual))
    cov = bread @ gram(basis, informs * used) @ bread
    return Errors(variance[:, None, None] * cov, df, variance)
