"""The result of a bootstrap, and its intervals."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy.special import ndtri

from cpu_fallback.arrays import Array, constant, transpose
from cpu_fallback.special import special
from gpukit._arrays import to_host
from gpukit._checks import between, one_of
from gpukit._engines.base import Arrays
from gpukit._fit import Fit, spread_table
from gpukit._result import Result, bare, output, tally
from gpukit._text import Text, table
from gpukit.resampling._refits import Block, map_fit
from gpukit.resampling._schemes import Scheme


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bootstrap(Result):
    """Each array starts with the batch's shape.

    Attributes
    ----------
    coef : (..., p)
        The fit's own coefficients.
    se, bias : (..., p), and cov : (..., p, p)
        The spread of the replicates, and how far their mean lies from `coef`.
    draws : (..., replicates, p)
        Each replicate's coefficients; NaN where it could not be fitted.
    count, status : (...)
        The replicates that were fitted, and the fit's status, or TOO_FEW if under half were.
    """

    coef: Array = output("coefficient", "term")
    se: Array = output("bootstrap standard error", "term")
    bias: Array = output("bootstrap bias", "term")
    cov: Array = output("bootstrap covariance of the coefficients", "term", "other_term")
    draws: Array = output("coefficients of the replicates", "replicate", "term")
    count: Array = output("replicates fitted")
    status: Array = output("outcome of the fit")
    _fit: Fit
    _scheme: Scheme
    _memory: int | str | None

    @property
    def terms(self) -> tuple[str, ...]:
        return self._fit.terms

    def conf_int(self, level: float = 0.95, *, method: str = "percentile") -> Array:
        """Intervals (..., p, 2): "percentile", or "bca", which corrects for bias and skew.

        "bca" runs a jackknife of up to 500 fits.
        """
        level = between("level", level, 0, 1)
        corrected = one_of("method", method, ("percentile", "bca")) == "bca"
        folds = self._scheme.jackknife_folds if corrected else None
        values, _ = map_fit(
            partial(_interval, level, corrected, folds),
            self._fit,
            (bare(self.draws), 2),
            (bare(self.se), 1),
            versions=self.draws.shape[-2] // self._scheme.length
            + (1 if folds is None else int(folds.max()) + 1),
            length=self._scheme.length,
            engine=self.engine,
            memory=self._memory,
        )
        labels = self._labels.with_axes(bound=["lower", "upper"])
        return labels.wrap("conf_int", values["bounds"], ("term", "bound"))

    def summary(self) -> str:
        """A table of errors and percentile intervals; for a batch, of the spread over series."""
        coef, se, bias, count, status = self._on_host("coef", "se", "bias", "count", "status")
        title = f"{self._scheme.name.capitalize()} bootstrap of: {self._fit.method}"
        note = f"{count} of {self.draws.shape[-2]} replicates, status {tally(status).split()[0]}"
        if coef.ndim > 1:
            return Text("\n".join([title, spread_table(self.terms, coef, se, status)]))
        columns = np.column_stack([coef, se, bias, to_host(self.conf_int())]).tolist()
        rows = ([term, *row] for term, row in zip(self.terms, columns, strict=True))
        header = ["term", "coef", "se", "bias", "2.5%", "97.5%"]
        return Text("\n".join([title, note, "", table(header, rows)]))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: a histogram of each coefficient for the series at `index`."""
        from gpukit._plots.resampling import bootstrap_figure

        return bootstrap_figure(self, () if index is None else index)


def _interval(
    level: float, corrected: bool, folds: np.ndarray | None, block: Block, draws: Array, se: Array
) -> Arrays:
    xp, (series, terms) = array_namespace(draws), block.coef.shape
    draws = transpose(xp.broadcast_to(draws, (series, draws.shape[-2], terms)))
    known = xp.isfinite(draws)
    count = xp.sum(xp.astype(known, draws.dtype), axis=2, keepdims=True)
    z = constant(ndtri([(1 - level) / 2, (1 + level) / 2]), draws)
    if corrected:
        coef = block.coef[..., None]
        below = xp.astype(draws < coef, draws.dtype) + xp.astype(draws == coef, draws.dtype) / 2
        shift = special("ndtri", (xp.sum(below, axis=2, keepdims=True) + 0.5) / (count + 1))
        skew = 0.0 if folds is None else _acceleration(block, folds)[..., None]
        bend = 1 - skew * (shift + z)
        z = shift + (shift + z) / xp.where(bend > 1e-3, bend, 1e-3)

    # The k-th of m replicates estimates the quantile k / (m + 1).
    place = xp.minimum(special("ndtr", z) * (count + 1) - 1, count - 1)
    place = xp.where(place > 0, place, 0.0)
    ordered = xp.sort(xp.where(known, draws, xp.inf), axis=2, stable=False)
    low, high = (
        xp.take_along_axis(ordered, xp.astype(rank, xp.int64), axis=2)
        for rank in (xp.floor(place), xp.ceil(place))
    )
    bounds = low + (high - low) * (place - xp.floor(place))
    return {"bounds": xp.where(xp.isnan(se)[..., None], xp.nan, bounds)}


def _acceleration(block: Block, folds: np.ndarray) -> Array:
    """A sixth of the skewness of each coefficient, from a jackknife."""
    xp = array_namespace(block.y)
    change = block.coef[:, None, :] - block.leaving_out(folds)
    change = xp.where(xp.isfinite(change), change, 0.0)
    change = change - xp.mean(change, axis=1, keepdims=True)
    size = xp.max(xp.abs(change), axis=1, keepdims=True)
    change = change / xp.where(size > 0, size, 1.0)
    squares = xp.sum(change**2, axis=1)
    return xp.sum(change**3, axis=1) / (6 * xp.where(squares > 0, squares, 1.0) ** 1.5)
