"""Means and totals for each area, from a fit and what is known of the population."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._area_result import AreaResult
from gpukit._areas import Areas, pick
from gpukit._arrays import float_width, move, to_float, widest_float
from gpukit._checks import one_of
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width, only, t_interval
from gpukit._result import output
from gpukit._series import map_series
from gpukit.smallarea._components import METHODS, fit_components, has_errors
from gpukit.smallarea._nested import NestedErrorFit
from gpukit.smallarea._population import read_population
from gpukit.smallarea._predictors import PREDICTORS, Predictor
from gpukit.smallarea._simulate import Plan
from gpukit.smallarea._sums import dot, reduce, sample_bytes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AreaEstimates(AreaResult):
    """Each array is (..., areas), in the order of the table of areas.

    Attributes
    ----------
    mean, se, mse
        The mean per unit, its root mean squared error, and the square of that.
    total, total_se
        The same times the area's size; NaN without `sizes`.
    weight
        γ, the weight of the area's own sample: 0 for an unsampled area.
    df, count
        Degrees of freedom for intervals, and the rows sampled.
    status
        That of the fit, or TOO_FEW for an area with a missing mean or size.
    areas, method, engine
        The labels, and the names of the predictor and the engine.
    """

    mean: Array = output("mean of the area", "area", units="{y}")
    se: Array = output("root mean squared error of the mean", "area", units="{y}")
    mse: Array = output("mean squared error of the mean", "area")
    total: Array = output("total of the area", "area", units="{y}")
    total_se: Array = output("root mean squared error of the total", "area", units="{y}")
    weight: Array = output("weight of the area's own sample", "area")

    _shown = ("mean", "se")

    def conf_int(self, level: float = 0.95, *, total: bool = False) -> Array:
        """Prediction intervals (..., areas, 2) for the means, or for the totals."""
        value, se = (self.total, self.total_se) if total else (self.mean, self.se)
        return t_interval(self._labels, value, se, self.df, level, "area")


def estimate_areas(
    fit: NestedErrorFit,
    population: Any,
    *,
    areas: Any = None,
    sizes: Any = None,
    predictor: str = "eblup",
    mse: str | None = None,
    replicates: int = 200,
    seed: int = 0,
    engine: str | None = None,
    memory: int | str | None = None,
) -> AreaEstimates:
    """Estimate each area's mean and total, as X̄β + γ (ȳ − x̄β).

    Parameters
    ----------
    fit : from `fit_nested_error`
    population : a table, or an array (areas,), (areas, p) or (..., areas, p)
        X̄: a row for each area, with the mean of each term over all of its units. It must list
        every sampled area, in any order. Other areas get the synthetic estimate X̄β.
    areas : (areas,), or the name of a column
        The rows' labels. By default, the column named as `groups` was, or a named index.
    sizes : (areas,), the name of a column, or a mapping from labels
        How many units each area has. They give totals and the finite-population term.
    predictor : "eblup", "survey-regression", "synthetic" or "obp"
        γ is the best under the model, 1, or 0. Observed best prediction picks β and γ to minimise
        the error over simple random samples, which does not rely on the model's mean.
    mse : "analytic" or "bootstrap"
        By default analytic, except for "obp", which has only the parametric bootstrap.
    replicates, seed
        Of the bootstrap.
    engine, memory
        As for the fit.

    Examples
    --------
    Area "d" has no sample, so its estimate is the least certain:

    >>> from gpukit.smallarea import fit_nested_error
    >>> y, x = [9, 12, 15, 11, 15, 16, 6, 8, 12], [1, 2, 3, 1, 2, 3, 1, 2, 3]
    >>> fit = fit_nested_error(y, x, groups=list("aaabbbccc"))
    >>> found = estimate_areas(fit, [2, 2, 2, 2], areas=list("abcd"))
    >>> found.mean.round(1).tolist(), found.se.round(1).tolist()
    ([12.0, 13.9, 8.7, 11.6], [0.4, 0.4, 0.4, 3.1])
    """
    if not isinstance(fit, NestedErrorFit):
        raise TypeError(f"fit must come from fit_nested_error; got {type(fit).__name__}")
    one_of("predictor", predictor, PREDICTORS)
    default = "bootstrap" if predictor == "obp" else "analytic"
    mse = one_of("mse", default if mse is None else mse, ("analytic", "bootstrap"))
    if predictor == "obp" and mse == "analytic":
        raise ValueError("observed best prediction has no analytic error; use the bootstrap")
    model = fit._model
    table = read_population(model, fit._areas, fit._groups_name, population, areas, sizes)
    y, design = model.series.values, model.observed.matrix
    each = _area_bytes(*table.means.shape[-2:])
    plan = Plan.checked(replicates, seed, each, memory)
    job = _Job(predictor, fit._method, plan if mse == "bootstrap" else None, y.ndim == 1)
    values, name = map_series(
        partial(_estimate_block, job, table.areas, table.order, table.sizes, float_width(y)),
        y,
        [(design, 2), (table.means, 2)],
        row_bytes=sample_bytes(*design.shape[-2:]) + each + plan.row_bytes * bool(job.plan),
        engine=engine,
        memory=memory,
    )
    return AreaEstimates._build(
        model.labels.with_axes(area=table.areas.labels[table.order]),
        **values,
        engine=name,
        method=f"{PREDICTORS[predictor]} by {METHODS[fit._method]}, {mse} errors",
    )


@dataclass(frozen=True)
class _Job:
    predictor: str
    method: str
    plan: Plan | None  # None for analytic errors
    alone: bool


def _area_bytes(areas: int, terms: int) -> int:
    """What one replicate of one series allocates."""
    return 8 * (areas * (24 + 6 * terms) + 12 * (terms + 1) ** 2)


def _estimate_block(
    job: _Job,
    areas: Areas,
    order: np.ndarray,
    sizes: Array,
    width: str,
    engine: Engine,
    y: Array,
    design: Array,
    means: Array,
) -> Arrays:
    xp, wide = array_namespace(y), widest_float(y)
    sums, transform, _, start, unit, sample_status = reduce(y, design, areas, alone=job.alone)
    fit = fit_components(sums, job.method)
    sizes, means = move(sizes.astype(wide), y), to_float(means, wide)
    known = xp.all(xp.isfinite(means), axis=-1) & ~xp.isnan(sizes)
    means = only(known, means, 0.0) @ transform
    inverse_size = xp.where(xp.isnan(sizes), 0.0, 1 / sizes)
    predictor = Predictor(job.predictor, job.method, means, known, inverse_size)

    mean, weight = predictor.predict(sums, fit)
    mse, df = predictor.errors(sums, fit, weight, job.plan.runs(mean) if job.plan else [])

    status = xp.broadcast_to(fit.status(sample_status)[:, None], mean.shape)
    status = xp.where(known, status, int(Status.TOO_FEW))
    exact = status == int(Status.EXACT_FIT)
    answered = has_errors(status) | exact
    mean = only(sample_status != int(Status.EXACT_FIT), mean * unit[:, None], 0.0)
    mean = only(answered, mean + dot(means, start))
    mse = only(has_errors(status), mse * unit[:, None] ** 2)
    sizes = only(xp.isfinite(sizes), sizes)
    values = {
        "mean": mean,
        "se": xp.sqrt(mse),
        "mse": mse,
        "total": mean * sizes,
        "total_se": xp.sqrt(mse) * sizes,
        "weight": only(has_errors(status), weight),
        "df": only(has_errors(status), df),
        "count": xp.astype(sums.count, xp.int64),
        "status": status,
    }
    return in_width({name: pick(value, order) for name, value in values.items()}, width)
