"""Straight lines in either direction, or with errors in both variables."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import device_of, float_width, move, to_float, widest_float
from gpukit._checks import between, one_of
from gpukit._engines.base import Engine
from gpukit._estimates import in_width
from gpukit._estimator import Estimator
from gpukit._fit import Fit
from gpukit._model import Design, Model, linear_model
from gpukit.regression._linear import LinearEstimator
from gpukit.regression._lts import TrimmedEstimator
from gpukit.regression._m import MEstimator
from gpukit.regression._s import EFFICIENT_C, HALF_BREAKDOWN, SEstimator
from gpukit.regression._search import Search
from gpukit.regression._symmetric import NO_MODEL, SymmetricEstimator

METHODS = ("mm", "s", "lts", "huber", "bisquare")
DIRECTIONS = ("direct", "inverse", "orthogonal", "deming", "rma")


def fit_line(
    y: Any,
    x: Any = None,
    *,
    direction: str = "direct",
    method: str = "mm",
    variance_ratio: float | None = None,
    seed: int = 0,
    data: Any = None,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fit:
    """Fit y = intercept + slope x robustly, when the noise is in y, in x, or in both.

    Whatever the direction, `coef` is that line's, and `scale` is of the residuals in y.

    Parameters
    ----------
    x : array (n,), or (..., n) like `y`
    direction : str
        "direct" for noise in y alone, "inverse" for noise in x alone. For both: "deming" if the
        ratio of the noise variances is known, "orthogonal" if they are equal, and "rma" (reduced
        major axis) if they would be equal once x is put in the units of y.
    method : "mm", "s", "lts", "huber" or "bisquare"
        With its default options. Noise in both takes "mm", "huber" or "bisquare".
    variance_ratio : float
        For "deming": the variance of the noise in y over that in x.
    y, seed, data, axis, dim, engine, memory
        As for `fit_mm`.

    Examples
    --------
    Noise in x flattens the direct slope, but not the orthogonal one:

    >>> import numpy as np
    >>> truth, in_x, in_y = np.random.default_rng(0).normal(size=(3, 5000))
    >>> x, y = truth + in_x / 2, 2 * truth + in_y / 2
    >>> [round(float(fit_line(y, x, direction=d).coef[1]), 1) for d in ("direct", "orthogonal")]
    [1.6, 2.0]
    """
    estimator = line_estimator(direction, method, variance_ratio, seed)
    model = linear_model(y, x, data=data, intercept=True, axis=axis, dim=dim, one_term=True)
    if len(model.terms) != 2 or not model.has_intercept:
        raise ValueError(f"a line has an intercept and one term; got {', '.join(model.terms)}")
    if direction == "inverse":
        values = InverseEstimator(estimator).fit(model, engine=engine, memory=memory)
    else:
        values = estimator.fit(model, engine=engine, memory=memory)
    values.pop("r_squared", None)
    return Fit._build(model.labels, **values)


def line_estimator(
    direction: str, method: str, variance_ratio: float | None, seed: int
) -> LinearEstimator:
    ratio = variance_ratio
    one_of("direction", direction, DIRECTIONS)
    if (ratio is None) == (direction == "deming"):
        raise ValueError(
            "direction='deming' needs variance_ratio, and no other direction takes it; "
            f"got {direction!r} and {ratio!r}"
        )
    search = Search.checked(500, seed)
    resistant = SEstimator(c=HALF_BREAKDOWN, search=search, final_c=EFFICIENT_C)
    if direction in ("direct", "inverse"):
        if one_of("method", method, METHODS) == "lts":
            return TrimmedEstimator(h=None, reweight=True, search=search)
        if method in ("mm", "s"):
            return resistant if method == "mm" else SEstimator(c=1.548, search=search)
        return MEstimator.checked(method, None)
    one_of(f"method, for direction={direction!r},", method, ("mm", "huber", "bisquare"))
    last = MEstimator.checked("huber" if method == "huber" else "bisquare", None)
    ratio = {"orthogonal": 1.0, "rma": None}.get(direction, ratio)
    return SymmetricEstimator(
        start=resistant if method == "mm" else last,
        loss=last.loss,
        ratio=ratio if ratio is None else between("variance_ratio", ratio, 0),
    )


@dataclass(frozen=True)
class InverseEstimator(Estimator):
    """Regresses x on y, and solves that line for y."""

    additive_errors = False
    direct: LinearEstimator

    def fit(self, model: Model, *, engine: str | None, memory: int | str | None) -> dict[str, Any]:
        y, design = model.series.values, model.observed.matrix
        with device_of(y):
            if is_dask_array(design):
                y = array_namespace(design).asarray(to_float(y, float_width(y)))
            x, design = _swapped(y, design if is_dask_array(y) else move(design, y))
        swapped = replace(model, series=replace(model.series, values=x), observed=Design(design))
        fit = self.direct.fit(swapped, engine=engine, memory=memory)
        with device_of(fit["coef"]):
            fit |= _turned_round(fit, design[..., 1])
            numbers = ("coef", "cov", "se", "scale", "df")
            fit |= in_width({name: fit[name] for name in numbers}, float_width(y))
        return fit | {"_model": model, "_estimator": self, "method": f"{fit['method']}, of x on y"}

    def refit(self, engine: Engine, y: Array, design: Array, *columns: Array) -> Array:
        x, design = _swapped(y, design)
        coef = self.direct.refit(engine, array_namespace(y).broadcast_to(x, y.shape), design)
        return to_float(_solved_for_y(coef, design[..., 1]), float_width(y))

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        return self.direct.row_bytes(length, terms, own_design=True)

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        raise ValueError(NO_MODEL)


def _swapped(y: Array, design: Array) -> tuple[Array, Array]:
    """x as the response, and a design of ones and y: wide, as x may be a distant date."""
    xp, width = array_namespace(y), widest_float(y)
    y = to_float(y, width)
    return to_float(design[..., 1], width), xp.stack([xp.ones_like(y), y], axis=-1)


def _solved_for_y(coef: Array, y: Array) -> Array:
    """NaN for a vertical line: one along which x moves by no more than its rounding."""
    xp = array_namespace(coef)
    y = move(y, coef) if not is_dask_array(y) else y
    moves = xp.abs(coef[..., 1]) * xp.max(xp.where(xp.isfinite(y), xp.abs(y), 0.0), axis=-1)
    rounding = 64 * float(xp.finfo(coef.dtype).eps) * xp.abs(coef[..., 0])
    slope = 1 / xp.where(moves > rounding, coef[..., 1], xp.nan)
    return xp.stack([-coef[..., 0] * slope, slope], axis=-1)


def _turned_round(fit: dict[str, Any], y: Array) -> dict[str, Array]:
    """The line for y, with errors by the delta method. A vertical one is SINGULAR."""
    xp, coef = array_namespace(fit["coef"]), _solved_for_y(fit["coef"], y)
    a, b, cov = coef[..., 0], coef[..., 1], fit["cov"]
    of_a = b**2 * (cov[..., 0, 0] + 2 * a * cov[..., 0, 1] + a**2 * cov[..., 1, 1])
    shared, of_b = b**3 * (cov[..., 0, 1] + a * cov[..., 1, 1]), b**4 * cov[..., 1, 1]
    rows = [xp.stack([of_a, shared], axis=-1), xp.stack([shared, of_b], axis=-1)]
    singular = xp.full_like(fit["status"], int(Status.SINGULAR))
    return {
        "coef": coef,
        "cov": xp.stack(rows, axis=-2),
        "se": xp.sqrt(xp.stack([of_a, of_b], axis=-1)),
        "scale": fit["scale"] * xp.abs(b),
        "status": xp.where(xp.isnan(b) & ~xp.isnan(fit["coef"][..., 1]), singular, fit["status"]),
    }
