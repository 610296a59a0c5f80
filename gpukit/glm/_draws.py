"""Responses from a fitted family, as a function of uniform draws."""

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.glm_family import Variance
from cpu_fallback.special import special
from gpukit._arrays import move, to_host
from gpukit.glm._family import Family


def responses(
    family: Family, uniform: Array, mean: Array, variance: Array, weights: Array
) -> Array:
    """Quantiles of a distribution with this mean and with the variance over the weights.

    A family without a distribution borrows one: the gamma for a power, the negative binomial for
    overdispersed counts, and the beta-binomial for overdispersed shares. Counts and shares are
    never drawn with less variance than the Poisson's and the binomial's.
    """
    xp = array_namespace(mean)
    if family.variance == Variance.CONSTANT:
        return mean + xp.sqrt(variance / weights) * special("ndtri", uniform)
    if family.variance == Variance.BINOMIAL and not xp.any((weights > 0) & (weights != 1)):
        return xp.where(xp.isnan(mean), mean, xp.astype(uniform > 1 - mean, mean.dtype))
    # No other array library has these quantile functions.
    arrays = np.broadcast_arrays(*map(to_host, (uniform, mean, variance, weights)))
    known = np.isfinite(arrays[1] + arrays[2] + arrays[3]) & (arrays[3] > 0)
    drawn = np.full(known.shape, np.nan)
    quantile = {Variance.BINOMIAL: _shares, Variance.QUADRATIC: _counts}.get(
        family.variance, _gamma
    )
    drawn[known] = quantile(*(values[known] for values in arrays))
    return move(drawn, mean)


def _gamma(
    u: np.ndarray, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    from scipy.special import gammaincinv

    shape = weights * mean**2 / variance
    return np.maximum(gammaincinv(shape, u) / shape, 1e-30) * mean  # 0 is outside the range


def _counts(
    u: np.ndarray, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The average of `weights` counts."""
    from scipy import stats

    drawn, total, ratio = np.empty(u.shape), weights * mean, variance / mean
    wide = ratio > 1 + 1e-9
    drawn[~wide] = stats.poisson.ppf(u[~wide], total[~wide])
    drawn[wide] = stats.nbinom.ppf(u[wide], total[wide] / (ratio[wide] - 1), 1 / ratio[wide])
    return drawn / weights


def _shares(
    u: np.ndarray, mean: np.ndarray, variance: np.ndarray, trials: np.ndarray
) -> np.ndarray:
    from scipy import stats

    if not np.allclose(trials, np.round(trials), rtol=1e-6, atol=0):
        raise ValueError("to draw binomial responses, weights must be whole numbers of trials")
    trials = np.round(trials)
    correlation = np.minimum(
        (variance / (mean * (1 - mean)) - 1) / np.maximum(trials - 1, 1), 0.999
    )
    drawn, wide = stats.binom.ppf(u, trials, mean), (correlation > 1e-6) & (trials > 1)
    size = 1 / correlation[wide] - 1
    drawn[wide] = stats.betabinom.ppf(
        u[wide], trials[wide], size * mean[wide], size * (1 - mean[wide])
    )
    return drawn / trials
