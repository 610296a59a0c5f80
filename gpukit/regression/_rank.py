"""Rank regression with Wilcoxon scores, and the estimator that censored fits share with it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, constant, transpose
from cpu_fallback.smoothing import normal_density
from cpu_fallback.status import Status
from gpukit._arrays import device_of, float_width, to_float, widest_float
from gpukit._checks import between, one_of
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._model import Design, Model, linear_model
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import degrees_of_freedom
from gpukit.regression._pair_loss import Clusters, PairLoss
from gpukit.regression._smoothed import (
    SmoothedEstimator,
    centre_and_spread,
    count_of,
    robust_start,
)


def fit_rank(
    y: Any,
    X: Any = None,
    *,
    smooth: bool = True,
    groups: Any = None,
    correlation: float | str = 0.0,
    covariance: str = "sandwich",
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float = 1e-6,
    max_iter: int = 300,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit a linear regression to each series by ranks: minimise Σ |rᵢ − rⱼ| over all pairs.

    It is 95% efficient under normal errors, needs no scale or symmetry, and resists outliers in
    `y`, not in `X`. The intercept is the median residual. On tensors, series that have standard
    errors pass gradients.

    Parameters
    ----------
    y, X, data, axis, dim, engine, memory
        As in `fit_m`.
    smooth : bool
        Whether to average the loss over the uncertainty of the slopes (induced smoothing), or to
        minimise it exactly. Standard errors come from the smoothed fit either way.
    groups : array (n,), or a column's name
        Labels of clusters, such as subjects or blocks of an image. Errors may be correlated in
        any way within one. Observations without a label are left out.
    correlation : number in [0, 1], or "auto"
        Pairs within a cluster weigh 1 − correlation. "auto" takes the correlation of the ranks of
        an unweighted fit's residuals, for each series.
    covariance : "sandwich" or "iid"
        The sandwich holds when the spread of the errors depends on `X`. "iid" assumes that it
        does not, and varies less in small samples.
    intercept : bool
        Whether to report one. The slopes are the same either way.
    tol, max_iter
        Stop when a step moves the slopes and their standard errors by under `tol` standard errors.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.arange(40.0)
    >>> y = 3 * x + 1 + np.random.default_rng(0).standard_cauchy(40)
    >>> round(float(fit_rank(y, x).coef[1]), 1)
    3.0
    """
    one_of("covariance", covariance, ("sandwich", "iid"))
    if isinstance(correlation, str):
        one_of("correlation, unless it is a number,", correlation, ("auto",))
    elif not 0 <= (correlation := between("correlation", correlation, -math.inf)) <= 1:
        raise ValueError(f"correlation must be in [0, 1], or 'auto'; got {correlation}")
    if groups is None and correlation != 0:
        raise ValueError(f"correlation={correlation!r} weighs pairs within groups; give groups=")
    if groups is not None and covariance == "iid":
        raise ValueError("covariance='iid' assumes independent errors, so it takes no groups=")
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    estimator = RankEstimator.checked(
        smooth,
        tol,
        max_iter,
        slopes_only=not _starts_with_ones(model),
        clusters=clusters_of(model, groups),
        correlation=correlation,
        covariance=covariance,
    )
    return Fit._build(model.labels, **estimator.fit(model, engine=engine, memory=memory))


def clusters_of(model: Model, groups: Any) -> Clusters | None:
    return None if groups is None else Clusters.of(model.groups(groups)[0])


def _starts_with_ones(model: Model) -> bool:
    if model.has_intercept:
        return True
    with device_of(model.observed.matrix):
        first = model.observed.matrix[..., 0]
        xp, first = array_namespace(first), to_float(first, float_width(first))
        return bool(xp.all((first == 1) | xp.isnan(first)))


def _with_ones(design: Array) -> Array:
    with device_of(design):
        xp, design = array_namespace(design), to_float(design, float_width(design))
        return xp.concat([xp.ones_like(design[..., :1]), design], axis=-1)


@dataclass(frozen=True, kw_only=True)
class RankEstimator(SmoothedEstimator):
    """A column given to `fit` holds the events."""

    slopes_only: bool = False  # if not, the design's first column is constant
    clusters: Clusters | None = None
    correlation: float | str = 0.0
    covariance: str = "sandwich"
    usual_error = 1.2

    @property
    def method(self) -> str:
        return f"Wilcoxon rank regression, {self.manner}{self.clustering}"

    @property
    def clustering(self) -> str:
        if self.clusters is None:
            return ""
        lost = int((~self.clusters.known).sum())
        groups = len(self.clusters.edges()) - 1 - bool(lost)
        weights = f", correlation {self.correlation}" * (self.correlation != 0)
        return f", {groups:,} groups{f' ({lost:,} rows have none)' * bool(lost)}{weights}"

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        more = length * (16 + 14 * terms) + 20 * terms**2
        return super().row_bytes(length, terms, own_design=own_design) + 8 * more

    def fit(self, model: Model, *columns: Array, **options: Any) -> dict[str, Any]:
        if len(model.terms) + self.slopes_only < 2:
            raise ValueError("ranks estimate slopes, so the model needs a term besides a constant")
        full = model
        if self.slopes_only:
            full = replace(model, observed=Design(_with_ones(model.observed.matrix)))
        values = super().fit(full, *columns, **options)
        if self.slopes_only:
            values |= {name: values[name][..., 1:] for name in ("coef", "se")}
            values["cov"] = values["cov"][..., 1:, 1:]
        # Resampled rows would lose their clusters.
        return values | {"_model": model} | ({"_estimator": None} if self.clusters else {})

    def refit(self, engine: Engine, y: Array, design: Array, *columns: Array) -> Array:
        if self.slopes_only:
            return super().refit(engine, y, _with_ones(design), *columns)[:, 1:]
        return super().refit(engine, y, design, *columns)

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, basis = array_namespace(y), to_float(basis, widest_float(y))
        slopes = basis.shape[-1] - 1
        if self.clusters is not None:
            y = xp.where(constant(self.clusters.known, y, xp.bool), y, xp.nan)
        present = xp.isfinite(y)
        events = present & (columns[0] == 1) if columns else present
        start = robust_start(engine, y, basis, events if columns else None)
        used, event = (xp.astype(mask, basis.dtype) for mask in (present, events))
        loss = self._loss(basis, used, event, engine.run)
        units = loss.units()
        start = start.failing(units <= slopes + 1, Status.TOO_FEW)
        if columns:
            invalid = xp.any(present & ~events & (columns[0] != 0), axis=-1)
            start = start.failing(invalid, Status.INVALID)

        if self.correlation == "auto":
            plain = replace(self, exact=False).search(loss, start, slopes)
            residual = start.residual - loss.fitted(plain.coef / start.unit[:, None])
            loss = replace(loss, correlation=loss.rank_correlation(residual))
        elif self.correlation:
            loss = replace(loss, correlation=xp.full_like(units, self.correlation))
        found = self.search(loss, start, slopes)

        final, smoothed, kept = self.residuals(engine, basis[..., 1:], start, found)
        fit = self._results(loss, basis, found.coef, final, smoothed, found.root)
        status = found.status
        no_noise = (status == int(Status.OK)) & ~xp.isfinite(fit["cov"][:, 0, 0])
        status = xp.where(no_noise, int(Status.EXACT_FIT), status)
        spare = xp.minimum(units, count_of(events, units)) - (slopes + 1)
        if loss.correlation is not None:
            kept["_correlation"] = loss.correlation
        return kept | {
            "coef": start.coef + fit["coef"],
            "cov": xp.where((status == int(Status.OK))[:, None, None], fit["cov"], xp.nan),
            "scale": fit["scale"],
            "df": degrees_of_freedom(spare, 1.0, 0.0),
            "count": xp.astype(count_of(present, units), xp.int64),
            "iterations": found.iterations,
            "status": status,
        }

    def smooth(self, problem: Problem) -> Arrays:
        fit, x = problem.fit, problem.basis[..., 1:]
        used = fit["_final"].isfinite().to(x.dtype)
        event = used * (fit.get("_column0", 1) == 1)
        loss = self._loss(problem.basis, used, event, lambda run, rows: run(rows))
        loss = replace(loss, correlation=fit.get("_correlation"))
        step, smoothed, root = self.around(problem, x, loss.sums, used)
        final = problem.residual - apply_matrix(x, step)
        return self._results(loss, problem.basis, step, final, smoothed, root)

    def _loss(self, basis: Array, used: Array, event: Array, run: Any) -> PairLoss:
        build = partial(PairLoss.of, clusters=self.clusters, covariance=self.covariance, run=run)
        return build(basis[..., 1:], used, event)

    def _results(
        self, loss: PairLoss, basis: Array, step: Array, final: Array, smoothed: Array, root: Array
    ) -> Arrays:
        """The step with its intercept, the scale, and their covariance."""
        xp = array_namespace(step)
        centre, scale = centre_and_spread(final, loss.event > 0)
        level = xp.max(xp.abs(basis[..., 0]), axis=-1) * xp.ones_like(scale)
        cov = root @ transpose(root)
        variance, with_slopes = self._intercept_errors(loss, basis[..., 1:], smoothed, root)
        with_slopes = with_slopes / level[:, None]
        top = xp.concat([(variance / level**2)[:, None], with_slopes], axis=1)
        cov = xp.concat([top[:, None, :], xp.concat([with_slopes[..., None], cov], axis=2)], axis=1)
        coef = xp.concat([(centre / level)[:, None], step], axis=1)
        return {"coef": coef, "scale": scale, "cov": cov}

    def _intercept_errors(
        self, loss: PairLoss, x: Array, residual: Array, root: Array
    ) -> tuple[Array, Array]:
        """The variance of the median residual, and its covariance with the slopes."""
        xp, used, cov = array_namespace(residual), loss.used, root @ transpose(root)
        count = xp.sum(used, axis=-1)
        centre, spread = centre_and_spread(residual, used > 0)
        width = (spread * count ** (-1 / 3))[:, None]
        z = xp.where(used > 0, residual - centre[:, None], 0.0) / width
        weights = used * normal_density(z) / width
        density = xp.sum(weights, axis=-1)
        # An error in the slopes moves the median by its value at the x of the central residuals.
        lever = apply_matrix(transpose(x), weights) / density[:, None]
        variance, shared = count / 4, xp.zeros_like(lever)
        if self.covariance == "sandwich":
            sides = used * xp.tanh(4 * z) / 2
            known = xp.where(xp.isfinite(root), root, 0.0)
            influence = loss.influence(xp.where(xp.isfinite(residual), residual, 0.0), known)
            if self.clusters is not None:
                variance = variance - xp.sum(sides**2, axis=-1)
                sides, influence = self.clusters.sums(sides), self.clusters.sums(influence)
                variance = variance + xp.sum(sides**2, axis=-1)
            shared = apply_matrix(influence, sides) / density[:, None]
        with_slopes = shared - apply_matrix(cov, lever)
        return variance / density**2 - xp.sum(lever * (with_slopes + shared), axis=-1), with_slopes
