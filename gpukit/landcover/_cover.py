"""Percent cover by weighted and by two-stage regression."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.irls import gram, min_pivot, weighted_step
from cpu_fallback.status import Status
from gpukit._arrays import device_of
from gpukit._checks import between, one_of
from gpukit._engines.base import Arrays, Engine
from gpukit._model import Model, linear_model
from gpukit._result import bare
from gpukit._text import Text
from gpukit.landcover._sites import (
    SiteFit,
    beside,
    joined,
    logistic,
    logit_stage,
    outside_percent,
    predictors,
    prepared,
    stage_terms,
)
from gpukit.regression._linear import LinearEstimator

# A site predicted at 0 or 100 would weigh infinitely, so weights stop growing this near the ends.
_MARGIN = 5.0
_ALONE = 1e-4  # a site whose leverage is this near 1 has no residual to tell its variance


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CoverFit(SiteFit):
    """A `Fit` of percent cover, whose predictions lie within 0 to 100.

    Attributes
    ----------
    coef, se : (..., p), or (..., 2p + 1) for two stages
        For two stages: the logit of heavy cover, the regression of the other sites, and the mean
        of the heavy ones, as named in `terms`.
    scale : (...)
        The standard deviation about the regression, at a cover of 50.
    rmse, r_squared : (...)
        Of the predictions at the sites, without weights.
    heavy : float or None
        The least heavy cover, if there are two stages.
    """

    heavy: float | None

    @property
    def terms(self) -> tuple[str, ...]:
        return _terms(self._model, self.heavy)

    @property
    def rmse(self) -> Array:
        return self._labels.wrap("rmse", self._mean_squares()[0] ** 0.5, units="percent")

    @property
    def r_squared(self) -> Array:
        residual, total = self._mean_squares()
        with device_of(total), np.errstate(all="ignore"):
            return self._labels.wrap("r_squared", 1 - residual / total)

    def predict(self, X: Any = None) -> Array:
        """Percent cover (..., n) at `X`, given as it was to the fit; by default, at the sites."""
        return self._predict(X, "cover", units="percent")

    def predict_image(
        self,
        image: Any,
        *,
        index: int | tuple[int, ...] | None = None,
        engine: str | None = None,
        memory: int | str | None = None,
    ) -> Array:
        """Percent cover (..., y, x) for an image (..., band, y, x).

        Named bands are matched to the fit's columns. `index` picks one fit of a batch.
        """
        values, labels = self._predict_image(image, index, engine, memory)
        return labels.wrap("cover", values, ("leading", "grid"), units="percent")

    def summary(self) -> str:
        """A table of the coefficients; for a batch, of their spread over the series."""
        title, note, *rest = super().summary().split("\n")
        if not self.status.ndim:
            rmse, r_squared = self._on_host("rmse", "r_squared")
            note += f", RMSE {rmse:.4g}, R² {r_squared:.4g}"
        return Text("\n".join([title, note, *rest]))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: measured cover and residuals against predicted cover.

        Without an index, a batch is drawn as a map or histogram of each coefficient.
        """
        if index is None and self.status.ndim:
            return super().plot()
        from gpukit._plots.sites import cover_figure

        return cover_figure(self, self._position(index))

    def _mean_squares(self) -> tuple[Array, Array]:
        """Of the residuals, and of the cover about its mean."""
        predicted, y = bare(self.predict()), self._model.series.values
        with device_of(y), np.errstate(all="ignore"):
            xp = array_namespace(predicted)
            used = xp.isfinite(y - predicted)
            return _mean((y - predicted) ** 2, used), _mean_and_variance(y, used)[1]


def fit_cover(
    y: Any,
    X: Any = None,
    *,
    method: str = "weighted",
    heavy: float = 90.0,
    penalty: float = 0.01,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> CoverFit:
    """Fit percent cover, which varies least near 0 and 100, to bands or other predictors.

    Least squares gives a first prediction p, held within 5 to 95, and the fit is repeated with
    weights 1 / (p (100 − p)). Standard errors are the HC3 sandwich, so they do not rely on those
    weights being right.

    Parameters
    ----------
    y : array (..., n) from 0 to 100, or a formula with `data`
    X, data, intercept, axis, dim, engine, memory
        As for `gpukit.regression.fit_m`.
    method : "weighted" or "two-stage"
        Bands saturate under heavy cover. "two-stage" fits the chance P of heavy cover by logistic
        regression, and the weighted regression to the other sites. It predicts P × the heavy
        sites' mean + (1 − P) × the regression, held within 0 to `heavy`.
    heavy, penalty : float
        For two stages: the least cover that is heavy, and the ridge of the logistic regression.

    Examples
    --------
    >>> index = np.linspace(0, 1, 30)
    >>> cover = np.clip(100 * index + np.random.default_rng(0).normal(0, 3, 30), 0, 100)
    >>> fit_cover(cover, index).predict([-1, 0.5, 2]).round().tolist()
    [0.0, 50.0, 100.0]
    """
    staged = one_of("method", method, ("weighted", "two-stage")) == "two-stage"
    heavy = 100.0 if heavy == 100 else between("heavy", heavy, 0, 100)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    with device_of(model.series.values), np.errstate(invalid="ignore", divide="ignore"):
        model = prepared(model)
        outside = outside_percent(model.series.values)
        if staged:
            values = _two_stages(model, outside, heavy, penalty, engine=engine, memory=memory)
        else:
            values = _WeightedCover().fit(model, engine=engine, memory=memory)
    terms = list(_terms(model, heavy if staged else None))
    return CoverFit._build(
        model.labels.with_axes(term=terms, other_term=terms),
        **values,
        heavy=heavy if staged else None,
        _response=partial(_two_stage_cover, heavy) if staged else _weighted_cover,
    )


@dataclass(frozen=True, kw_only=True)
class _WeightedCover(LinearEstimator):
    additive_errors: ClassVar[bool] = False

    @property
    def method(self) -> str:
        return "Percent cover, weighted least squares"

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, terms = array_namespace(y), basis.shape[-1]
        present, invalid = ~xp.isnan(y), xp.any((y < 0) | (y > 100), axis=-1)
        y, used = xp.where(present, y, 0.0), xp.astype(present, y.dtype)
        count = xp.sum(xp.astype(present, xp.int64), axis=-1)
        spare = xp.astype(count - terms, y.dtype)

        first = xp.clip(
            apply_matrix(basis, weighted_step(basis, used, y)[0]), _MARGIN, 100 - _MARGIN
        )
        weights = used * 50**2 / (first * (100 - first))
        coef, _, singular = weighted_step(basis, weights, y)
        residual = y - apply_matrix(basis, coef)
        variance = xp.sum(weights * residual**2, axis=-1) / spare

        bread = linalg.inverse(gram(basis, weights), min_pivot(y))
        room = 1 - weights * xp.sum((basis @ bread) * basis, axis=-1)
        spread = xp.where(
            room > _ALONE, (weights * residual / room) ** 2, weights * variance[:, None]
        )

        status = xp.zeros_like(count, dtype=xp.uint8)
        exact = variance <= (1e4 * float(xp.finfo(y.dtype).eps)) ** 2
        for found, code in (
            (exact, Status.EXACT_FIT),
            (singular, Status.SINGULAR),
            (spare <= 0, Status.TOO_FEW),
            (invalid, Status.INVALID),
        ):
            status = xp.where(found, int(code), status)
        good, known = status == int(Status.OK), status <= int(Status.EXACT_FIT)
        return {
            "coef": xp.where(known[:, None], coef, xp.nan),
            "cov": xp.where(good[:, None, None], bread @ gram(basis, spread) @ bread, xp.nan),
            "scale": xp.where(known, xp.sqrt(variance), xp.nan),
            "df": xp.where(known, spare, xp.nan),
            "count": count,
            "iterations": xp.full_like(count, 2, dtype=xp.int32),
            "status": status,
        }

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        return super().row_bytes(length, terms, own_design=True)  # leverages take as much room

    def mean(self, linear: Array, *columns: Array) -> Array:
        return _within(linear, 100.0)

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        raise ValueError("a fit of cover has no distribution to draw from; resample its sites")


def _two_stages(
    model: Model, outside: Array, heavy: float, penalty: float, **options: Any
) -> dict[str, Any]:
    y, design = model.series.values, model.observed.matrix
    xp = array_namespace(y)
    chance = logit_stage(model, y >= heavy, ~xp.isnan(y), outside, penalty=penalty, **options)
    lighter = replace(model.series, values=xp.where((y < heavy) | outside, y, xp.nan))
    line = _WeightedCover().fit(replace(model, series=lighter), **options)

    complete = beside(array_namespace(design).all(abs(design) < np.inf, axis=-1), y)
    used = (y >= heavy) & complete & xp.isfinite(line["coef"][..., :1])
    count = xp.sum(xp.astype(used, y.dtype), axis=-1)
    mean, variance = _mean_and_variance(y, used)
    variance = variance / xp.where(count > 1, count - 1, xp.nan)
    level = {
        "coef": mean[..., None],
        "cov": variance[..., None, None],
        "se": variance[..., None] ** 0.5,
    }
    level |= {name: line[name] for name in ("iterations", "status")}
    return joined([chance, line, level]) | {
        **{name: line[name] for name in ("scale", "df", "engine")},
        "method": f"Percent cover in two stages, heavy from {heavy:g}",
        "_model": model,
    }


def _terms(model: Model, heavy: float | None) -> tuple[str, ...]:
    if heavy is None:
        return model.terms
    return (*stage_terms(("heavy", "lighter"), model.terms), "heavy cover")


def _weighted_cover(coef: Array, design: Array) -> Array:
    return _within(predictors(coef, design, 1)[..., 0], 100.0)


def _two_stage_cover(heavy: float, coef: Array, design: Array) -> Array:
    linear = predictors(coef, design, 2)
    lighter = _within(linear[..., 1], heavy)
    return _within(lighter + logistic(linear[..., 0]) * (coef[..., -1:] - lighter), 100.0)


def _within(cover: Array, most: float) -> Array:
    xp = array_namespace(cover)
    return xp.where(cover < 0, 0.0, xp.where(cover > most, most, cover))


def _mean(values: Array, used: Array) -> Array:
    xp = array_namespace(values)
    count = xp.sum(xp.astype(used, values.dtype), axis=-1)
    return xp.sum(xp.where(used, values, 0.0), axis=-1) / xp.where(count > 0, count, xp.nan)


def _mean_and_variance(values: Array, used: Array) -> tuple[Array, Array]:
    mean = _mean(values, used)
    return mean, _mean((values - mean[..., None]) ** 2, used)
