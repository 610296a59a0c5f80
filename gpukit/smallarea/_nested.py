"""The nested error model: a linear model with a random effect for each area."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, diagonal
from cpu_fallback.status import Status
from gpukit._areas import Areas
from gpukit._arrays import float_width
from gpukit._checks import one_of
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width, only, t_interval
from gpukit._fit import Fit
from gpukit._model import linear_model
from gpukit._result import output
from gpukit._series import map_series
from gpukit._special import t_pvalue
from gpukit._text import Text
from gpukit.regression._basis import to_design_units
from gpukit.smallarea._components import METHODS, coefficient_df, fit_components, has_errors
from gpukit.smallarea._sums import reduce, sample_bytes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NestedErrorFit(Fit):
    """A `Fit` with two variances. `predict` gives Xβ, without the area effects.

    Attributes
    ----------
    area_variance, error_variance : (...)
        `scale` is the square root of their sum.
    area_effect, area_count : (..., areas)
        The predicted effect and the rows used, for each label of `areas`.
    df : (..., p)
        Satterthwaite's degrees of freedom, for each coefficient.
    log_likelihood : (...)
        Restricted for REML.
    status : (...)
        BOUNDARY if the area variance is 0, which is a full answer with errors. EXACT_FIT if the
        error variance is 0. TOO_FEW also if nothing is left within or between areas to tell the
        two variances apart.
    """

    scale: Array = output("standard deviation about the regression", units="{y}")
    df: Array = output("degrees of freedom for Student's t", "term")
    area_variance: Array = output("variance of the area effects")
    error_variance: Array = output("variance of the errors within areas")
    area_effect: Array = output("predicted area effect", "area", units="{y}")
    area_count: Array = output("observations used in the area", "area")
    log_likelihood: Array = output("log likelihood")
    _areas: Areas
    _method: str
    _groups_name: Hashable | None

    @property
    def areas(self) -> np.ndarray:
        """The sorted labels of the sampled areas."""
        return self._areas.labels

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals (..., p, 2), from Student's t with each coefficient's `df`."""
        return t_interval(self._labels, self.coef, self.se, self.df, level, "term")

    def summary(self) -> str:
        """A table of the coefficients and the variances; for a batch, of their spread."""
        area, error, counts = self._on_host("area_variance", "error_variance", "area_count")
        if area.ndim:
            return super().summary()
        variances = f"area variance {area:.6g}, error variance {error:.6g}"
        return Text(f"{super().summary()}\n\n{np.count_nonzero(counts):,} areas: {variances}")

    def _pvalues(self) -> np.ndarray:
        coef, se, df = self._on_host("coef", "se", "df")
        return t_pvalue(coef / se, df)


def fit_nested_error(
    y: Any,
    X: Any = None,
    *,
    groups: Any,
    method: str = "reml",
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> NestedErrorFit:
    """Fit y = Xβ + v + e to each series, with an effect v per area and an error e per row.

    The rows are read once, into sums for each area, so time and memory are linear in them.
    `estimate_areas` turns the fit into area means and totals.

    Parameters
    ----------
    y : array (..., n), or a formula with `data`
        NaN, infinite and masked values, in `y` or in a row of `X`, are left out per series.
    X : array (n,), (n, p) or (..., n, p)
    groups : (n,), or the name of a column of `data`
        Each row's area, by any label and in any order. Rows without one are left out.
    method : "reml", "ml" or "constants"
        Restricted or plain maximum likelihood, or fitting of constants.
    intercept, axis, dim, engine, memory
        As for `gpukit.regression.fit_m`.

    Examples
    --------
    Simulated areas with variance 4, and errors with variance 1:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> area, x = np.repeat(np.arange(500), 4), rng.normal(size=2000)
    >>> y = 3 * x + rng.normal(scale=2, size=500)[area] + rng.normal(size=2000)
    >>> fit = fit_nested_error(y, x, groups=area)
    >>> round(float(fit.area_variance)), round(float(fit.error_variance))
    (4, 1)
    """
    one_of("method", method, METHODS)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    areas = Areas(*model.groups(groups))
    y, design = model.series.values, model.observed.matrix
    values, name = map_series(
        partial(_fit_block, method, areas, float_width(y), y.ndim == 1),
        y,
        [(design, 2)],
        row_bytes=sample_bytes(*design.shape[-2:]),
        engine=engine,
        memory=memory,
    )
    return NestedErrorFit._build(
        model.labels.with_axes(area=areas.labels),
        **values,
        engine=name,
        method=f"Nested error model, {METHODS[method]}",
        _model=model,
        _areas=areas,
        _method=method,
        _groups_name=groups if isinstance(groups, str) else getattr(groups, "name", None),
    )


def _fit_block(
    method: str, areas: Areas, width: str, alone: bool, engine: Engine, y: Array, design: Array
) -> Arrays:
    xp = array_namespace(y)
    sums, transform, _, start, unit, sample_status = reduce(y, design, areas, alone=alone)
    fit = fit_components(sums, method)
    status, flat = fit.status(sample_status), sample_status == int(Status.EXACT_FIT)
    known = (status != int(Status.TOO_FEW)) & (status != int(Status.SINGULAR))

    def estimate(values: Array) -> Array:
        """In the units of y. It is 0 if least squares fits exactly."""
        return only(known, only(~flat, values, 0.0))

    coef, cov = to_design_units(
        transform, start + estimate(fit.coef * unit[:, None]), fit.cov * unit[:, None, None] ** 2
    )
    cov = only(has_errors(status), cov)
    area = estimate(fit.variance.area * unit**2)
    error = estimate(xp.where(fit.search.unbounded, 0.0, fit.variance.error) * unit**2)
    shrinkage = fit.search.ratio[:, None] * sums.weights(fit.search.ratio)
    deviance = fit.deviance + 2 * sums.rows * xp.log(unit)
    if method == "reml":
        stretch = xp.sum(xp.log(diagonal(transform)), axis=-1)
        deviance = deviance - 2 * (sums.terms * xp.log(unit) + stretch)
    values = {
        "coef": coef,
        "se": xp.sqrt(diagonal(cov)),
        "cov": cov,
        "scale": xp.sqrt(area + error),
        "df": only(has_errors(status), coefficient_df(sums, fit, transform)),
        "count": xp.astype(sums.rows, xp.int64),
        "iterations": only(known & ~flat, fit.search.steps, 0),
        "status": status,
        "area_variance": area,
        "error_variance": error,
        "area_effect": estimate(shrinkage * sums.residuals(fit.coef) * unit[:, None]),
        "area_count": xp.astype(sums.count, xp.int64),
        "log_likelihood": only(has_errors(status), -deviance / 2),
    }
    return in_width(values, width)
