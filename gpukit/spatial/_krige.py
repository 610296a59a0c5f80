"""Simple, ordinary and universal kriging, and its cross-validation."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import as_array, to_host, widest_float
from gpukit._checks import flag, whole_number
from gpukit._engines import memory_budget
from gpukit._engines.base import Arrays, Engine
from gpukit._result import output, tally
from gpukit._series import Series
from gpukit._text import Text, table
from gpukit.spatial._coordinates import Frame, as_coordinates, column_names, in_order
from gpukit.spatial._fields import (
    alike_fields,
    as_fields,
    map_fields,
    rejoin,
    standardised,
    take,
    trend_terms,
)
from gpukit.spatial._models import BoundedModel, ThinPlate, VariogramModel
from gpukit.spatial._prediction import Kriging
from gpukit.spatial._system import Places, System

MAX_GLOBAL_SITES = 8000
MAX_NEIGHBOURS = 512
_GLOBAL_BYTES_PER_PAIR = 32


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CrossValidation(Kriging):
    """Each observation as predicted from the others. With the right model, `zscore` is standard."""

    residual: Array = output("observed less predicted", "point", units="{y}")
    zscore: Array = output("residual over its standard error", "point")

    def summary(self) -> Text:
        """Bias, error and calibration, over all fields."""
        residual, zscore, status = self._on_host("residual", "zscore", "status")
        residual, zscore = residual[np.isfinite(residual)], zscore[np.isfinite(zscore)]
        rows = [
            (name, float(np.mean(values) ** power))
            for name, values, power in (
                ("mean residual", residual, 1),
                ("root mean squared residual", residual**2, 0.5),
                ("root mean squared z (ideally 1)", zscore**2, 0.5),
                ("share inside 95% intervals", np.abs(zscore) <= 1.959964, 1),
            )
            if values.size
        ]
        return Text(
            f"Leave-one-out kriging ({self.engine}): {tally(status)}{table(['', ''], rows)}"
        )

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """Observed against predicted, and the z-scores. `index` picks one field of a batch."""
        from gpukit._plots.spatial import plot_validation

        return plot_validation(self, index)


def krige(
    values: Any,
    coords: Any,
    points: Any,
    *,
    model: VariogramModel,
    neighbours: int | None = None,
    mean: Any = None,
    trend: int | None = None,
    covariates: Any = None,
    point_covariates: Any = None,
    smooth: bool = False,
    lonlat: bool | None = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Kriging:
    """Predict `values` (..., n), measured at `coords` (n, d), at `points` (m, d).

    This is ordinary kriging. A known `mean` makes it simple. A `trend` (the degree of a polynomial
    in the coordinates, up to 2), or `covariates` (n, q) with `point_covariates` (m, q), makes it
    universal. Each point uses its nearest `neighbours`, or else all sites, up to 8,000.

    The nugget is part of the field, so a site is predicted exactly. With `smooth` it is error of
    measurement, and the field without it is predicted. With `lonlat`, which a fitted model
    remembers, coordinates are longitude and latitude in degrees, and the model's lengths are km.

    The status is SINGULAR where the sites do not determine the trend, as off a line of sites, or
    where a very smooth model needs a nugget; TOO_FEW for a field with no values or no model; and
    INVALID at a point with a missing coordinate or covariate.
    """
    lonlat = _lonlat(model, lonlat)
    series, sites = as_fields(values, coords, axis=axis, dim=dim, lonlat=lonlat)
    points = in_order(points, column_names(coords))
    point_covariates = in_order(point_covariates, column_names(covariates))
    targets = as_coordinates(points, "points", lonlat=lonlat, columns=sites.shape[1])
    if (covariates is None) != (point_covariates is None):
        raise ValueError("give both covariates and point_covariates, or neither")
    frame = Frame.around(sites, lonlat=lonlat)
    degree = _degree(model, frame, mean, trend, covariates)
    terms = trend_terms(frame, sites, degree, covariates)
    point_terms = trend_terms(frame, targets, degree, point_covariates, "point_covariates")
    if point_terms.shape[1] != terms.shape[1]:
        raise ValueError(
            "covariates and point_covariates must have the same columns; got the shapes "
            f"{np.shape(covariates)} and {np.shape(point_covariates)}"
        )
    solver = _Solver(
        sites=Places(frame.embed(sites), standardised(terms, terms)),
        points=Places(frame.embed(targets), standardised(point_terms, terms)),
        model=model,
        neighbours=_neighbours(neighbours, terms, memory),
        unit=frame.scale,
        smooth=flag("smooth", smooth),
    )
    arrays = solver.solve(series, mean, engine=engine, memory=memory)
    return Kriging._build(series.labels, _points=targets, _lonlat=lonlat, **arrays)


def leave_one_out(
    values: Any,
    coords: Any,
    *,
    model: VariogramModel,
    neighbours: int | None = None,
    mean: Any = None,
    trend: int | None = None,
    covariates: Any = None,
    lonlat: bool | None = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> CrossValidation:
    """Predict each observation from the others, as `krige` would, at the cost of one kriging.

    The model is not refitted. A missing observation gets the status INVALID.
    """
    lonlat = _lonlat(model, lonlat)
    series, sites = as_fields(values, coords, axis=axis, dim=dim, lonlat=lonlat)
    frame = Frame.around(sites, lonlat=lonlat)
    terms = trend_terms(frame, sites, _degree(model, frame, mean, trend, covariates), covariates)
    solver = _Solver(
        sites=Places(frame.embed(sites), standardised(terms, terms)),
        model=model,
        neighbours=_neighbours(neighbours, terms, memory),
        unit=frame.scale,
    )
    arrays = solver.solve(series, mean, engine=engine, memory=memory)
    labels = series.labels if series.index is None else series.labels.with_axes(point=series.index)
    return CrossValidation._build(labels, _points=sites, _lonlat=lonlat, **arrays)


def _lonlat(model: VariogramModel, lonlat: bool | None) -> bool:
    if not isinstance(model, VariogramModel):
        raise TypeError(
            "model must come from fit_variogram(), or be such as Spherical(partial_sill, range, "
            f"nugget); got {model!r}"
        )
    if lonlat is None:
        return bool(model.lonlat)
    if model.lonlat not in (None, flag("lonlat", lonlat)):
        raise ValueError(f"the model was fitted with lonlat={model.lonlat}; got lonlat={lonlat}")
    return bool(lonlat)


def _degree(model: VariogramModel, frame: Frame, mean: Any, trend: Any, covariates: Any) -> int:
    """The trend's degree, once it is known to suit the model."""
    name, least = type(model).__name__, int(isinstance(model, ThinPlate))
    if np.any(model.ratio < 1) and len(frame.centre) != 2:
        raise ValueError("anisotropy needs two plane coordinates; project the sites first")
    if least and frame.lonlat:
        raise ValueError("ThinPlate needs plane coordinates; project the sites first")
    if mean is not None and (trend or covariates is not None):
        raise ValueError("give a known mean, or a trend or covariates to estimate, not both")
    if mean is not None and not isinstance(model, BoundedModel):
        raise ValueError(f"a known mean needs a model with a sill; {name} has none")
    return least if trend is None else whole_number(f"trend with {name}", trend, minimum=least)


def _neighbours(neighbours: Any, terms: np.ndarray, memory: Any) -> int | None:
    count = int(np.sum(~np.isnan(terms[:, 0])))
    if neighbours is not None and whole_number("neighbours", neighbours, minimum=1) < count:
        if neighbours < terms.shape[1]:
            raise ValueError(
                f"a trend of {terms.shape[1]} terms needs as many neighbours; got {neighbours}"
            )
        return whole_number("neighbours", neighbours, maximum=MAX_NEIGHBOURS)
    needed, budget = _GLOBAL_BYTES_PER_PAIR * count**2, memory_budget(memory)
    if count > MAX_GLOBAL_SITES or needed > (budget or needed):
        limit = f"{MAX_GLOBAL_SITES:,} sites" if count > MAX_GLOBAL_SITES else "the memory allowed"
        raise ValueError(
            f"kriging from all {count:,} sites needs {needed / 1e6:,.0f} MB, and is limited to "
            f"{limit}; set neighbours, such as 32"
        )
    return None


@dataclass(frozen=True, kw_only=True)
class _Solver:
    """Kriges a batch, one group of like fields at a time. Without `points` it cross-validates."""

    sites: Places
    points: Places | None = None
    model: VariogramModel
    neighbours: int | None
    unit: float
    smooth: bool = False

    def solve(self, series: Series, mean: Any, **resources: Any) -> dict[str, Any]:
        columns = {"the model": self.model._rows()}
        if mean is not None:
            columns["mean"] = to_host(as_array(mean, "mean"))[..., None]
            if not np.isfinite(columns["mean"]).all():
                raise ValueError(f"mean must be finite; got {mean!r}")
        batch = tuple(series.values.shape[:-1])
        for name, column in columns.items():
            sizes = zip(column.shape[-2::-1], batch[::-1], strict=False)
            if column.ndim > len(batch) + 1 or any(own not in (1, size) for own, size in sizes):
                raise ValueError(
                    f"{name} is for a batch of shape {column.shape[:-1]}, but values has {batch}"
                )
        companions = [(c.astype(widest_float(series.values)), 1) for c in columns.values()]
        arrays, engine = map_fields(self, series.values, companions, **resources)
        return arrays | {"engine": engine}

    def __call__(self, engine: Engine, values: Array, parameters: Array, *mean: Array) -> Arrays:
        xp = array_namespace(values)
        rows = np.broadcast_to(to_host(parameters), (values.shape[0], parameters.shape[-1]))
        present, groups = alike_fields(values, rows)
        centred = values - mean[0] if mean else values
        parts = [
            self._group(engine, take(engine, centred, g), present[g[0]], rows[g[0]], bool(mean))
            for g in groups
        ]
        found = rejoin(engine, parts or [self._blank(values, Status.TOO_FEW)], groups)
        if self.points is None:
            found["residual"] = centred - found["mean"]
            found["zscore"] = found["residual"] / xp.sqrt(found["variance"])
        return found | ({"mean": found["mean"] + mean[0]} if mean else {})

    def _group(
        self, engine: Engine, values: Array, present: np.ndarray, row: np.ndarray, simple: bool
    ) -> Arrays:
        used = present & ~np.isnan(self.sites.terms[:, 0])
        model = self.model._with(row)
        if model is None or used.sum() <= (self.points is None):
            return self._blank(values, Status.TOO_FEW)

        def only(places: Places, chosen: np.ndarray) -> Places:
            return Places(places.coords[chosen], places.terms[chosen, : 0 if simple else None])

        known = take(engine, values, np.flatnonzero(used), axis=1)
        system = System(engine, known, only(self.sites, used), model, self.unit)
        if self.points is None:
            wanted, found = used, system.leave_one_out(self.neighbours)
        else:
            wanted = ~np.isnan(self.points.terms[:, 0])
            found = system.predict(only(self.points, wanted), self.neighbours, smooth=self.smooth)
        if wanted.all():
            return found
        xp, blank = array_namespace(values), self._blank(values, Status.INVALID, 1)
        place = np.where(wanted, np.cumsum(wanted), 0)
        return {k: take(engine, xp.concat([blank[k], found[k]], axis=1), place, 1) for k in found}

    def _blank(self, values: Array, status: Status, count: int | None = None) -> Arrays:
        xp, places = array_namespace(values), self.sites if self.points is None else self.points
        like = xp.broadcast_to(values[:, :1], (values.shape[0], count or len(places)))
        nothing = {name: xp.full_like(like, xp.nan) for name in ("mean", "variance")}
        return nothing | {"status": xp.full_like(like, int(status), dtype=xp.uint8)}
