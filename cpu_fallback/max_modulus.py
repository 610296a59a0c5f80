"""Replicates of the largest |t| in a family of genes."""

from array_api_compat import array_namespace

from cpu_fallback import count_draws
from cpu_fallback.arrays import Array, apply_matrix, indices, transpose
from cpu_fallback.count_draws import Counters
from cpu_fallback.glm import fisher_scoring
from cpu_fallback.glm_family import Link, Variance

MAX_ITER = 100


def bootstrap_maxima(
    genes: Array,
    mean: Array,
    excess: Array,
    coef: Array,
    offset: Array,
    x: Array,
    contrasts: Array,
    *,
    first: int,
    replicates: int,
    seed: int,
    min_dispersion: float,
    tol: float,
) -> Array:
    """(families, replicates): the largest |c'(coef* − coef)| / se* over genes and contrasts.

    `genes` (families, size) holds each gene's number for its draws, or −1 for no gene. Its counts
    are drawn with `mean` (families, size, n; NaN where missing) and the variance μ + excess · μ²,
    and refitted as Poisson on `x` (n, p) with errors scaled by Pearson's dispersion. A refit with
    no such errors adds nothing, just as it would give no test on real data.
    """
    xp = array_namespace(mean)
    (families, size, length), terms = mean.shape, x.shape[1]
    replicate, position = (first + indices(replicates, x))[:, None], indices(length, x)

    def repeated(values: Array) -> Array:
        shape = (families, replicates, values.shape[-1])
        return xp.reshape(xp.broadcast_to(values, shape), (families * replicates, shape[-1]))

    largest = xp.zeros_like(repeated(coef[:, :1, :1])[:, 0])
    for k in range(size):
        gene = genes[:, k, None, None]
        counters = Counters(seed, xp.abs(gene), replicate, position, length)
        rate, spread = (
            xp.astype(v, xp.float64) for v in (mean[:, k, None, :], excess[:, k, None, None])
        )
        present = xp.isfinite(rate) & (gene >= 0)
        if xp.any(spread > 0):
            mixing = count_draws.unit_gamma(xp.where(spread > 0, spread, 1.0), counters)
            rate = xp.where(spread > 0, rate * mixing, rate)
        y = xp.where(present, count_draws.poisson(xp.where(present, rate, 0.0), counters), xp.nan)

        y = repeated(xp.astype(y, x.dtype))
        start, shifted = repeated(coef[:, k, None, :]), repeated(offset[:, k, None, :])
        fit = fisher_scoring(
            *(y, x, shifted, xp.ones_like(x[:, 0])),
            *(xp.zeros_like(largest), start, start[:, :0, None][:, :, :0]),
            link=Link.LOG,
            variance=Variance.QUADRATIC,
            tol=tol,
            max_iter=MAX_ITER,
        )
        dispersion = fit.pearson / xp.astype(fit.count - terms, x.dtype)
        dispersion = xp.where(dispersion < min_dispersion, min_dispersion, dispersion)
        variance = dispersion[:, None] * contrast_variances(contrasts, fit.cov)
        # The step that was left untaken makes up for a loose tolerance.
        residual = xp.where(xp.isnan(y), 0.0, y - xp.exp(apply_matrix(x, fit.coef) + shifted))
        change = fit.coef + apply_matrix(fit.cov, residual @ x) - start
        t = xp.abs(apply_matrix(contrasts, change)) / xp.sqrt(variance)
        largest = xp.maximum(largest, xp.max(xp.where(xp.isfinite(t), t, 0.0), axis=-1))
    return xp.reshape(largest, (families, replicates))


def normal_maxima(
    genes: Array, loadings: Array, *, first: int, replicates: int, seed: int
) -> Array:
    """(families, replicates): the largest |L z| for standard normal z.

    `loadings` (families, size, contrasts, p) holds the L of each of `genes`.
    """
    xp, terms = array_namespace(loadings), loadings.shape[-1]
    replicate, position = (first + indices(replicates, genes))[:, None], indices(terms, genes)
    largest = xp.zeros_like(loadings[:, 0, :1, 0] + xp.astype(replicate[:, 0], loadings.dtype))
    for k in range(genes.shape[1]):
        gene = genes[:, k, None, None]
        z = count_draws.normal(Counters(seed, xp.abs(gene), replicate, position, terms))
        t = xp.abs(xp.astype(z, loadings.dtype) @ transpose(loadings[:, k, ...]))
        largest = xp.maximum(largest, xp.max(xp.where(gene >= 0, t, 0.0), axis=-1))
    return largest


def contrast_variances(contrasts: Array, cov: Array) -> Array:
    return array_namespace(cov).sum((contrasts @ cov) * contrasts, axis=-1)
