"""Choosing the order of an autoregression."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal, indices, transpose
from cpu_fallback.linalg import whitening
from cpu_fallback.status import Status
from gpukit._checks import one_of
from gpukit._engines.base import Arrays
from gpukit._result import Result, output
from gpukit._series import Series, as_series
from gpukit.timeseries._ar import checked_lags
from gpukit.timeseries._estimate import workspace
from gpukit.timeseries._input import Runner, as_variables
from gpukit.timeseries._moments import (
    Centred,
    about_means,
    first_status,
    has_nan,
    log_determinant,
    only_where,
    resolution,
)

_CRITERIA = ("aic", "bic", "hqic")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderChoice(Result):
    """The best order of each series.

    Attributes
    ----------
    order : (...)
        From 0, for white noise, to `max_order`; −1 unless the status is OK.
    score : (..., max_order + 1)
        log det(noise covariance) + penalty × parameters / count, for each order.
    count, status : (...)
    """

    order: Array = output("order with the lowest score")
    score: Array = output("information criterion", "candidate")
    count: Array = output("times used, each with all its lags")
    status: Array = output("outcome of the fit")
    criterion: str


def select_ar_order(
    y: Any,
    *,
    max_order: int,
    criterion: str = "bic",
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> OrderChoice:
    """Choose each series' order by "aic", "bic" or "hqic".

    Every order is fitted by least squares to the same times: those with `max_order` known lags.
    """
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    return _select(series, series.values[..., None, :], max_order, criterion, engine, memory)


def select_var_order(
    y: Any,
    *,
    max_order: int,
    criterion: str = "bic",
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> OrderChoice:
    """`select_ar_order` for vector series (..., variables, n)."""
    series = as_variables(y, axis, dim)
    return _select(series, series.values, max_order, criterion, engine, memory)


def _select(
    series: Series, vectors: Array, most: int, criterion: str, engine: str | None, memory: Any
) -> OrderChoice:
    most = checked_lags("max_order", most, series)
    solve = partial(_scores, most=most, criterion=one_of("criterion", criterion, _CRITERIA))
    numbers = workspace(vectors.shape[-2], series.length, most, "least-squares")
    values, name = Runner(engine, memory)(solve, vectors, 2, numbers=numbers)
    labels = series.labels.with_axes(candidate=list(range(most + 1)))
    return OrderChoice._build(labels, **values, engine=name, criterion=criterion)


def _scores(rows: Array, most: int, criterion: str) -> Arrays:
    xp, d, series = array_namespace(rows), rows.shape[1], Centred.of(rows)
    count, _, products = about_means(series.window_sums(most, series.complete(most)))
    # The factor is triangular, so each lag explains its own part of what the earlier ones left.
    factor = whitening(products[:, :-d, :-d], resolution(rows))
    explained = products[:, -d:, :-d] @ transpose(factor)
    left = [products[:, -d:, -d:]]
    for k in range(most):
        part = explained[..., k * d : (k + 1) * d]
        left.append(left[-1] - part @ transpose(part))
    noise = xp.stack(left, axis=1) / count[:, None, None, None]
    fit = log_determinant(whitening(noise)) + 2 * xp.sum(xp.log(series.scale), axis=-1)[:, None]

    prices = {"aic": 2.0, "bic": xp.log(count), "hqic": 2 * xp.log(xp.log(count))}
    parameters = d + d * d * xp.astype(indices(most + 1, rows), rows.dtype)
    score = fit + (prices[criterion] / count)[:, None] * parameters
    exact = xp.min(diagonal(noise[:, -1, ...]), axis=-1) <= resolution(rows)
    status = first_status(
        (Status.TOO_FEW, count - most * d - 1 < d),
        (Status.CONSTANT, series.constant),
        (Status.EXACT_FIT, exact),
        (Status.SINGULAR, has_nan(score)),
    )
    ok = status == int(Status.OK)
    return {
        "order": xp.astype(xp.where(ok, xp.argmin(score, axis=-1), -1), xp.int32),
        "score": only_where(ok, score),
        "count": xp.astype(count, xp.int32),
        "status": status,
    }
