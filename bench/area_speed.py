"""The fence beside lme4, and a large fit: `python -m bench.area_speed`.

Times are CPU seconds on one thread. Set OMP_NUM_THREADS=1, OPENBLAS_NUM_THREADS=1 and
GPUKIT_THREADS=1. The data are simulated, in the shape of the Iowa survey. Needs R with lme4.
"""

import resource
import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from bench.r import run_r
from bench.timing import Job, Race, machine
from gpukit.smallarea import adaptive_fence, estimate_areas, fit_nested_error, select_by_bic

_LME4 = """
suppressMessages(library(lme4))
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore",
                       check.scaleX = "ignore")
X <- scale(X)
area <- factor(area)
fit <- function(subset, response) {
  Z <- cbind(1, X[, bitwAnd(subset, 2^(0:4)) > 0, drop = FALSE])
  lmer(response ~ 0 + Z + (1 | area), REML = FALSE, control = control)
}
invisible(fit(0, y[1, ]))  # the first call loads code
cpu <- function(work) sum(system.time(work)[1:2])
fresh <- cpu(deviances <- sapply(1:nrow(y), function(k)
  sapply(0:31, function(subset) deviance(fit(subset, y[k, ])))))
reused <- cpu(for (subset in 0:31) {
  first <- fit(subset, y[1, ])
  for (k in 2:nrow(y)) suppressMessages(refit(first, y[k, ], control = control))
})
result <- c(fresh, reused, deviances)
"""


def cpu_seconds(work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def census(rows: int, areas: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    area, x = rng.integers(areas, size=rows), rng.normal(size=(rows, 5))
    y = x.sum(axis=1) + rng.normal(size=areas)[area] + rng.normal(size=rows)
    return y, x, area, rng.normal(size=(areas, 5))


def large(rows: int = 1_000_000, areas: int = 10_000) -> None:
    y, x, area, population = census(rows, areas)
    table = {"population": population, "areas": np.arange(areas)}
    fit = fit_nested_error(y, x, groups=area)
    jobs = {
        "fit": lambda: fit_nested_error(y, x, groups=area),
        "EBLUPs": lambda: estimate_areas(fit, **table),
        "EBLUPs with 200 replicates": lambda: estimate_areas(fit, **table, mse="bootstrap"),
        "fence": lambda: adaptive_fence(y, x, groups=area),
    }
    print(f"{rows:,} rows in {areas:,} areas, 5 covariates")
    for name, job in jobs.items():
        print(f"  {name}: {cpu_seconds(job):.2f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"  peak of the process: {peak / (1e6 if sys.platform == 'darwin' else 1e6 / 1024):.0f} MB"
    )


def survey(replicates: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(12), [1, 1, 1, 2, 3, 3, 3, 3, 4, 5, 5, 6])
    a, b = rng.normal([[300], [200]], 70, size=(2, len(area)))
    X = np.column_stack([a, b, a**2, b**2, a * b])
    y = 0.4 * a + rng.normal(0, 10, (replicates + 1, 12))[:, area]
    y += rng.normal(0, 15, y.shape)
    return y, X, area


def fence(replicates: int = 100) -> None:
    y, X, area = survey(replicates)
    fresh, reused, *theirs = run_r(_LME4, y=y, X=X, area=area)
    gap = select_by_bic(y, X, groups=area).deviance.ravel() - theirs
    print(f"{gap.size:,} fits by ML: lmer {fresh:.1f} s, or {reused:.1f} s with refit")
    print(f"  our deviance less lmer's: {gap.min():.2g} to {gap.max():.2g}")
    for criterion in ("dimension", "mspe"):
        options = {"groups": area, "criterion": criterion, "replicates": replicates}
        ours = np.median(
            [cpu_seconds(lambda o=options: adaptive_fence(y[0], X, **o)) for _ in range(9)]
        )
        print(
            f"  fence by {criterion}: {ours:.3f} s, "
            f"{fresh / ours:.0f} and {reused / ours:.0f} times faster"
        )


def whole_fence(times: int) -> Job:
    y, X, area = survey(100)
    return partial(adaptive_fence, y[0], X, groups=area, replicates=100 * times)


def in_lme4(responses: int = 2) -> float:
    y, X, area = survey(100)
    return run_r(_LME4, y=y[:responses], X=X, area=area)[0] / (32 * responses)


def one_fit(times: int) -> Job:
    y, x, area, _ = census(100_000 * times, 1000 * times)
    return partial(fit_nested_error, y, x, groups=area)


def races() -> Iterator[Race]:
    name = "adaptive_fence, 32 models × 101 responses"
    yield Race(name, whole_fence, 32 * 101, "lmer", in_lme4, "200")
    name = "fit_nested_error, 100,000 rows in 1,000 areas"
    yield Race(name, one_fit, aim="1 GB", large_peak=True)


if __name__ == "__main__":
    print(machine())
    fence()
    large()
