"""The two variances and the coefficients, by fitting of constants, ML or REML."""

import math
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.linalg import inverse
from cpu_fallback.status import Status
from gpukit.smallarea._elimination import eliminate
from gpukit.smallarea._search import Minimum, minimise
from gpukit.smallarea._sums import Sums, quadratic

METHODS = {"reml": "REML", "ml": "ML", "constants": "fitting of constants"}


class Pair(NamedTuple):
    """Something about the area variance and the same about the error variance."""

    area: Array
    error: Array


class Components(NamedTuple):
    """A fit, in the units of its sums."""

    coef: Array
    cov: Array
    variance: Pair
    bias: Pair
    uncertainty: tuple[Array, Array, Array]  # Var(area), Var(error) and their covariance
    deviance: Array  # −2 log likelihood, restricted for REML
    search: Minimum

    def variance_of(self, gradient: Pair) -> Array:
        """The sampling variance (..., k) of functions of the two variances."""
        area, error, both = (value[..., None] for value in self.uncertainty)
        mixed = 2 * gradient.area * gradient.error * both
        return gradient.area**2 * area + gradient.error**2 * error + mixed

    def status(self, of_sample: Array) -> Array:
        xp, fine = array_namespace(of_sample), of_sample == int(Status.OK)
        status = xp.where(fine & (self.search.ratio == 0), int(Status.BOUNDARY), of_sample)
        status = xp.where(fine & ~self.search.converged, int(Status.NOT_CONVERGED), status)
        return xp.where(fine & self.search.unbounded, int(Status.EXACT_FIT), status)


def has_errors(status: Array) -> Array:
    return (status == int(Status.OK)) | (status == int(Status.BOUNDARY))


def why_not(status: int) -> str:
    """What kept a sample from giving a fit with errors."""
    return {
        Status.TOO_FEW: (
            "there are too few rows or areas: the two variances need rows to spare within "
            "areas, and more areas than terms that are constant within them"
        ),
        Status.SINGULAR: "a term is constant or a combination of the others",
        Status.EXACT_FIT: "the model fits exactly, so there is no error to estimate",
        Status.NOT_CONVERGED: "the search for the variances did not converge",
    }[Status(status)]


def fit_components(sums: Sums, method: str) -> Components:
    xp, restricted = array_namespace(sums.count), method == "reml"
    df = sums.rows - sums.terms * restricted

    def parts(ratio: Array) -> tuple[Array, Array]:
        """The residual sum of squares, and the log determinants."""
        fit = eliminate(sums.products(ratio))
        logs = xp.sum(xp.log1p(sums.count * ratio[..., None]), axis=-1)
        return fit.rss, sum(map(xp.log, fit.pivots if restricted else ()), logs)

    def profile(ratio: Array) -> Array:
        rss, logs = parts(ratio)
        return df * xp.log(rss) + logs

    if method == "constants":
        search, error, uncertainty = _fit_constants(sums)
    else:
        search = minimise(profile, sums.largest_area, 1 / sums.resolution)
    rss, logs = parts(search.ratio)
    if method != "constants":
        error = rss / df
    variance, products = Pair(search.ratio * error, error), sums.products(search.ratio)
    cov = inverse(products[..., :-1, :-1]) * error[..., None, None]

    precision = sums.weights(search.ratio) / error[..., None]
    leverage = precision * quadratic(sums.means[..., :-1], cov)
    if method != "constants":
        uncertainty = _inverse_information(sums, precision, leverage, error)
    bias = Pair(xp.zeros_like(error), xp.zeros_like(error))
    if method == "ml":  # Datta and Lahiri's first-order bias
        by_area = xp.sum(precision * leverage, axis=-1)
        by_error = (sums.terms - variance.area * by_area) / error
        of_area, of_error, both = uncertainty
        bias = Pair(
            -(of_area * by_area + both * by_error) / 2, -(both * by_area + of_error * by_error) / 2
        )
    deviance = df * xp.log(2 * math.pi * error) + logs + rss / error
    return Components(
        eliminate(products).coef(), cov, variance, bias, uncertainty, deviance, search
    )


def _inverse_information(
    sums: Sums, precision: Array, leverage: Array, error: Array
) -> tuple[Array, Array, Array]:
    """Each area counts for what the coefficients leave of it, as in the restricted likelihood."""
    xp = array_namespace(error)
    count, share = xp.where(sums.count > 0, sums.count, 1.0), (1 - leverage) * precision**2 / 2
    by_area, both = xp.sum(share, axis=-1), xp.sum(share / count, axis=-1)
    by_error = xp.sum(share / count**2, axis=-1) + sums.within_df / (2 * error**2)
    determinant = by_area * by_error - both**2
    return by_error / determinant, by_area / determinant, -both / determinant


def _fit_constants(sums: Sums) -> tuple[Minimum, Array, tuple[Array, Array, Array]]:
    """Battese, Harter and Fuller's estimates.

    An area's mean least squares residual û has E(n û²) = b area + d error.
    """
    xp, count, x = array_namespace(sums.count), sums.count, sums.means[..., :-1]
    error = sums.inside.rss / sums.within_df
    unscaled = inverse(sums.total[..., :-1, :-1])
    leverage = count * quadratic(x, unscaled)
    shared = unscaled @ sums.between(count**2)[..., :-1, :-1] @ unscaled
    b, d = count * (1 - 2 * leverage + quadratic(x, shared)), sums.sampled - leverage
    b_sum, d_sum = xp.sum(b, axis=-1), xp.sum(d, axis=-1)
    squares = xp.sum(count * sums.residuals(eliminate(sums.total).coef()) ** 2, axis=-1)
    area = (squares - d_sum * error) / b_sum
    area = xp.where(area > 0, area, 0.0)
    unbounded = error <= sums.resolution * area
    error = xp.where(unbounded, sums.resolution * area, error)

    v, e = area[..., None], error[..., None]
    of_squares = 2 * xp.sum((b * v + d * e) * (count * v + e), axis=-1)
    of_error = 2 * error**2 / sums.within_df
    of_area = (of_squares + d_sum**2 * of_error) / b_sum**2
    steps = xp.zeros_like(area, dtype=xp.int32)
    search = Minimum(area / error, steps, xp.ones_like(unbounded), unbounded)
    return search, error, (of_area, of_error, -d_sum / b_sum * of_error)


def coefficient_df(sums: Sums, fit: Components, transform: Array) -> Array:
    """Satterthwaite's degrees of freedom for each coefficient of the user's design."""
    xp = array_namespace(transform)
    area, error = (value[..., None] for value in fit.variance)
    precision = sums.weights(fit.search.ratio) / error
    change = fit.cov @ sums.between(precision**2)[..., :-1, :-1] @ fit.cov
    variance, by_area = quadratic(transform, fit.cov), quadratic(transform, change)
    df = 2 * variance**2 / fit.variance_of(Pair(by_area, (variance - area * by_area) / error))
    return xp.minimum(xp.maximum(df, xp.ones_like(df)), (sums.rows - sums.terms)[..., None])
