"""What the smoothed estimators share: the start, the exact fit, and implicit gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from array_api_compat import array_namespace, is_torch_array

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, constant, identity, transpose
from cpu_fallback.irls import NORMAL_MAD, gram, irls
from cpu_fallback.loss import Loss
from cpu_fallback.smoothing import Smoothed, Sums, sandwich
from cpu_fallback.status import Status
from gpukit._arrays import to_float, widest_float
from gpukit._checks import between, whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._implicit import implicit_solution
from gpukit.regression._gradient import Problem
from gpukit.regression._linear import LinearEstimator

_OK = int(Status.OK)
# Standard errors this far below the usual come from ties, not from information.
_COLLAPSE = 1e-5
# An exact fit narrows the bandwidth by this power of the float's epsilon (to 1e-10), in stages.
_SHARPEST, _STAGES = 0.64, 11


class KinkedLoss(Protocol):
    """A batch of losses, bound to an engine."""

    def fitted(self, coef: Array) -> Array: ...

    def take(self, rows: Array) -> Self: ...

    def minimise(self, y: Array, root: Array, floor: Array, **options: Any) -> Smoothed: ...


class Start(NamedTuple):
    """A rough fit. The search works on its residuals, in units of their spread."""

    coef: Array
    residual: Array  # NaN where missing
    unit: Array
    rounding: Array  # of a residual, relative to what the data's type can hold
    status: Array  # OK if there is something to search for

    def failing(self, where: Array, status: Status) -> "Start":
        xp = array_namespace(self.status)
        return self._replace(status=xp.where(where, int(status), self.status))


class Found(NamedTuple):
    """In the units of y, and relative to the start."""

    coef: Array
    smoothed: Array  # the same as coef unless the fit is exact
    root: Array  # NaN unless the status is OK
    iterations: Array
    status: Array


def robust_start(engine: Engine, y: Array, basis: Array, counted: Array | None = None) -> Start:
    """A few steps of Huber's fit to the `counted` observations. `basis` is in the widest float."""
    xp, stored = array_namespace(y), float(array_namespace(y).finfo(y.dtype).eps)
    y = to_float(y, widest_float(y))
    y = xp.where(xp.isfinite(y), y, xp.nan)
    known = y if counted is None else xp.where(counted, y, xp.nan)
    rough = engine.run(irls, known, basis, loss=Loss.HUBER, c=1.345, tol=0.01, max_iter=50)
    residual = y - apply_matrix(basis, rough.coef)
    missing = xp.isnan(residual)
    mean = xp.sum(xp.where(missing, 0.0, xp.abs(residual)), axis=-1) / count_of(~missing, y)
    size = xp.sum(xp.abs(rough.coef), axis=-1)
    perfect = mean <= 8 * float(xp.finfo(y.dtype).eps) * size
    # Where most of the data are tied, the MAD is on its way to zero.
    unit = xp.where(rough.status == _OK, rough.scale, xp.where(perfect, 1.0, mean))
    status = xp.where(perfect, int(Status.EXACT_FIT), xp.zeros_like(rough.status))
    status = xp.where(xp.isnan(size), rough.status, status)
    return Start(rough.coef, residual / unit[:, None], unit, 8 * stored * size / unit, status)


def count_of(mask: Array, like: Array) -> Array:
    xp = array_namespace(mask)
    return xp.sum(xp.astype(mask, like.dtype), axis=-1)


def centre_and_spread(residual: Array, used: Array) -> tuple[Array, Array]:
    """The median of the used residuals, and their interquartile range as a standard deviation."""
    xp = array_namespace(residual)
    ordered = xp.sort(xp.where(used, residual, xp.inf), axis=-1, stable=False)
    last = count_of(used, residual)[:, None] - 1
    place = xp.where(last > 0, last, 0.0) * constant([0.25, 0.5, 0.75], residual)
    below, above = (
        xp.take_along_axis(ordered, xp.astype(whole(place), xp.int64), axis=-1)
        for whole in (xp.floor, xp.ceil)
    )
    quartiles = below + (above - below) * (place - xp.floor(place))
    return quartiles[:, 1], (quartiles[:, 2] - quartiles[:, 0]) / (2 * NORMAL_MAD)


@dataclass(frozen=True, kw_only=True)
class SmoothedEstimator(LinearEstimator):
    exact: bool = False
    tol: float = 1e-6
    max_iter: int = 300
    usual_error: ClassVar[float]  # √n times a standard error, in units of the residuals' spread

    @classmethod
    def checked(cls, smooth: bool, tol: float, max_iter: int, **own: Any) -> Self:
        if smooth not in (True, False):
            raise TypeError(f"smooth must be True or False; got {smooth!r}")
        return cls(
            exact=not smooth,
            tol=between("tol", tol, 0, 1),
            max_iter=whole_number("max_iter", max_iter, minimum=1, maximum=10**6),
            **own,
        )

    @property
    def manner(self) -> str:
        return "exact" if self.exact else "smoothed"

    def search(self, loss: KinkedLoss, start: Start, terms: int) -> Found:
        """Smooth, and then find the exact fit where that is wanted or smoothing has failed."""
        xp, y = array_namespace(start.residual), start.residual
        width = self.usual_error / xp.sqrt(1 + count_of(~xp.isnan(y), y))
        floor = (
            width
            / self.usual_error
            * xp.where(start.rounding > _COLLAPSE, start.rounding, _COLLAPSE)
        )
        wanted = start.status == _OK
        found = loss.minimise(
            y,
            width[:, None, None] * identity(terms, y),
            xp.where(wanted, floor, xp.inf),
            adapt=True,
            tol=self.tol if y.dtype == xp.float64 else max(self.tol, 1e-3),
            max_iter=self.max_iter,
        )
        status, iterations = xp.where(wanted, found.status, start.status), found.iterations
        coef = xp.where(xp.isnan(found.coef), 0.0, found.coef)

        sharpen = wanted & ((status == int(Status.EXACT_FIT)) | self.exact)
        sharpen = sharpen | (status == int(Status.BOUNDARY))
        if xp.any(sharpen):
            sharp = _exact_minimum(loss, y, found, width, sharpen, self.max_iter)
            coef = xp.where(sharpen[:, None], sharp.coef, coef)
            iterations = iterations + xp.where(sharpen, sharp.iterations, 0)
            status = xp.where(sharpen & (sharp.status != _OK), sharp.status, status)

        unit = start.unit[:, None]
        for failure in (Status.TOO_FEW, Status.SINGULAR, Status.INVALID):
            unit = xp.where(status[:, None] == int(failure), xp.nan, unit)
        root = xp.where((status == _OK)[:, None, None], found.root, xp.nan) * unit[..., None]
        return Found(coef * unit, found.coef * unit, root, iterations, status)

    def residuals(
        self, engine: Engine, x: Array, start: Start, found: Found
    ) -> tuple[Array, Array, Arrays]:
        """Those of the fit and of the smoothed fit, and what `around` needs on any other basis."""
        residual = start.residual * start.unit[:, None]
        final = residual - apply_matrix(x, found.coef)
        smoothed = residual - apply_matrix(x, found.smoothed) if self.exact else final
        if not is_torch_array(engine.home):
            return final, smoothed, {}
        return final, smoothed, {"_u": x @ found.root, "_smoothed": smoothed, "_final": final}

    def around(
        self, problem: Problem, x: Array, sums: Callable[[Array, Array], Sums], used: Array
    ) -> tuple[Array, Array, Array]:
        """The step from the fit, the smoothed residuals and the root, as functions of the data.

        `x` holds the columns of the basis that the loss depends on. Both the score equations and
        the sandwich's fixed point are differentiated, since the root moves with the data too.
        """
        xp, fit, terms = array_namespace(x), problem.fit, x.shape[-1]
        fixed, u = x.detach(), fit["_u"].nan_to_num() * used[..., None]
        base = linalg.inverse(gram(fixed, used)) @ transpose(fixed) @ u
        residual = problem._replace(used=used).residual_like(fit["_smoothed"].nan_to_num())
        lower = xp.nonzero(xp.tril(xp.ones_like(identity(terms, x))))

        def unpack(unknowns: Array) -> tuple[Array, Array, Array]:
            bend = xp.zeros_like(base)
            bend[:, lower[0], lower[1]] = unknowns[:, terms:]
            step = apply_matrix(base, unknowns[:, :terms])
            return step, used * (residual - apply_matrix(x, step)), base + base @ bend

        def equations(unknowns: Array) -> Array:
            found = sums(*unpack(unknowns)[1:])
            fixed_point = linalg.pack_lower(sandwich(found.hessian, found.variance))
            return xp.concat([found.score, fixed_point], axis=1)

        origin = xp.zeros_like(base[:, 0, :1]).expand(-1, terms + len(lower[0]))
        step, residual, root = unpack(implicit_solution(equations, origin))
        if not self.exact:
            return step, residual, root

        # An exact fit moves so that the terms at their kinks stay there.
        narrow = 1e-7 * base
        final = fit["_final"].nan_to_num() + (problem.residual - problem.residual.detach())

        def at_kinks(unknowns: Array) -> Array:
            moved = final - apply_matrix(x, apply_matrix(narrow, unknowns))
            return sums(used * moved, narrow).score / 1e-7 - 1e-9 * unknowns

        unknowns = implicit_solution(at_kinks, origin[:, :terms])
        return apply_matrix(narrow, unknowns), residual, root


def _exact_minimum(
    loss: KinkedLoss, y: Array, smoothed: Smoothed, width: Array, wanted: Array, max_iter: int
) -> Smoothed:
    """The limit of ever narrower smoothing, for the `wanted` series. The others get any value.

    Once only the terms at their kinks are within reach, the minimum is linear in the bandwidth.
    So each stage starts from an extrapolation, and the last one is carried to a bandwidth of 0.
    """
    xp, rows = array_namespace(y), array_namespace(y).nonzero(wanted)[0]
    loss, eps = loss.take(rows), float(xp.finfo(y.dtype).eps)
    y, width, coef, root, _, status = (xp.take(a, rows, axis=0) for a in (y, width, *smoothed))
    coef = xp.where((status == _OK)[:, None], coef, 0.0)
    widest = xp.where(status == _OK, xp.max(xp.abs(root), axis=(1, 2)), 0.0)
    widest = xp.maximum(widest, width)[:, None]
    narrowing = (widest / width[:, None] / eps**_SHARPEST) ** (1 / _STAGES)

    floor, eye = xp.full_like(width, 64 * eps), identity(coef.shape[-1], y)
    options = {"adapt": False, "tol": max(1e-8, 100 * eps), "max_iter": max_iter}
    ahead, iterations = xp.zeros_like(coef), xp.zeros_like(floor, dtype=xp.int32)
    y = y - loss.fitted(coef)
    for stage in range(1, _STAGES + 1):
        width = widest / narrowing**stage
        found = loss.minimise(y - loss.fitted(ahead), width[..., None] * eye, floor, **options)
        moved = ahead + found.coef
        # Residuals are updated, not recomputed, so those at a kink keep all their digits.
        y, coef, iterations = y - loss.fitted(moved), coef + moved, iterations + found.iterations
        steady = xp.max(xp.abs(moved), axis=-1, keepdims=True) < 100 * narrowing * width
        ahead = xp.where(steady & (stage > 1), moved / narrowing, 0.0)

    limit = found._replace(coef=coef + ahead * narrowing / (narrowing - 1), iterations=iterations)
    slots = xp.where(wanted, xp.cumulative_sum(xp.astype(wanted, xp.int64)) - 1, 0)
    return Smoothed(*(xp.take(values, slots, axis=0) for values in limit))
