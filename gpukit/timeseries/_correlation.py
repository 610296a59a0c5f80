"""Autocorrelations, and tests that there are none."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, transpose
from cpu_fallback.linalg import whitening
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays
from gpukit._result import Result, output
from gpukit._series import Series, as_series
from gpukit.timeseries._ar import checked_lags
from gpukit.timeseries._input import Runner, as_variables
from gpukit.timeseries._moments import Centred, first_status, has_nan, only_where, resolution

_FEWEST = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Autocorrelation(Result):
    """Correlations of each series with its own past.

    Attributes
    ----------
    acf, pacf : (..., lags + 1)
        Plain and partial autocorrelations, from lag 0.
    pairs : (..., lags + 1)
        The pairs of known values at each lag. White noise has errors of about 1/√pairs.
    status : (...)
    """

    acf: Array = output("autocorrelation", "lag")
    pacf: Array = output("partial autocorrelation", "lag")
    pairs: Array = output("pairs of known values", "lag")
    status: Array = output("outcome")

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A Figure of both functions for the series at `index`, with white noise's 95% band."""
        from gpukit._plots import timeseries

        return timeseries.correlation_figure(self, index)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CrossCorrelation(Result):
    """`correlation[..., h, i, j]` is that of variable i with variable j, h times earlier."""

    correlation: Array = output("cross-correlation", "lag", "variable", "other_variable")
    pairs: Array = output("pairs of known values", "lag")
    status: Array = output("outcome")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WhitenessTest(Result):
    """A χ² test for each series. A small `pvalue` says that it is not white noise."""

    statistic: Array = output("portmanteau statistic")
    pvalue: Array = output("p-value")
    df: Array = output("degrees of freedom")
    count: Array = output("observations used")
    status: Array = output("outcome of the test")


def autocorrelation(
    y: Any,
    *,
    lags: int,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Autocorrelation:
    """Plain and partial autocorrelations of each series (..., n), up to `lags`.

    Each lag uses the pairs that are known. With many gaps these can contradict each other, and
    partial autocorrelations are NaN from the lag where they do.
    """
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    lags = checked_lags("lags", lags, series)
    solve, numbers = partial(correlogram, lags=lags), 16 * series.length
    values, name = Runner(engine, memory)(solve, series.values, 1, numbers=numbers)
    labels = series.labels.with_axes(lag=list(range(lags + 1)))
    return Autocorrelation._build(labels, **values, engine=name)


def cross_correlation(
    y: Any,
    *,
    lags: int,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> CrossCorrelation:
    """Correlation matrices of vector series (..., variables, n), from lag 0 to `lags`."""
    series = as_variables(y, axis, dim)
    lags = checked_lags("lags", lags, series)
    solve, numbers = partial(_matrices, lags=lags), _workspace(series.values, lags)
    values, name = Runner(engine, memory)(solve, series.values, 2, numbers=numbers)
    labels = series.labels.with_axes(lag=list(range(lags + 1)))
    return CrossCorrelation._build(labels, **values, engine=name)


def ljung_box(
    y: Any,
    *,
    lags: int = 10,
    order: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> WhitenessTest:
    """Test that each series is white noise: Q = n (n + 2) Σ r(h)² / (n − h), for h up to `lags`.

    For the residuals of an autoregression give its `order`, which Q loses in degrees of freedom.
    With gaps, the number of known pairs takes the place of n − h.
    """
    series = as_series(y, "y", axis=axis, dim=dim, default=-1)
    return _test(series, series.values[..., None, :], lags, order, 2, Runner(engine, memory))


def hosking(
    y: Any,
    *,
    lags: int = 10,
    order: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> WhitenessTest:
    """`ljung_box` for vector series (..., d, n), on d² (lags − order) degrees of freedom.

    Q = n² Σ tr(C(h)' C(0)⁻¹ C(h) C(0)⁻¹) / (n − h), where C(h) is the covariance at lag h.
    """
    series = as_variables(y, axis, dim)
    return _test(series, series.values, lags, order, 0, Runner(engine, memory))


def _workspace(vectors: Array, lags: int) -> int:
    d, n = vectors.shape[-2:]
    return 8 * d * n + 5 * (lags + 1) * d * d


def _matrices(rows: Array, lags: int) -> Arrays:
    xp, series = array_namespace(rows), Centred.of(rows)
    correlation, pairs = series.correlations(lags)
    too_few = series.count < _FEWEST
    return {
        "correlation": only_where(~too_few, correlation),
        "pairs": xp.astype(pairs, xp.int32),
        "status": first_status((Status.TOO_FEW, too_few), (Status.CONSTANT, series.constant)),
    }


def correlogram(rows: Array, lags: int) -> Arrays:
    xp, found = array_namespace(rows), _matrices(rows[:, None, :], lags)
    acf = found.pop("correlation")[..., 0, 0]
    # Durbin and Levinson's recursion.
    coef, left, pacf = acf[:, :0], acf[:, :1], [acf[:, :1]]
    for k in range(1, lags + 1):
        backward = xp.flip(coef, axis=-1) if k > 1 else coef
        last = (acf[:, k : k + 1] - xp.sum(backward * acf[:, 1:k], axis=-1, keepdims=True)) / left
        last = xp.where(xp.abs(last) <= 1, last, xp.nan)
        coef, left = xp.concat([coef - last * backward, last], axis=-1), left * (1 - last**2)
        pacf.append(last)
    return found | {"acf": acf, "pacf": xp.concat(pacf, axis=-1)}


def _test(
    series: Series, vectors: Array, lags: int, order: int, offset: int, run: Runner
) -> WhitenessTest:
    lags, order = checked_lags("lags", lags, series), whole_number("order", order)
    if lags <= order:
        raise ValueError(f"lags must be more than the order, {order}; got {lags}")
    solve = partial(_portmanteau, lags=lags, order=order, offset=offset)
    values, name = run(solve, vectors, 2, numbers=_workspace(vectors, lags))
    return WhitenessTest._build(series.labels, **values, engine=name)


def _portmanteau(rows: Array, lags: int, order: int, offset: int) -> Arrays:
    xp, d, series = array_namespace(rows), rows.shape[1], Centred.of(rows)
    sums, pairs = series.lagged_sums(lags)
    factor, pairs = whitening(sums[:, :1, ...], resolution(rows)), pairs[:, 1:]
    squares = xp.sum((factor @ sums[:, 1:, ...] @ transpose(factor)) ** 2, axis=(2, 3))
    total = xp.sum(xp.where(pairs > 0, squares / pairs, 0.0), axis=-1)
    df = d * d * (xp.sum(xp.astype(pairs > 0, rows.dtype), axis=-1) - order)
    status = first_status(
        (Status.TOO_FEW, (df < 1) | (series.count < d + _FEWEST)),
        (Status.CONSTANT, series.constant),
        (Status.SINGULAR, has_nan(factor)),
    )
    ok = status == int(Status.OK)
    statistic, df = (
        only_where(ok, series.count * (series.count + offset) * total),
        only_where(ok, df),
    )
    pvalue = special("gammaincc", xp.where(ok, df / 2, 1.0), xp.where(ok, statistic / 2, 1.0))
    return {
        "statistic": statistic,
        "pvalue": only_where(ok, pvalue),
        "df": df,
        "count": xp.astype(series.count, xp.int32),
        "status": status,
    }
