"""Induced smoothing (Brown and Wang 2005), for any loss that is a sum of kinks in the residuals.

The loss is averaged over coefficients drawn from N(coef, Γ). That gives it a Hessian H, and Γ is
the fixed point of the sandwich H⁻¹ B H⁻¹, where B is the variance of the score. Γ is held as a
root, Γ = L L', and all sums are over u = L'x. There a step of 1 is one standard error, a term's
bandwidth is |u|, and the fixed point is the identity, whatever the units of the data.
"""

import math
from typing import NamedTuple, Protocol, Self

from array_api_compat import array_namespace, is_torch_array

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, diagonal, identity, indices, transpose
from cpu_fallback.special import special
from cpu_fallback.status import Status

REACH = 6.0
"""Past this many bandwidths the normal tail, 1e-9, counts as zero."""
_RUNNING = int(Status.NOT_CONVERGED)


class Sums(NamedTuple):
    score: Array  # minus the gradient
    hessian: Array
    variance: Array  # of the score


class Smoothed(NamedTuple):
    coef: Array
    root: Array
    iterations: Array
    status: Array


class Objective(Protocol):
    """A batch of losses."""

    def fitted(self, coef: Array) -> Array: ...

    def sums(self, residual: Array, root: Array) -> Sums: ...

    def take(self, rows: Array) -> Self: ...


def normal_density(z: Array) -> Array:
    return array_namespace(z).exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def bandwidth(squared: Array) -> Array:
    """The square root, kept off zero so that it can divide and be differentiated."""
    xp = array_namespace(squared)
    least = float(xp.finfo(squared.dtype).smallest_normal) ** 0.75
    return xp.sqrt(xp.where(squared < least, least, squared))


def _standardised(t: Array, width: Array) -> Array:
    xp = array_namespace(t)
    far = xp.abs(t) > 2 * REACH * width
    return xp.where(far, 2 * REACH * xp.sign(t), xp.where(far, 0.0, t) / width)


def kink(t: Array, width: Array) -> Array:
    """E max(t + width Z, 0) for a standard normal Z."""
    z = _standardised(t, width)
    return t * special("ndtr", z) + width * normal_density(z)


def kink_derivatives(t: Array, width: Array) -> tuple[Array, Array]:
    """The first two derivatives of `kink` in t: from autograd on the torch engine."""
    if is_torch_array(t) and not (t.requires_grad or width.requires_grad):
        return _by_autograd(t, width)
    z = _standardised(t, width)
    return special("ndtr", z), normal_density(z) / width


def _by_autograd(t: Array, width: Array) -> tuple[Array, Array]:
    import torch

    with torch.inference_mode(False), torch.enable_grad():
        t = t.clone().requires_grad_()
        (first,) = torch.autograd.grad(kink(t, width.clone()).sum(), t, create_graph=True)
        (second,) = torch.autograd.grad(first.sum(), t)
    return first.detach(), second


def sandwich(hessian: Array, variance: Array) -> Array:
    inverse = linalg.inverse(hessian)
    return inverse @ variance @ inverse


def minimise(
    objective: Objective,
    y: Array,
    root: Array,
    floor: Array,
    *,
    adapt: bool,
    tol: float,
    max_iter: int,
) -> Smoothed:
    """Newton steps from zero, within a trust region. `root` is lower triangular.

    With `adapt`, the root follows the sandwich once steps are short, until neither moves by `tol`.
    Ties can drive a pivot of the root under `floor`, which ends in EXACT_FIT and NaN. Without
    `adapt`, the score must fall to `tol` of its standard deviation, or the step to `floor`.
    """
    xp, zero = array_namespace(y), array_namespace(y).zeros_like(floor)
    live = {"y": y, "root": root, "floor": floor, "row": indices(y.shape[0], y)}
    live |= {"coef": xp.zeros_like(root[:, 0, :]), "last": xp.zeros_like(root[:, 0, :])}
    live |= {"descent": zero, "radius": zero + 4, "relax": zero + 1, "drift": xp.zeros_like(root)}
    live |= {"iterations": xp.astype(zero, xp.int32)}
    live["status"] = xp.full_like(zero, _RUNNING, dtype=xp.uint8)
    ended = []
    for iteration in range(max_iter + 1):
        if adapt:
            collapsed = xp.min(diagonal(live["root"]), axis=-1) < live["floor"]
            live["status"] = xp.where(collapsed, int(Status.EXACT_FIT), live["status"])
        running = (live["status"] == _RUNNING) & (iteration < max_iter)
        keep = xp.nonzero(running)[0]
        if keep.shape[0] < max(running.shape[0], 1):
            done = xp.nonzero(~running)[0]
            ended.append([xp.take(live[k], done, axis=0) for k in ("row", *Smoothed._fields)])
            if not keep.shape[0]:
                break
            live = {name: xp.take(value, keep, axis=0) for name, value in live.items()}
            objective = objective.take(keep)
        sums = objective.sums(live["y"] - objective.fitted(live["coef"]), live["root"])
        live |= _advance(live, sums, adapt, tol)

    row, *parts = (xp.concat(part, axis=0) for part in zip(*ended, strict=True))
    order = xp.argsort(row)
    coef, root, iterations, status = (xp.take(part, order, axis=0) for part in parts)
    found = ((status == int(Status.OK)) | (status == _RUNNING))[:, None]
    coef, root = xp.where(found, coef, xp.nan), xp.where(found[..., None], root, xp.nan)
    return Smoothed(coef, root, iterations, status)


def _advance(live: dict[str, Array], sums: Sums, adapt: bool, tol: float) -> dict[str, Array]:
    xp, root = array_namespace(sums.score), live["root"]
    # The slope along the last step, before and after it, tells if it was too long or too short.
    slope, stride = xp.sum(sums.score * live["last"], axis=-1), _norm(live["last"])
    radius = xp.where(slope < -live["descent"] / 4, stride / 2, live["radius"])
    radius = xp.where((slope > live["descent"] / 4) & (radius < 2 * stride), 2 * stride, radius)
    radius = xp.where(radius < 0.25, 0.25, radius)

    pull, noise = _norm(sums.score), xp.sqrt(xp.sum(diagonal(sums.variance), axis=-1))
    ridge = pull / radius + 64 * float(xp.finfo(root.dtype).eps) * noise
    ridge = ridge + 64 * float(xp.finfo(root.dtype).eps) * xp.sum(diagonal(sums.hessian), axis=-1)
    inverse = linalg.inverse(sums.hessian + ridge[:, None, None] * identity(root.shape[-1], root))
    step = apply_matrix(inverse, sums.score)
    change, length = apply_matrix(root, step), _norm(step)
    new = {"radius": radius, "last": step, "descent": xp.sum(sums.score * step, axis=-1)}
    if adapt:
        close = (length < 1) & (length < radius / 2)
        target = cholesky(sandwich(sums.hessian, sums.variance))
        # Where next to nothing is within reach, the sandwich says only that the root must grow.
        known = xp.sum(target**2, axis=(1, 2), keepdims=True) < 1e4
        target = xp.where(known, target, 2 * identity(root.shape[-1], root))
        moved, gap = _follow(live, target, close)
        new |= moved | {"last": xp.where(close[:, None], 0.0, step)}
        new["descent"] = xp.where(close, 0.0, new["descent"])
        new["radius"] = xp.where(close, 4.0, radius)
        converged = (length <= tol) & (gap <= tol)
        new["root"] = xp.where(converged[:, None, None], root @ target, new["root"])
    else:
        # Sharp kinks are far from quadratic. By convexity, the loss has surely fallen only while
        # the slope keeps its sign, so a long step that passes the minimum is halved.
        flat, half = pull <= tol * noise, live["last"] / 2
        back = (slope < 0) & (stride > 1)
        change = xp.where(back[:, None], -apply_matrix(root, half), change)
        change = xp.where(flat[:, None], 0.0, change)
        new["last"] = xp.where(back[:, None], half, step)
        new["descent"] = xp.where(back, live["descent"] / 2, new["descent"])
        new["radius"] = xp.where(back, stride / 2, radius)
        converged = flat | (_norm(change) <= live["floor"])
    status = xp.where(converged, int(Status.OK), live["status"])
    new["status"] = xp.where(xp.isfinite(length), status, int(Status.SINGULAR))
    return new | {"coef": live["coef"] + change, "iterations": live["iterations"] + 1}


def _follow(live: dict[str, Array], target: Array, close: Array) -> tuple[dict[str, Array], Array]:
    """Move the root towards root @ target where `close`. Also returns how far off that was.

    Short moves are stretched while they agree, and any are shortened when they reverse.
    """
    xp, eye = array_namespace(target), identity(target.shape[-1], target)
    shrinks = (eye > 0) & (target < 1)
    drift = xp.where(shrinks, 1 - 1 / target, target - eye)
    gap = xp.sqrt(xp.sum(drift**2, axis=(1, 2)))
    overlap = xp.sum(drift * live["drift"], axis=(1, 2))
    before = xp.sum(live["drift"] ** 2, axis=(1, 2))
    relax = live["relax"]
    agrees = close & (relax < 16) & (overlap > xp.where(relax < 0.9, 0.1 * before, 0.7 * before))
    reverses = close & (relax > 1 / 16) & (overlap < -0.3 * before)
    relax = xp.where(agrees, relax * 1.25, xp.where(reverses, relax * 0.64, relax))
    limit = xp.where(gap > 2, 2 / gap, xp.where(gap > 0.1, 1.0, 0.1 / gap))
    move = drift * xp.minimum(relax, limit)[:, None, None]
    factor = xp.where(shrinks, 1 / (1 - move), eye + move)
    close = close[:, None, None]
    root = xp.where(close, live["root"] @ factor, live["root"])
    return {"root": root, "relax": relax, "drift": xp.where(close, drift, live["drift"])}, gap


def _norm(vectors: Array) -> Array:
    xp = array_namespace(vectors)
    return xp.sqrt(xp.sum(vectors**2, axis=-1))


def cholesky(matrices: Array) -> Array:
    return array_namespace(matrices).tril(matrices @ transpose(linalg.whitening(matrices)))
