"""Cases of generalised linear models."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.glm import fisher_scoring
from cpu_fallback.glm_family import Link, Variance, inverse_link
from cpu_fallback.max_modulus import bootstrap_maxima, normal_maxima
from gpukit._selftest import Case, Inputs

# The intercept that keeps the means in range.
_LEVELS = {"identity": 6.0, "inverse": 2.5, "sqrt": 3.0, "log": 1.5}


def cases(width: str) -> Iterator[Case]:
    def scoring(quick: bool = False, **sizes: Any) -> Case:
        return Case(fisher_scoring, partial(gappy_responses, **sizes), width, quick)

    yield scoring(quick=True, link="log", variance="quadratic")
    yield scoring(link="logit", variance="binomial", terms=4, penalised=True)
    yield scoring(link="probit", variance="binomial", shared=False, series=9)
    yield scoring(link="cloglog", variance="binomial", terms=1)
    yield scoring(link="identity", variance="constant", terms=7, series=129, length=21)
    yield scoring(link="inverse", variance="square", series=2, length=801)
    yield scoring(link="sqrt", variance="power", series=1, penalised=True)
    yield scoring(link="log", variance="quadratic", series=0)
    yield Case(bootstrap_maxima, fitted_genes, width)
    yield Case(normal_maxima, gene_loadings, width)


def gappy_responses(
    rng: np.random.Generator,
    width: str,
    *,
    link: str,
    variance: str,
    terms: int = 3,
    series: int = 19,
    length: int = 61,
    shared: bool = True,
    penalised: bool = False,
) -> Inputs:
    x = rng.uniform(-1.7, 1.7, size=(length, terms) if shared else (series, length, terms))
    x[..., 0] = 1
    offset, start = rng.uniform(-0.1, 0.1, length), np.zeros((series, terms))
    start[:, 0] = _LEVELS.get(link, 0.0)
    eta = start[:, :1] + 0.3 * x[..., 1:].sum(axis=-1) + offset
    mean = inverse_link(eta, Link[link.upper()])[0]
    if variance == "binomial":
        y = (rng.random(mean.shape) < mean).astype(float)
    else:
        y = (
            rng.poisson(mean) * 1.0
            if variance == "quadratic"
            else mean * rng.gamma(9, 1 / 9, mean.shape)
        )
    y[rng.random(y.shape) < 0.15] = np.nan
    if series > 8:  # each way that a fit can end
        y[1], y[4, 0] = np.nan, np.inf
        if not penalised:
            y[2, terms - 1 :] = np.nan
            y[3] = 0 if Link[link.upper()].unitless else y[3]
        if not shared:
            y[5], x[6, :, -1] = x[5, :, 1] > 0, x[6, :, 0]
    size = terms * penalised
    penalty = np.eye(size) * rng.uniform(1, 3, (series, 1, 1)) + 0.1
    arrays = (y, x, offset, rng.uniform(0.5, 2, y.shape), rng.uniform(0, 2, series), start, penalty)
    options: dict[str, Any] = {
        "link": Link[link.upper()],
        "variance": Variance[variance.upper()],
        "max_iter": 100,
    }
    options |= {"tol": 1e-10 if width == "float64" else 1e-5}
    return tuple(values.astype(width) for values in arrays), options


_GENES = np.array([[0, 1], [2**33, -1], [7, 8]])
_REPLICATES = {"first": 5, "replicates": 19, "seed": 2**40 + 3}


def fitted_genes(rng: np.random.Generator, width: str) -> Inputs:
    """Means on both sides of each sampler's switch, and a gene whose refits often fail."""
    x = np.column_stack([np.ones(12), np.repeat([-1.0, 1.0], 6)])
    level = np.log(np.array([[4, 12], [300, 1], [0.2, 40]]))
    coef = np.stack([level, rng.normal(0, 0.2, level.shape)], axis=-1)
    offset = rng.uniform(-0.3, 0.3, (*level.shape, 12))
    mean = np.exp(coef @ x.T + offset)
    mean[0, 1, 3] = np.nan
    arrays = (
        mean,
        np.array([[0, 0.1], [0, 0], [0, 1.3]]),
        coef,
        offset,
        x,
        rng.normal(size=(3, 2)),
    )
    options = {"min_dispersion": 0.5, "tol": 1e-10 if width == "float64" else 1e-5}
    return (_GENES, *(values.astype(width) for values in arrays)), options | _REPLICATES


def gene_loadings(rng: np.random.Generator, width: str) -> Inputs:
    return (_GENES, rng.normal(size=(*_GENES.shape, 4, 3)).astype(width)), _REPLICATES
