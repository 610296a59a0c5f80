"""Autoregressions of single series and of vectors."""

from collections.abc import Hashable
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays
from gpukit._series import Series, as_series
from gpukit.timeseries._estimate import METHODS, estimate, workspace
from gpukit.timeseries._input import Runner, as_variables
from gpukit.timeseries._moments import outer
from gpukit.timeseries._result import ArFit, VarFit

_MOST_ML_COEFFICIENTS = 1000


def fit_ar(
    y: Any,
    *,
    order: int = 1,
    method: str = "least-squares",
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> ArFit:
    """Fit y(t) = intercept + Σ coef[k − 1] y(t − k) + noise to each evenly spaced series.

    Parameters
    ----------
    y : (..., n)
        Missing values stay in place as NaN. A time counts if it and its lags are known.
    method : "least-squares", "yule-walker" or "ml"
        "ml" maximises the exact Gaussian likelihood of a stationary process. It treats the runs
        between gaps as independent.
    axis, dim, engine, memory
        As in `gpukit.regression.fit_m`.

    Examples
    --------
    >>> import numpy as np, scipy.signal
    >>> noise = np.random.default_rng(0).normal(size=5000)
    >>> fit_ar(scipy.signal.lfilter([1], [1, -0.6, 0.3], noise), order=2).coef.round(1).tolist()
    [0.6, -0.3]
    """
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    order, method = checked_lags("order", order, series), one_of("method", method, METHODS)
    run, numbers = Runner(engine, memory), workspace(1, series.length, order, method)
    solve = partial(single, order=order, method=method)
    values, name = run(solve, series.values, 1, numbers=numbers)
    lags = list(range(1, order + 1))
    labels = series.labels.with_axes(lag=lags, other_lag=lags)
    return ArFit._build(labels, **values, engine=name, method=method, _series=series, _run=run)


def fit_var(
    y: Any,
    *,
    order: int = 1,
    method: str = "least-squares",
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> VarFit:
    """Fit y(t) = intercept + Σ coef[k − 1] @ y(t − k) + noise to each vector series.

    `y` is (..., variables, n): the variables lie along the last axis that is not time. So a table
    with a row for each time needs `axis=0`. A time is missing if any variable is. The other
    arguments are those of `fit_ar`.
    """
    series = as_variables(y, axis, dim)
    order, method = checked_lags("order", order, series), one_of("method", method, METHODS)
    d = series.values.shape[-2]
    if method == "ml" and order * d * d > _MOST_ML_COEFFICIENTS:
        raise ValueError(
            f"method='ml' takes up to {_MOST_ML_COEFFICIENTS:,} coefficients; got "
            f"{order * d * d:,}. 'least-squares' maximises the conditional likelihood"
        )
    run, numbers = Runner(engine, memory), workspace(d, series.length, order, method)
    solve = partial(_vector, order=order, method=method)
    values, name = run(solve, series.values, 2, numbers=numbers)
    labels = series.labels.with_axes(lag=list(range(1, order + 1)))
    return VarFit._build(labels, **values, engine=name, method=method, _series=series, _run=run)


def checked_lags(name: str, lags: Any, series: Series) -> int:
    lags = whole_number(name, lags, minimum=1)
    if lags >= series.length:
        raise ValueError(f"{name} must be less than the {series.length} times of y; got {lags}")
    return lags


def single(rows: Array, order: int, method: str) -> Arrays:
    """The fields of an `ArFit` for series (batch, n)."""
    fit = estimate(rows[:, None, :], order, method)
    noise = fit.pop("noise")
    cov = noise * fit.pop("spread")
    return fit | {
        "coef": fit["coef"][:, 0, :],
        "se": array_namespace(rows).sqrt(diagonal(cov)),
        "cov": cov,
        "intercept": fit["intercept"][:, 0],
        "variance": noise[:, 0, 0],
    }


def _vector(rows: Array, order: int, method: str) -> Arrays:
    xp, (batch, d, _) = array_namespace(rows), rows.shape
    fit = estimate(rows, order, method)
    fit["noise_cov"] = fit.pop("noise")
    fit["se"] = xp.sqrt(outer(diagonal(fit["noise_cov"]), diagonal(fit.pop("spread"))))
    for name in ("coef", "se"):
        fit[name] = xp.permute_dims(xp.reshape(fit[name], (batch, d, order, d)), (0, 2, 1, 3))
    return fit
