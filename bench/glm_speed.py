"""fit_glm and fit_gee beside R's glm.fit and geeglm, on the same simulated data.

python -m bench.glm_speed
"""

import numpy as np

from bench.gene_tables import LOG_RATE, X
from bench.r import run_r
from bench.timing import machine, race, ratio
from gpukit.glm import fit_gee, fit_glm

ROUNDS, SERIES, SERIES_IN_R = 5, 40_000, 500
GLM = f"""
design <- cbind(1, x); family <- poisson()
one <- function(k) {{
  fit <- glm.fit(design, y[k, ], family = family, offset = offset)
  c(fit$coefficients, sqrt(diag(chol2inv(fit$qr$qr[1:11, 1:11]))))
}}
result <- c(replicate({ROUNDS}, seconds(for (k in 1:nrow(y)) one(k))), one(1))
"""
GEE = f"""
suppressMessages(library(geepack))
one <- function(...) geeglm(y ~ x, binomial, id = groups, corstr = "exchangeable", ...)
exact <- one(control = geese.control(epsilon = 1e-10))
result <- c(replicate({ROUNDS}, seconds(one())), coef(exact), sqrt(diag(exact$geese$vbeta)))
"""


def report(title: str, peer: np.ndarray, ours: np.ndarray, fit: list, theirs: np.ndarray) -> None:
    gap = np.abs(np.concatenate(fit) - theirs).max()
    print(
        f"{title}: R {np.median(peer) * 1e3:.3g} ms, ours {np.median(ours) * 1e3:.3g} ms, "
        f"ratio {ratio(peer, ours)}; coefficients and errors differ by {gap:.0e}"
    )


def poisson(library: float) -> None:
    offset = np.full(144, np.log(library))
    y = np.random.default_rng(0).poisson(np.exp(LOG_RATE + offset), (SERIES, 144))
    fit = fit_glm(y[:100], X, family="poisson", offset=offset)
    ours = race({"": lambda: fit_glm(y, X, family="poisson", offset=offset)}, ROUNDS)[""] / SERIES
    found = run_r(GLM, x=X, y=y[:SERIES_IN_R], offset=offset)
    title = f"Poisson, 144 x 11, mean count {y.mean():.0f}"
    report(title, found[:ROUNDS] / SERIES_IN_R, ours, [fit.coef[0], fit.se[0]], found[ROUNDS:])


def exchangeable() -> None:
    rng, groups = np.random.default_rng(0), np.arange(40_000) // 8
    x = rng.normal(size=(40_000, 3))
    y = x @ [0.5, 0.2, 0] + rng.normal(size=5000)[groups] + rng.logistic(size=40_000) > 0
    fit = fit_gee(y, x, groups=groups, family="binomial")
    ours = race({"": lambda: fit_gee(y, x, groups=groups, family="binomial")}, ROUNDS)[""]
    found = run_r(GEE, x=x, y=y, groups=groups)
    report(
        "Binomial GEE, 5,000 clusters of 8",
        found[:ROUNDS],
        ours,
        [fit.coef, fit.se],
        found[ROUNDS:],
    )


if __name__ == "__main__":
    print(machine())
    poisson(1e6)
    poisson(200)
    exchangeable()
