"""The result of a regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from cpu_fallback.arrays import Array, transpose
from gpukit._arrays import device_of, float_width, move, to_float, to_host
from gpukit._estimates import t_interval
from gpukit._estimator import Estimator
from gpukit._model import Model
from gpukit._result import Result, bare, output, tally
from gpukit._special import t_pvalue
from gpukit._text import Text, table

_SUMMARY_FIGURES = {"c": "c", "r_squared": "robust R²"}  # which only some fits have


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """A batch of fitted linear models. Each array starts with the batch's shape.

    Attributes
    ----------
    coef, se : (..., p)
        Coefficients, intercept first, and their standard errors.
    cov : (..., p, p)
    scale : (...)
        The robust standard deviation of the residuals.
    df : (...)
        Degrees of freedom for intervals and p-values.
    count, iterations, status : (...)
        Observations used, steps taken, and a `Status` code. Errors are NaN unless the status is
        OK or NOT_ROBUST; coefficients too if it is TOO_FEW or SINGULAR.
    terms, method, engine
        The names of the coefficients, of the estimator and of the engine that ran it.
    """

    coef: Array = output("coefficient", "term")
    se: Array = output("standard error", "term")
    cov: Array = output("covariance of the coefficients", "term", "other_term")
    scale: Array = output("robust scale of the residuals", units="{y}")
    df: Array = output("degrees of freedom for Student's t")
    count: Array = output("observations used")
    iterations: Array = output("iterations")
    status: Array = output("outcome of the fit")
    method: str
    _model: Model
    _estimator: Estimator | None = None
    _columns: tuple[Array, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return self._model.terms

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals (..., p, 2), from Student's t with `df` degrees of freedom."""
        df = bare(self.df)[..., None]
        return t_interval(self._labels, self.coef, self.se, df, level, "term")

    def predict(self, X: Any = None) -> Array:
        """Values (..., n) of the model at `X`, given as it was to the fit; by default, the data.

        For a formula, `X` is a table; for a trend, it is times.
        """
        model = self._model
        design, dim, index = model.observed if X is None else model.encode(X)
        coef = bare(self.coef)
        with device_of(coef):
            design = design if is_dask_array(design) else move(design, coef)
            design = to_float(design, float_width(coef))
            values = (coef[..., None, :] @ transpose(design))[..., 0, :]
        labels = self._labels if index is None else self._labels.with_axes(**{str(dim): index})
        return labels.wrap("prediction", values, (str(dim),), units="{y}")

    def summary(self) -> str:
        """A table of the coefficients; for a batch, of their spread over the series."""
        coef, se, count, scale, status = self._on_host("coef", "se", "count", "scale", "status")
        title = f"{self.method} ({self.engine} engine)"
        if coef.ndim > 1:
            return Text("\n".join([title, spread_table(self.terms, coef, se, status)]))
        columns = np.column_stack([coef, se, coef / se, self._pvalues(), to_host(self.conf_int())])
        header = ["term", "coef", "se", "t", "p-value", "2.5%", "97.5%"]
        notes = [f"{count} observations", f"scale {scale:.6g}"]
        shown = (name for name in _SUMMARY_FIGURES if name in self._arrays())
        notes += [f"{_SUMMARY_FIGURES[name]} {self._on_host(name)[0]:.4g}" for name in shown]
        note = ", ".join([*notes, f"status {tally(status).split()[0]}"])
        rows = ([term, *row] for term, row in zip(self.terms, columns.tolist(), strict=True))
        return Text("\n".join([title, note, "", table(header, rows)]))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: data, fit and residuals of the series at `index`.

        Without an index, a batch is drawn as a map or histogram of each coefficient.
        """
        from gpukit._plots import fits

        if index is None and self.status.ndim:
            return fits.batch_figure(self)
        return fits.series_figure(self, () if index is None else index)

    def _pvalues(self) -> np.ndarray:
        coef, se, df = self._on_host("coef", "se", "df")
        return t_pvalue(coef / se, df[..., None])


def spread_table(terms: tuple[str, ...], coef: np.ndarray, se: np.ndarray, status: Array) -> str:
    """How a batch ended, and the spread of each coefficient over its series."""
    coef, se = (values.reshape(-1, len(terms)).T for values in (coef, se))
    columns = np.column_stack([_quantiles(coef, [0.05, 0.5, 0.95]), _quantiles(se, [0.5])])
    rows = ([term, *row] for term, row in zip(terms, columns.tolist(), strict=True))
    header = ["term", "coef 5%", "median", "95%", "median se"]
    return f"{status.size:,} series: {tally(status)}\n\n{table(header, rows)}"


def _quantiles(rows: np.ndarray, levels: list[float]) -> np.ndarray:
    known = [row[np.isfinite(row)] for row in rows]
    return np.array(
        [np.quantile(row, levels) if row.size else [np.nan] * len(levels) for row in known]
    )
