"""Fields of autoregressive coefficients, smoothed over space."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from array_api_compat import array_namespace, device

from cpu_fallback.arrays import Array, constant, identity
from cpu_fallback.linalg import inverse
from cpu_fallback.status import Status
from gpukit._arrays import as_array, device_of, to_float, to_host
from gpukit._checks import between, flag, whole_number
from gpukit._engines.base import Arrays
from gpukit._labels import Labels
from gpukit._result import Result, bare, output, tally
from gpukit._series import as_series
from gpukit._text import Text, table
from gpukit.spatial._coordinates import as_coordinates
from gpukit.timeseries._ar import fit_ar
from gpukit.timeseries._bias import COUNTED, Bias, distance, overlaps
from gpukit.timeseries._dense import Plate
from gpukit.timeseries._input import as_group, outer_labels
from gpukit.timeseries._moments import has_nan, only_where
from gpukit.timeseries._result import ArFit
from gpukit.timeseries._smoothing import Estimates, Smoother, cross_validate, scale_to_rise
from gpukit.timeseries._sparse import Grid

# Limits on sites × order.
MAX_DENSE, MAX_SPARSE = 2000, 8_000_000
_LONGEST_SIDE = 4096
# The bias depends on the field that it corrects, so it is removed in passes.
_MOST_PASSES, _SETTLED = 10, 1e-3
_FULL_DEBIAS = 0.5  # the `distance` from least squares at which all the bias is removed


@dataclass(frozen=True)
class FieldLabels(Labels):
    """Labels for results at each site, and for those `per_field`."""

    site_axes: int = 1

    @classmethod
    def around(cls, labels: Labels, site_axes: int) -> Self:
        return cls(**vars(labels), site_axes=site_axes)

    def label(self, name: str, values: Array, *args: Any, **attrs: Any) -> Any:
        if attrs.pop("per_field", False):
            return outer_labels(self, self.site_axes).label(name, values, *args, **attrs)
        return super().label(name, values, *args, **attrs)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ArField(Result):
    """Smoothed autoregressions. For an image, `sites` below is (y, x).

    Attributes
    ----------
    coef, se : (..., sites, order)
        The errors allow for the bias of smoothing on average over the field, not at each site.
    status : (..., sites)
        A site whose least squares is not OK takes no part, and keeps that status and estimate.
    smoothing : (..., order)
    rise : (...)
        The share by which smoothing raised the sum of squares.
    least_squares : ArFit
        The fit of each site alone.
    """

    coef: Array = output("smoothed coefficient", "lag")
    se: Array = output("standard error", "lag")
    status: Array = output("outcome of the fit")
    smoothing: Array = output("weight of the thin-plate penalty", "lag", per_field=True)
    rise: Array = output("relative rise in the sum of squares", per_field=True)
    least_squares: ArFit
    _sites: np.ndarray | None

    def conf_int(self, level: float = 0.95) -> Array:
        """Confidence intervals: the shape of `coef`, then (lower, upper)."""
        return replace(self.least_squares, coef=self.coef, se=self.se).conf_int(level)

    def summary(self) -> str:
        """For each lag, the smoothing and what it did: medians over the sites and fields."""
        coef, se, smoothing, rise, status = self._on_host(
            "coef", "se", "smoothing", "rise", "status"
        )
        columns = (smoothing, coef, se, to_host(self.least_squares.se))
        rows = (
            [f"lag {k + 1}", *(_median(values[..., k]) for values in columns)]
            for k in range(coef.shape[-1])
        )
        lines = [
            f"AR({coef.shape[-1]}) field ({self.engine} engine)",
            f"{status.size:,} sites: {tally(status)}; sum of squares up {_median(rise):.2%}",
            "",
            table(["term", "smoothing", "median coef", "median se", "se unsmoothed"], rows),
        ]
        return Text("\n".join(lines))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """Maps of each lag before and after smoothing. `index` picks one field of a batch."""
        from gpukit._plots import timeseries

        return timeseries.field_figure(self, index)


def fit_ar_field(
    y: Any,
    coords: Any,
    *,
    order: int = 1,
    smoothing: Any = None,
    rise: float | None = None,
    anchor: Any = 0.0,
    weighted: bool = False,
    debias: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> ArField:
    """Fit an autoregression at each site, with coefficients that vary smoothly over space.

    It minimises  SS(a) / σ² + Σ smoothing[k] J(aₖ) + Σ anchor[k] ‖aₖ − âₖ‖²,  where SS is the
    sum of squared one-step errors, σ² their pooled variance, aₖ the map of lag k, âₖ its least
    squares, and J the thin-plate roughness with neighbouring sites one unit apart.

    Parameters
    ----------
    y : (..., sites, n)
        Each field of a batch chooses its own smoothing.
    coords : (sites, 2), or (sites,) along a transect
    smoothing : "cv", a number, or one for each lag
        "cv" finds the values that best predict each site's series from the other sites'
        coefficients. It is the default, unless `rise` is given. 0 gives least squares.
    rise : float, optional
        Scale `smoothing` (by default, equal for all lags) until the sum of squares exceeds its
        least value by this share, such as 0.01, or the maps are planes.
    anchor : a number, or one for each lag
        Extra weight on staying near least squares. One time of white noise weighs 1.
    weighted : bool
        Divide each site's errors by their own variance, so that loud sites do not dominate.
    debias : bool
        Remove the bias, of order 1/n, that comes of estimating each site's mean. Smoothing does
        not average it out, so over many sites it would exceed the standard errors. The correction
        fades to nothing with the smoothing. False gives the plain minimum of the sum above.
    axis, dim, engine, memory
        As in `fit_ar`.
    """
    sites, order = as_group(y, "sites", axis, dim).values.shape[-2], _checked_order(order)
    if sites * order > MAX_DENSE:
        raise ValueError(
            f"fit_ar_field takes up to {MAX_DENSE:,} sites × order; got {sites:,} × {order}. "
            "For a grid, use fit_ar_image"
        )
    places = as_coordinates(coords, "coords", rows=sites)
    if places.shape[1] > 2:
        raise ValueError(f"coords must have one or two columns; got shape {places.shape}")
    options, plate = (
        Options.checked(order, smoothing, rise, anchor, weighted, debias),
        Plate.over(places),
    )
    alone = fit_ar(y, order=order, axis=axis, dim=dim, engine=engine, memory=memory)
    return _smooth(alone, plate, options, numbers=8 * (sites * order) ** 2)


def fit_ar_image(
    cube: Any,
    *,
    order: int = 1,
    smoothing: Any = None,
    rise: float | None = None,
    anchor: Any = 0.0,
    weighted: bool = False,
    debias: bool = True,
    errors: bool = True,
    seed: int = 0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> ArField:
    """`fit_ar_field` for the square pixels of a cube (time, ..., y, x), with no dense matrix.

    J is the sum of squared second differences. "cv" holds out every fifth pixel. Standard errors
    come from 32 random solves, so each is uncertain by 13%; `errors=False` skips them for NaN.
    """
    series, order = as_series(cube, "cube", axis=axis, dim=dim, default=0), _checked_order(order)
    shape = tuple(series.values.shape[-3:-1])
    if len(shape) < 2 or min(shape) < 4:
        raise ValueError(
            "cube must be (time, ..., y, x), with at least 4 pixels each way; "
            f"got images of shape {shape}"
        )
    if math.prod(shape) * order > MAX_SPARSE or max(shape) > _LONGEST_SIDE:
        raise ValueError(
            f"fit_ar_image takes up to {MAX_SPARSE:,} pixels × order, and {_LONGEST_SIDE:,} "
            f"pixels each way; got {shape} and order {order}. Fit it in tiles"
        )
    options = Options.checked(
        order, smoothing, rise, anchor, weighted, debias, flag("errors", errors)
    )
    grid = Grid((shape[0], shape[1]), whole_number("seed", seed))
    alone = fit_ar(cube, order=order, axis=series.axis, engine=engine, memory=memory)
    return _smooth(
        alone, grid, options, numbers=math.prod(shape) * (order * (10 * order + 36) + COUNTED)
    )


@dataclass(frozen=True)
class Options:
    smoothing: np.ndarray | None  # None: by cross-validation
    rise: float | None
    anchor: np.ndarray
    weighted: bool
    debias: bool
    errors: bool

    @classmethod
    def checked(
        cls,
        order: int,
        smoothing: Any,
        rise: Any,
        anchor: Any,
        weighted: Any,
        debias: Any,
        errors: bool = True,
    ) -> Self:
        rise = None if rise is None else between("rise", rise, 0)
        smoothing = (1.0 if rise else "cv") if smoothing is None else smoothing
        if isinstance(smoothing, str) and smoothing != "cv":
            raise ValueError(f"smoothing must be 'cv' or numbers; got {smoothing!r}")
        given = None if isinstance(smoothing, str) else _per_lag("smoothing", smoothing, order)
        if rise and given is not None and not given.any():
            raise ValueError("rise scales the smoothing, so that cannot be 0 for every lag")
        anchor = _per_lag("anchor", anchor, order)
        return cls(given, rise, anchor, flag("weighted", weighted), flag("debias", debias), errors)


def _checked_order(order: Any) -> int:
    return whole_number("order", order, minimum=1)


def _per_lag(name: str, value: Any, order: int) -> np.ndarray:
    numbers = to_float(to_host(as_array(value, name)), "float64")
    if numbers.shape not in ((), (order,)) or not np.all((numbers >= 0) & (numbers < np.inf)):
        raise ValueError(
            f"{name} must be a finite number of at least 0, or {order} of them; got {value!r}"
        )
    return np.broadcast_to(numbers, (order,)).copy()


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else math.nan


def _smooth(alone: ArFit, space: Plate | Grid, options: Options, numbers: int) -> ArField:
    site_axes, coef = 1 if isinstance(space, Plate) else 2, bare(alone.coef)
    xp, series = array_namespace(coef), alone._series
    count = partial(overlaps, order=alone.order)
    overlap = alone._run(count, series.values, 1, numbers=2 * series.length)[0]["overlap"]
    with device_of(coef):
        cov = xp.reshape(bare(alone.cov), (*coef.shape[:-1], alone.order**2))
        rest = [xp.astype(bare(a), coef.dtype) for a in (alone.variance, alone.df, alone.status)]
        packed = xp.concat(
            [xp.astype(overlap, coef.dtype), coef, cov, xp.stack(rest, axis=-1)], axis=-1
        )
    solve = partial(_smooth_fields, space, options, series.length - alone.order)
    values, _ = alone._run(solve, packed, site_axes + 1, numbers=numbers)
    return ArField._build(
        FieldLabels.around(alone._labels, site_axes),
        **values,
        engine=alone.engine,
        least_squares=alone,
        _sites=space.sites if isinstance(space, Plate) else None,
    )


def _smooth_fields(space: Plate | Grid, options: Options, times: int, packed: Array) -> Arrays:
    xp, (batch, *sites, columns) = array_namespace(packed), packed.shape
    rows = xp.reshape(packed, (batch, math.prod(sites), columns))
    if not batch:
        rows = xp.full((1, *rows.shape[1:]), xp.nan, dtype=rows.dtype, device=device(rows))
    found = [_smooth_field(space, options, times, rows[k, ...]) for k in range(rows.shape[0])]
    joined = {name: xp.stack([one[name] for one in found])[:batch, ...] for name in found[0]}
    for name in ("coef", "se", "status"):
        joined[name] = xp.reshape(joined[name], (batch, *sites, *joined[name].shape[2:]))
    return joined


def _smooth_field(space: Plate | Grid, options: Options, times: int, packed: Array) -> Arrays:
    xp, order = array_namespace(packed), options.anchor.size
    bias, packed = Bias(packed[:, :COUNTED], times), packed[:, COUNTED:]
    estimates, status = _estimates(packed, options), packed[:, -1]
    usable, coef = estimates.usable, packed[:, :order]
    status = xp.where(~usable & (status == int(Status.OK)), float(Status.SINGULAR), status)
    se, smoothing, rise = xp.full_like(coef, xp.nan), np.full(order, np.nan), math.nan
    smooth, outcome = se, Status.TOO_FEW

    smoother: Smoother | None = space.smoother(estimates)
    if smoother:
        smoothing = cross_validate(smoother) if options.smoothing is None else options.smoothing
        solve = partial(_solve, space, smoother, bias if options.debias else None)
        if options.rise:
            smoothing = scale_to_rise(smoother, lambda s: solve(s)[0], smoothing, options.rise)
        smooth, smoother = solve(smoothing)
        rise = estimates.rise(smooth)
        outcome = Status.OK if smoother.converged else Status.NOT_CONVERGED
        if options.errors and smoother.converged:
            se = only_where(usable, smoother.errors(smoothing))
    return {
        "coef": xp.where(usable[:, None], smooth, coef),
        "se": se,
        "status": xp.astype(xp.where(usable, float(outcome), status), xp.uint8),
        "smoothing": constant(smoothing, coef),
        "rise": constant(rise, coef),
    }


def _solve(
    space: Plate | Grid, smoother: Smoother, bias: Bias | None, smoothing: np.ndarray
) -> tuple[Array, Smoother]:
    """The field less any `bias`, and the smoother that found it."""
    estimates, smooth = smoother.estimates, smoother.solve(smoothing)
    if bias and smoothing.any() and smoother.converged:
        # The share grows from 0, so that the field leaves least squares without a jump.
        share = min(distance(estimates, smooth - estimates.coef) / _FULL_DEBIAS, 1.0)
        for _ in range(_MOST_PASSES):
            smoother = space.smoother(bias.removed(estimates, smooth, share)) or smoother
            before, smooth = smooth, smoother.solve(smoothing)
            if distance(estimates, smooth - before) < _SETTLED:
                break
    return smooth, smoother


def _estimates(packed: Array, options: Options) -> Estimates:
    xp, order = array_namespace(packed), options.anchor.size
    cov = xp.reshape(packed[:, order:-3], (-1, order, order))
    precision = inverse(cov)
    usable = (packed[:, -1] == int(Status.OK)) & ~has_nan(precision)

    def cleared(values: Array) -> Array:
        return xp.where(usable[(..., *[None] * (values.ndim - 1))], values, 0.0)

    variance, df = cleared(packed[:, -3]), cleared(packed[:, -2])
    if not options.weighted:
        precision = precision * (variance * xp.sum(df) / xp.sum(variance * df))[:, None, None]
    weight = precision + identity(order, cov) * constant(options.anchor, cov)
    coef, cov, gram, weight = map(cleared, (packed[:, :order], cov, precision, weight))
    return Estimates(coef, cov, gram, weight, usable, float(xp.sum(df)))
