"""Fits whose mean is a function of a linear predictor."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array, transpose
from cpu_fallback.glm_family import inverse_link
from cpu_fallback.status import Status
from gpukit._arrays import as_array, device_of, float_width, move, to_float, widest_float
from gpukit._fit import Fit
from gpukit._result import bare, output
from gpukit._text import Text
from gpukit.glm._family import Family

EXPLANATIONS = {
    Status.INFINITE: "no finite estimate exists: a term separates the responses, as when a "
    "group has only zeros",
    Status.INVALID: "a response is outside the family's range: binomial ones lie in [0, 1], "
    "gamma ones above 0, and counts are not negative",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinkedFit(Fit):
    dispersion: Array = output("dispersion")
    variance_parameter: Array = output("parameter of the variance function")
    scale: Array = output("square root of the dispersion")
    _family: Family  # and `_columns` begin with the offset and the weights
    _given_offset: Any

    def predict(self, X: Any = None, *, offset: Any = None, linear: bool = False) -> Array:
        """The mean (..., n) at `X`, given as it was to the fit; by default, at the data.

        If the fit had an offset, new data need one too: pass 0 for rates. A formula's offset is
        looked up in the new table. With `linear`, the result is the linear predictor.
        """
        design, dim, index = self._model.observed if X is None else self._model.encode(X)
        coef = bare(self.coef)
        with device_of(coef), np.errstate(all="ignore"):
            values = self._predictor(design, self._offset_at(X, offset, design.shape[-2]))
            if not linear:
                values = blockwise(lambda eta: inverse_link(eta, self._family.link)[0], values)
        labels = self._labels if index is None else self._labels.with_axes(**{str(dim): index})
        return labels.wrap(
            "prediction", values, (str(dim),), **({} if linear else {"units": "{y}"})
        )

    def summary(self) -> str:
        """A table of the coefficients; for a batch, of their spread over the series."""
        if self.status.ndim:
            return super().summary()
        status = Status(int(self._on_host("status")[0]))
        remarks = [EXPLANATIONS[status]] if status in EXPLANATIONS else self._remarks()
        if status == Status.BOUNDARY and np.isnan(self._on_host("coef")[0]).all():
            remarks = ["the best fit puts a mean on the edge of its range; try the default link"]
        title, note, blank, header, *rows = super().summary().split("\n")
        if np.isinf(self._on_host("df")[0]):
            header = header.replace(" t  ", " z  ")
        return Text("\n".join([title, note, *remarks, blank, header, *rows]))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: data, mean and Pearson's residuals of the series at `index`.

        Without an index, a batch is drawn as a map or histogram of each coefficient.
        """
        if index is None and self.status.ndim:
            return super().plot()
        from gpukit._plots.glm import series_figure

        return series_figure(self, () if index is None else index)

    def _remarks(self) -> list[str]:
        dispersion, k = self._on_host("dispersion", "variance_parameter")
        variance = f", variance {self._family.formula} with k = {k:.6g}"
        return [f"dispersion {dispersion:.6g}" + variance * bool(self._family.formula)]

    def _offset_at(self, X: Any, offset: Any, length: int) -> Array:
        if offset is None and X is None:
            return self._columns[0]
        if offset is None and not isinstance(offset := self._given_offset, Real | str | None):
            raise ValueError("the fit had an offset, so new data need one: pass offset=")
        if isinstance(offset, str):
            table = self._model.table if X is None else X
            if self._model.table is None or offset not in table:
                raise ValueError(f"offset={offset!r} must name a column of a formula's table")
            offset = table[offset]
        values = as_array(0.0 if offset is None else offset, "offset")
        if values.ndim and values.shape[-1] != length:
            raise ValueError(
                f"offset must have {length} values on its last axis; got {tuple(values.shape)}"
            )
        return values

    def _beside(self, values: Array) -> Array:
        coef = bare(self.coef)
        return to_float(values if is_dask_array(values) else move(values, coef), float_width(coef))

    def _predictor(self, design: Array, offset: Array) -> Array:
        product = bare(self.coef)[..., None, :] @ transpose(self._beside(design))
        return product[..., 0, :] + self._beside(offset)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GlmFit(LinkedFit):
    """A batch of generalised linear models: a `Fit`, and these besides.

    Attributes
    ----------
    dispersion : (...)
        φ, as estimated or fixed; `scale` is its square root. When it is fixed, `df` is infinite.
    variance_parameter : (...)
        The k of the variance function, or NaN if that has none.
    deviance, pearson : (...)
        The deviance and Pearson's χ², not divided by φ.
    """

    deviance: Array = output("deviance")
    pearson: Array = output("Pearson's chi-squared")

    @property
    def log_likelihood(self) -> Array:
        """At the estimates, or NaN for a model that gives only a mean and a variance.

        An estimated φ is taken as the deviance over n, as R does.
        """
        with device_of(bare(self.coef)), np.errstate(all="ignore"):
            y, eta, weights = self._observations()
            xp, wide = array_namespace(eta), widest_float(eta)
            dispersion = to_float(bare(self.dispersion), wide)
            if self._family.dispersion is None:
                dispersion = to_float(bare(self.deviance), wide) / to_float(bare(self.count), wide)
            k = to_float(bare(self.variance_parameter), wide)

            def densities(y: Array, eta: Array, weights: Array, k: Array, phi: Array) -> Array:
                at = self._family.moments(eta, k[..., 0])
                values = self._family.log_densities(y, at, weights, k[..., 0], phi[..., 0])
                return array_namespace(y).where(y == y, values, 0.0)

            each = blockwise(densities, y, eta, weights, k[..., None], dispersion[..., None])
            total = xp.where(xp.isnan(dispersion), xp.nan, xp.sum(each, axis=-1))
            return self._labels.wrap(
                "log_likelihood", to_float(total, float_width(bare(self.coef)))
            )

    def _remarks(self) -> list[str]:
        deviance, pearson = self._on_host("deviance", "pearson")
        return [f"{super()._remarks()[0]}, deviance {deviance:.6g}, Pearson's χ² {pearson:.6g}"]

    def _observations(self) -> tuple[Array, Array, Array]:
        """y (NaN where it was left out), the linear predictor and the weights, as wide floats."""
        eta = self._predictor(self._model.observed.matrix, self._columns[0])
        xp, wide = array_namespace(eta), widest_float(eta)
        y, weights = self._beside(self._model.series.values), self._beside(self._columns[1])
        used = xp.isfinite(y) & xp.isfinite(eta) & xp.isfinite(weights) & (weights > 0)
        return (
            to_float(xp.where(used, y, xp.nan), wide),
            to_float(eta, wide),
            to_float(weights, wide),
        )


def blockwise(function: Any, *arrays: Array) -> Array:
    """An elementwise function that may need more than Dask offers, kept lazy."""
    if not any(map(is_dask_array, arrays)):
        return function(*arrays)
    import dask.array

    def quiet(*blocks: Array) -> Array:
        with np.errstate(all="ignore"):
            return function(*blocks)

    arrays = dask.array.broadcast_arrays(*arrays)
    return dask.array.map_blocks(quiet, *arrays, dtype=arrays[0].dtype)
