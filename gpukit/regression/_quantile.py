"""Quantile regression."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace
from scipy.special import ndtri

from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.quantile import CheckLoss, smoothed_quantile
from cpu_fallback.smoothing import Smoothed
from cpu_fallback.status import Status
from gpukit._arrays import as_array, device_of, to_float, to_host, widest_float
from gpukit._checks import between
from gpukit._engines.base import Arrays, Engine
from gpukit._fit import Fit
from gpukit._labels import Labels
from gpukit._model import Design, Model, linear_model
from gpukit._text import Text
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import degrees_of_freedom
from gpukit.regression._smoothed import (
    SmoothedEstimator,
    centre_and_spread,
    count_of,
    robust_start,
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuantileFit(Fit):
    """A `Fit` of conditional quantiles. With several, they are the last axis of the batch.

    Attributes
    ----------
    q : float, or a tuple of them
    """

    q: float | tuple[float, ...]

    def summary(self) -> str:
        """A table of the coefficients for each quantile."""
        if not isinstance(self.q, tuple):
            return super().summary()
        names = list(self._arrays())
        arrays = dict(zip(names, self._on_host(*names), strict=True))
        tables = []
        for k, q in enumerate(self.q):
            own = {name: np.take(a, k, axis=self.status.ndim - 1) for name, a in arrays.items()}
            method = f"{self.method}, q = {q:g}"
            tables.append(replace(self, **own, q=q, method=method, _labels=Labels()).summary())
        return Text("\n\n".join(tables))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure. With several quantiles: each coefficient against q.

        The band is a 95% interval for the series at `index`. For a whole batch, it holds the
        middle 90% of the series.
        """
        if not isinstance(self.q, tuple):
            return super().plot(index)
        from gpukit._plots.smoothed import quantile_figure

        return quantile_figure(self, self.q, index)

    def to_xarray(self) -> Any:
        """Every array of the result in one Dataset, with the coordinate `quantile`."""
        dataset = super().to_xarray()
        if not isinstance(self.q, tuple):
            return dataset.assign_coords(quantile=self.q)
        if self._labels.dims is None:
            dataset = dataset.rename({dataset["status"].dims[-1]: "quantile"})
        return dataset.assign_coords(quantile=list(self.q))


def fit_quantile(
    y: Any,
    X: Any = None,
    *,
    q: Any = 0.5,
    smooth: bool = True,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float = 1e-6,
    max_iter: int = 300,
    engine: str | None = None,
    memory: int | str | None = None,
) -> QuantileFit:
    """Fit conditional quantiles to each series: minimise Σ r (q − 1(r < 0)).

    Standard errors are a sandwich, and hold when the spread of the errors depends on `X`. It
    resists outliers in `y`, not in `X`. On tensors, series that have standard errors pass
    gradients.

    Parameters
    ----------
    q : number in (0, 1), or a sequence of them
        A sequence adds an axis at the end of the batch, so `coef` is (..., quantiles, p).
    smooth : bool
        Whether to average the loss over the uncertainty of the coefficients (induced smoothing),
        or to minimise it exactly. Standard errors come from the smoothed fit either way.
    tol, max_iter
        Stop when a step moves the coefficients and their standard errors by under `tol` standard
        errors.
    y, X, data, intercept, axis, dim, engine, memory
        As in `fit_m`.

    Examples
    --------
    The spread grows with x, so the upper quantile is the steeper:

    >>> import numpy as np
    >>> x = np.linspace(0, 1, 20_000)
    >>> y = x + x * np.random.default_rng(0).uniform(-1, 1, x.size)
    >>> fit_quantile(y, x, q=[0.25, 0.75]).coef[:, 1].round(1).tolist()
    [0.5, 1.5]
    """
    levels = _levels(q)
    estimator = QuantileEstimator.checked(smooth, tol, max_iter)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    if not isinstance(levels, tuple):
        values = replace(estimator, q=levels).fit(model, engine=engine, memory=memory)
        return QuantileFit._build(model.labels, **values, q=levels)

    spread = _over_quantiles(model, levels)
    fits = [
        replace(estimator, q=level).fit(model, engine=engine, memory=memory) for level in levels
    ]
    first = fits[0]
    with device_of(first["status"]):
        xp, place = array_namespace(first["status"]), first["status"].ndim
        names = (name for name, value in first.items() if hasattr(value, "shape"))
        values = first | {name: xp.stack([f[name] for f in fits], axis=place) for name in names}
    values |= {
        "method": f"Quantile regression, {estimator.manner}",
        "_model": spread,
        "_estimator": None,
    }
    return QuantileFit._build(spread.labels, **values, q=levels)


def _levels(q: Any) -> float | tuple[float, ...]:
    if isinstance(q, str | bool) or q is None:
        raise TypeError(f"q must be a number in (0, 1), or a sequence of them; got {q!r}")
    levels = to_host(as_array(q, "q"))
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"q must be a number or a flat sequence of them; got {q!r}")
    checked = tuple(between("q", level, 0, 1) for level in levels.ravel().tolist())
    return checked if levels.ndim else checked[0]


def _over_quantiles(model: Model, levels: tuple[float, ...]) -> Model:
    """The model with one more batch axis, along which its data do not change."""

    def widened(design: Design) -> Design:
        matrix = design.matrix
        return design if matrix.ndim == 2 else design._replace(matrix=matrix[..., None, :, :])

    labels = model.series.labels
    if labels.dims is not None:
        if "quantile" in (*labels.dims, model.series.dim):
            raise ValueError("rename the dimension 'quantile': results use that name")
        coords = {**labels.coords, "quantile": list(levels)}
        labels = replace(labels, dims=(*labels.dims, "quantile"), coords=coords)
    series = replace(model.series, values=model.series.values[..., None, :], labels=labels)
    observed = widened(model.observed)
    return replace(
        model, series=series, observed=observed, encode=lambda X: widened(model.encode(X))
    )


@dataclass(frozen=True)
class _OnEngine:
    """The check loss, minimised by an engine."""

    engine: Engine
    x: Array
    q: float

    def fitted(self, coef: Array) -> Array:
        return apply_matrix(self.x, coef)

    def take(self, rows: Array) -> Self:
        xp = array_namespace(rows)
        return self if self.x.ndim == 2 else replace(self, x=xp.take(self.x, rows, axis=0))

    def minimise(self, y: Array, root: Array, floor: Array, **options: Any) -> Smoothed:
        return self.engine.run(smoothed_quantile, y, self.x, root, floor, q=self.q, **options)


@dataclass(frozen=True, kw_only=True)
class QuantileEstimator(SmoothedEstimator):
    q: float = 0.5
    usual_error = 2.0

    @property
    def method(self) -> str:
        return f"Quantile regression, {self.manner}, q = {self.q:g}"

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        more = length * (10 + 3 * terms) + 20 * terms**2
        return super().row_bytes(length, terms, own_design=own_design) + 8 * more

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        """Normal errors whose quantile q is zero."""
        return super().simulate(mean - scale * float(ndtri(self.q)), scale, uniform, *columns)

    def solve(
        self, engine: Engine, y: Array, basis: Array, tolerance: float, *columns: Array
    ) -> Arrays:
        xp, basis, terms = array_namespace(y), to_float(basis, widest_float(y)), basis.shape[-1]
        start, present = robust_start(engine, y, basis), xp.isfinite(y)
        count = count_of(present, basis)
        # With so few observations beyond the quantile, nothing shows the density there.
        beyond = count * min(self.q, 1 - self.q)
        at_edge = (start.status == int(Status.OK)) & (beyond < terms / 2 - 1e-9)
        start = start.failing(at_edge, Status.BOUNDARY)
        found = self.search(_OnEngine(engine, basis, self.q), start, terms)

        final, _, kept = self.residuals(engine, basis, start, found)
        return kept | {
            "coef": start.coef + found.coef,
            "cov": found.root @ transpose(found.root),
            "scale": centre_and_spread(final, present)[1],
            "df": self._degrees_of_freedom(count, terms),
            "count": xp.astype(count, xp.int64),
            "iterations": found.iterations,
            "status": found.status,
        }

    def _degrees_of_freedom(self, count: Array, terms: int) -> Array:
        """The errors rest on the order of √n residuals near the quantile.

        The constants match the tails of coef / se in simulated samples. Exact fits vary more.
        """
        xp = array_namespace(count)
        near = (10 if self.exact else 28) * self.q * (1 - self.q) * xp.sqrt(count)
        return degrees_of_freedom(xp.minimum(near, count - terms), 1.0, 0.0)

    def smooth(self, problem: Problem) -> Arrays:
        residual, basis, used, _ = problem
        loss = CheckLoss.of(residual, basis, used, self.q)
        step, _, root = self.around(problem, basis, loss.sums, used)
        scale = centre_and_spread(residual - apply_matrix(basis, step), used > 0)[1]
        return {"coef": step, "scale": scale, "cov": root @ transpose(root)}
