"""fit_glm and fit_gee beside R's glm.fit and geeglm, on the same simulated data.

python -m bench.glm_speed
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bench.gene_tables import LOG_RATE, X
from bench.r import run_r
from bench.timing import Job, Race, report
from gpukit.glm import fit_gee, fit_glm

SERIES, SERIES_IN_R, LIBRARIES = 40_000, 500, (1e6, 200)
GLM = """
design <- cbind(1, x); family <- poisson()
one <- function(k) {
  fit <- glm.fit(design, y[k, ], family = family, offset = offset)
  c(fit$coefficients, sqrt(diag(chol2inv(fit$qr$qr[1:11, 1:11]))))
}
result <- c(one(1), seconds(for (k in 1:nrow(y)) one(k)) / nrow(y))
"""
GEE = """
suppressMessages(library(geepack))
one <- function(...) geeglm(y ~ x, binomial, id = groups, corstr = "exchangeable", ...)
exact <- one(control = geese.control(epsilon = 1e-10))
result <- c(coef(exact), sqrt(diag(exact$geese$vbeta)), seconds(one()))
"""


def counts(library: float, series: int) -> dict[str, np.ndarray]:
    offset = np.full(144, np.log(library))
    y = np.random.default_rng(0).poisson(np.exp(LOG_RATE + offset), (series, 144))
    return {"y": y, "offset": offset}


def clusters(count: int = 5000) -> dict[str, np.ndarray]:
    rng, groups = np.random.default_rng(0), np.arange(8 * count) // 8
    x = rng.normal(size=(groups.size, 3))
    y = x @ [0.5, 0.2, 0] + rng.normal(size=count)[groups] + rng.logistic(size=groups.size) > 0
    return {"y": y, "x": x, "groups": groups}


def poisson(library: float, times: int) -> Job:
    y, offset = counts(library, SERIES).values()
    return partial(fit_glm, np.tile(y, (times, 1)), X, family="poisson", offset=offset)


def exchangeable(times: int) -> Job:
    y, x, groups = clusters(5000 * times).values()
    return partial(fit_gee, y, x, groups=groups, family="binomial")


def in_glm_fit(library: float) -> np.ndarray:
    """The first fit's coefficients and errors, then the seconds a fit."""
    return run_r(GLM, x=X, **counts(library, SERIES_IN_R))


def races() -> Iterator[Race]:
    for library, aim in zip(LIBRARIES, ("60", ""), strict=True):
        name = f"fit_glm, Poisson, 40,000 of 144 × 11{'' if aim else ', low counts'}"
        ours, peer = partial(poisson, library), lambda size=library: in_glm_fit(size)[-1]
        yield Race(name, ours, SERIES, "glm.fit", peer, aim, headline=bool(aim))
    name = "fit_gee, binomial, 5,000 clusters of 8"
    yield Race(name, exchangeable, 1, "geeglm", lambda: run_r(GEE, **clusters())[-1], "5")


def differences() -> Iterator[float]:
    for library in LIBRARIES:
        fit = poisson(library, 1)()
        yield np.abs(np.r_[fit.coef[0], fit.se[0]] - in_glm_fit(library)[:-1]).max()
    fit = exchangeable(1)()
    yield np.abs(np.r_[fit.coef, fit.se] - run_r(GEE, **clusters())[:-1]).max()


if __name__ == "__main__":
    report(races())
    print("Coefficients and errors differ from R's by", *(f"{gap:.0e}" for gap in differences()))
