"""S, LTS, MM and the bootstrap beside R and statsmodels: `python -m bench.family_speed`.

The data are simulated. R and gpukit try 500 starts.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import statsmodels.api as sm
from statsmodels.robust.resistant_linear_model import RLMDetS, RLMDetSMM

from bench.r import run_r
from bench.timing import Job, Race, report, timed
from gpukit.regression import fit_lts, fit_m, fit_mm, fit_s
from gpukit.resampling import bootstrap

BATCH, LONG = (2000, 150, 1), (1, 100_000, 5)  # series, rows, covariates


def simulate(series: int, length: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(length, columns))
    noise = rng.normal(size=(series, length)) + 10 * (rng.random((series, length)) < 0.1)
    return x.sum(axis=1) + noise, x


def in_r(call: str, *size: int) -> float:
    code = f"""
    suppressMessages(library(robustbase)); X <- cbind(1, x); control <- lmrob.control()
    one <- function(y) suppressWarnings({call})
    if (nrow(Y) > 1) invisible(one(Y[1, ]))
    result <- seconds(for (k in seq_len(nrow(Y))) one(Y[k, ])) / nrow(Y)"""
    y, x = simulate(*size)
    return float(run_r(code, Y=y[:60], x=x)[0])


def in_statsmodels(model: type, series: int = 3) -> float:
    y, x = simulate(*BATCH)
    design = sm.add_constant(x)
    extra = (y.shape[1] // 2 + 2,) if model is RLMDetS else ()
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: [model(one, design).fit(*extra) for one in y[:series]], series)


def statsmodels_bootstrap(replicates: int = 100) -> float:
    (y, *_), x = simulate(*BATCH)
    design, draws = (
        sm.add_constant(x),
        np.random.default_rng(0).choice(y.size, (replicates, y.size)),
    )
    return timed(lambda: [sm.RLM(y[rows], design[rows]).fit() for rows in draws], replicates)


def batch(fit: Callable[..., object], times: int) -> Job:
    return partial(fit, *simulate(BATCH[0] * times, *BATCH[1:]))


def long_fit(times: int) -> Job:
    y, x = simulate(1, LONG[1] * times, LONG[2])
    return partial(fit_mm, y[0], x)


def replicated(times: int) -> Job:
    y, x = simulate(*BATCH)
    return partial(bootstrap, fit_m(y[0], x), replicates=1000 * times)


def races() -> Iterator[Race]:
    for fit, peer, timer, aim in (
        (fit_s, "lmrob.S", partial(in_r, "lmrob.S(X, y, control)", *BATCH), "15"),
        (fit_s, "statsmodels RLMDetS", partial(in_statsmodels, RLMDetS), ""),
        (fit_mm, "statsmodels RLMDetSMM", partial(in_statsmodels, RLMDetSMM), ""),
        (fit_lts, "ltsReg", partial(in_r, "ltsReg(x, y, mcd = FALSE)", *BATCH), "15"),
    ):
        name = f"{fit.__name__}, 2,000 of 150 × 2"
        yield Race(name, partial(batch, fit), BATCH[0], peer, timer, aim, headline=bool(aim))
    timer = partial(in_r, "lmrob(y ~ x)", *LONG)
    yield Race("fit_mm, one of 100,000 × 6", long_fit, 1, "lmrob", timer, "5")
    name = "bootstrap, 1,000 M-fits of 150 × 2"
    yield Race(name, replicated, 1000, "statsmodels RLM", statsmodels_bootstrap, "200")


if __name__ == "__main__":
    report(races())
