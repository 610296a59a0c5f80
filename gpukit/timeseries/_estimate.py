"""The three estimators of an autoregression, on blocks of series (batch, d, n)."""

import math

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal, transpose
from cpu_fallback.linalg import whitening
from cpu_fallback.status import Status
from gpukit._engines.base import Arrays
from gpukit.timeseries._likelihood import Likelihood, total_effect
from gpukit.timeseries._moments import (
    Centred,
    about_means,
    first_status,
    has_nan,
    log_determinant,
    only_where,
    outer,
    regress,
    resolution,
)

METHODS = ("least-squares", "yule-walker", "ml")


def workspace(d: int, n: int, order: int, method: str) -> int:
    """How many numbers `estimate` holds for one series."""
    terms = (order + 1) * d + 1
    search = 6 * (terms * d) ** 2 + 40 * terms**2 if method == "ml" else 0
    # Twice the need: the allocator reuses smaller blocks, and maps larger ones afresh.
    return 2 * (terms + 4 * d + 3) * n + 10 * terms**2 + search


def estimate(rows: Array, order: int, method: str) -> Arrays:
    """`coef` is (batch, d, order × d); `spread` times a noise variance is a row's covariance."""
    xp, d, series = array_namespace(rows), rows.shape[1], Centred.of(rows)
    windows = series.window_sums(order, series.complete(order))
    count, means, products = about_means(windows)
    df = count - order * d - 1
    too_few, stalled = df < d, xp.zeros_like(series.constant)

    if method == "yule-walker":
        coef, spread, noise = regress(_toeplitz(series.correlations(order)[0]), d)
        spread, intercept = spread / count[:, None, None], xp.zeros_like(series.mean)
    else:
        coef, spread, left = regress(products, d)
        intercept = means[:, -d:] - apply_matrix(coef, means[:, :-d])
        noise = left / df[:, None, None]
    least = xp.min(diagonal(noise), axis=-1)
    exact = xp.abs(least) <= resolution(rows)
    singular = has_nan(coef) | (has_nan(whitening(noise)) & ~exact)

    if method == "ml":
        likelihood = Likelihood.of(series, order, windows)
        start = only_where(~(too_few | exact | singular), left / count[:, None, None])
        point, cost, converged = likelihood.maximise(coef, start, spread)
        mean, best, noise_at_best = likelihood.unpack(point)
        intercept = xp.where(exact[:, None], intercept, apply_matrix(total_effect(best), mean))
        coef, stalled = xp.where(exact[:, None, None], coef, best), ~converged
        noise = xp.where(exact[:, None, None], noise, noise_at_best)
        modelled = count + order * likelihood.starts[:, 0, 0]
    else:
        cost, modelled = _conditional_cost(windows, intercept, coef), count

    status = first_status(
        (Status.TOO_FEW, too_few),
        (Status.CONSTANT, series.constant),
        (Status.SINGULAR, singular),
        (Status.EXACT_FIT, exact),
        (Status.NOT_CONVERGED, stalled),
    )
    found, ok, scale = ~(too_few | singular), status == int(Status.OK), series.scale
    lag_scale = xp.tile(scale, (1, order))
    coef = coef * outer(scale, 1 / lag_scale)
    intercept = intercept * scale + apply_matrix(total_effect(coef), series.mean)
    constant = xp.sum(xp.log(scale * math.sqrt(2 * math.pi)), axis=-1)
    noise = xp.where(xp.abs(noise) <= resolution(rows), 0.0, noise)
    return {
        "coef": only_where(found, coef),
        "intercept": only_where(found, intercept),
        "noise": only_where(found, noise * outer(scale, scale)),
        "spread": only_where(ok, spread / outer(lag_scale, lag_scale)),
        "log_likelihood": only_where(ok, -cost - modelled * constant),
        "df": only_where(found, df),
        "count": xp.astype(count, xp.int32),
        "status": status,
    }


def _toeplitz(correlations: Array) -> Array:
    """The correlation matrix of (lag 1, ..., lag p, now)."""
    xp, lags = array_namespace(correlations), (*range(1, correlations.shape[1]), 0)

    def between(i: int, j: int) -> Array:
        block = correlations[:, abs(j - i), ...]
        return block if j >= i else transpose(block)

    return xp.concat([xp.concat([between(i, j) for j in lags], axis=2) for i in lags], axis=1)


def _conditional_cost(windows: Array, intercept: Array, coef: Array) -> Array:
    """Minus the log-likelihood given the first values, at the best noise covariance."""
    xp, d, count = array_namespace(coef), coef.shape[1], windows[:, 0, 0]
    fitted = xp.concat([intercept[..., None], coef], axis=-1)
    cross = windows[:, -d:, :] - fitted @ windows[:, :-d, :]
    squares = cross[..., -d:] - cross[..., :-d] @ transpose(fitted)
    return count * (log_determinant(whitening(squares / count[:, None, None])) + d) / 2
