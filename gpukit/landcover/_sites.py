"""What the models of ground sites share: fits made of stages, and predictions for images."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array, is_torch_array

from cpu_fallback.arrays import Array, transpose
from cpu_fallback.status import Status
from gpukit._arrays import device_of, float_width, move, to_float, to_host, unmask
from gpukit._checks import position_in
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._grids import GridLabels
from gpukit._model import Model
from gpukit._result import bare
from gpukit._text import Text
from gpukit.glm import fit_glm
from gpukit.landcover._scene import as_scene, map_pixels

Response = Callable[[Array, Array], Array]
"""Predictions (..., n, ...) from coefficients (..., all terms) and a design (..., n, p)."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SiteFit(Fit):
    """A fit whose prediction is some function of its linear predictors."""

    _response: Response

    def summary(self) -> str:
        """A table of the coefficients; for a batch, of their spread over the series."""
        title, note, *rest = super().summary().split("\n")
        if not self.status.ndim and self._on_host("status")[0] == Status.INFINITE:
            rest.insert(0, "a stage has sites on one side only, or is separated with no penalty")
        return Text("\n".join([title, note, *rest]))

    def _predict(self, X: Any, name: str, *axes: str, **attrs: Any) -> Array:
        design, dim, index = self._model.observed if X is None else self._model.encode(X)
        coef = bare(self.coef)
        with device_of(coef), np.errstate(all="ignore"):
            design = to_float(beside(design, coef), float_width(coef))
            xp = array_namespace(design)
            values = self._response(coef, xp.where(xp.isinf(design), xp.nan, design))
        labels = self._labels if index is None else self._labels.with_axes(**{str(dim): index})
        return labels.wrap(name, values, (str(dim), *axes), **attrs)

    def _predict_image(
        self, image: Any, index: Any, engine: str | None, memory: int | str | None
    ) -> tuple[Array, GridLabels]:
        """Predictions (..., y, x, ...), and the image's labels."""
        model, coef = self._model, to_host(bare(self.coef)[(*self._position(index), ...)])
        if model.table is None:
            wanted = [term for term in model.terms if term != "intercept"]
        else:
            text, names = " ".join(model.terms), map(str, model.table)
            wanted = [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
        scene = as_scene(image, wanted)
        if scene.bands and set(wanted) & set(scene.bands) and scene.bands != tuple(wanted):
            lacking = [name for name in wanted if name not in scene.bands]
            raise ValueError(f"image lacks the band {lacking[0]!r}; it has {scene.bands}")
        if model.table is None and scene.values.shape[-3] != len(wanted):
            raise ValueError(
                f"image must be (..., band, y, x) with the {len(wanted)} bands of the fit; "
                f"got shape {tuple(scene.values.shape)}"
            )
        if model.table is not None and scene.bands is None:
            raise ValueError(
                "a formula needs named bands: pass a Dataset, or a DataArray with a band coordinate"
            )
        predict = partial(_predict_pixels, model, scene.bands, self._response, coef)
        found, _ = map_pixels(
            predict, scene.values, outputs=8 * coef.size, engine=engine, memory=memory
        )
        return found["prediction"], scene.labels

    def _position(self, index: Any) -> tuple[int, ...]:
        return position_in(tuple(self.status.shape), index, "fit of a batch")


def _predict_pixels(
    model: Model, bands: Any, response: Response, coef: np.ndarray, engine: Engine, pixels: Array
) -> Arrays:
    if model.table is None:
        design = model.encode(pixels).matrix
    else:
        table, site = dict(zip(bands, to_host(pixels).T, strict=True)), _first_site(model)
        # A formula refuses a table with no complete row, so a site joins each block.
        table = {name: np.append(v, site.get(name, np.nan)) for name, v in table.items()}
        design = engine.put(model.encode(table).matrix[:-1])
    width = float_width(pixels)
    return {"prediction": response(engine.put(coef.astype(width)), to_float(design, width))}


def _first_site(model: Model) -> Any:
    return model.table.iloc[np.argmax(np.isfinite(model.observed.matrix).all(axis=1))]


def beside(values: Array, like: Array) -> Array:
    """`values` where `like` is, unless they are lazy."""
    return values if is_dask_array(values) else move(values, like)


def predictors(coef: Array, design: Array, stages: int) -> Array:
    """The linear predictors (..., n, stages) of the first stages."""
    xp, terms = array_namespace(coef), design.shape[-1]
    by_stage = xp.reshape(coef[..., : stages * terms], (*coef.shape[:-1], stages, terms))
    return design @ transpose(by_stage)


def logistic(linear: Array) -> Array:
    """Written out, since Dask has no special functions."""
    xp = array_namespace(linear)
    small = xp.exp(-xp.abs(linear))
    return xp.where(linear > 0, 1.0, small) / (1 + small)


def prepared(model: Model) -> Model:
    """The model with plain float responses that are NaN if missing, and without gradients."""
    y, design = (
        array.detach() if is_torch_array(array) else array
        for array in (model.series.values, model.observed.matrix)
    )
    y = y.map_blocks(unmask) if is_dask_array(y) and np.ma.isMaskedArray(y._meta) else y
    xp, y = array_namespace(y), to_float(y, float_width(y))
    series = replace(model.series, values=xp.where(xp.isinf(y), xp.nan, y))
    return replace(model, series=series, observed=model.observed._replace(matrix=design))


def refuse_alone(y: Array, invalid: Array, expected: str) -> None:
    """A single series gets an error for invalid values; one of a batch gets a status."""
    if y.ndim == 1 and not is_dask_array(y) and array_namespace(y).any(invalid):
        raise ValueError(f"y must hold {expected}; got {float(y[invalid][0]):g}")


def outside_percent(y: Array) -> Array:
    refuse_alone(y, outside := (y < 0) | (y > 100), "percent cover, from 0 to 100")
    return outside


def logit_stage(model: Model, member: Array, used: Array, invalid: Array, **options: Any) -> Arrays:
    """The logistic regression of `member`, on the sites that are `used`."""
    xp, y = array_namespace(member), model.series.values
    # No probability is 2, so that marks the series as INVALID.
    response = xp.where(invalid, 2.0, xp.where(used, xp.astype(member, y.dtype), xp.nan))
    fit = fit_glm(response, model.observed.matrix, family="binomial", intercept=False, **options)
    return fit._arrays() | {"engine": fit.engine}


def joined(stages: Sequence[Arrays]) -> Arrays:
    """Stages whose estimates are uncorrelated, as one fit. The first failure gives its status."""
    xp = array_namespace(stages[0]["coef"])
    rows = [
        xp.concat(
            [
                row["cov"]
                if row is column
                else xp.zeros_like(row["coef"][..., :, None] + column["coef"][..., None, :])
                for column in stages
            ],
            axis=-1,
        )
        for row in stages
    ]
    statuses = [stage["status"] for stage in stages]
    return {
        "coef": xp.concat([stage["coef"] for stage in stages], axis=-1),
        "se": xp.concat([stage["se"] for stage in stages], axis=-1),
        "cov": xp.concat(rows, axis=-2),
        "count": stages[0]["count"],
        "iterations": reduce(xp.maximum, (stage["iterations"] for stage in stages)),
        "status": reduce(lambda a, b: xp.where(a == int(Status.OK), b, a), statuses),
    }


def stage_terms(stages: Sequence[object], terms: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{stage}: {term}" for stage in stages for term in terms)
