"""M-estimation by iteratively reweighted least squares."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, indices, nanmedian, transpose, weighted_median
from cpu_fallback.loss import Loss, curvature, weight
from cpu_fallback.status import Status

NORMAL_MAD = 0.6744897501960817
_RUNNING = int(Status.NOT_CONVERGED)


class IrlsResult(NamedTuple):
    coef: Array
    cov: Array  # in units of the squared scale, which float32 can always hold
    scale: Array
    count: Array
    iterations: Array
    status: Array


class Solution(NamedTuple):
    coef: Array
    scale: Array
    count: Array
    iterations: Array
    status: Array


def min_pivot(like: Array) -> float:
    """The share of the trace under which a pivot of X'WX counts as zero."""
    return 1e-12 if like.dtype == array_namespace(like).float64 else 4e-6


def irls(y: Array, x: Array, *, loss: Loss, c: float, tol: float, max_iter: int) -> IrlsResult:
    """Solve Σ ψ(r / scale) x = 0 with scale = median |r| / 0.6745, starting from least squares.

    `y` is (series, n), not finite where missing. `x` is (n, p) or (series, n, p), finite, with
    columns of about unit size. A fit has converged when a step moves the fitted values by under
    `tol` scales, in root mean square, and the scale has settled with them.
    """
    xp = array_namespace(y, x)
    used = xp.astype(xp.isfinite(y), y.dtype)
    fit = _solve(y, x, used, xp.full_like(y[:, 0], c), loss, tol, max_iter, weighted=False)
    residual = xp.where(used > 0, y - apply_matrix(x, fit.coef), 0.0) / fit.scale[:, None]
    limit = xp.where(fit.status == int(Status.NOT_ROBUST), xp.inf, xp.full_like(fit.scale, c))
    cov = covariance(residual, used, x, limit, loss)
    return IrlsResult(
        cov=xp.where(has_errors(fit.status)[:, None, None], cov, xp.nan), **fit._asdict()
    )


def weighted_irls(
    y: Array, x: Array, cases: Array, c: Array, *, loss: Loss, tol: float, max_iter: int
) -> Solution:
    """`irls` with a `c` for each series, where an observation counts as `cases` copies of it.

    `count` is the number with a weight above 0. The errors depend on what the weights mean, so
    they are left to the caller.
    """
    xp = array_namespace(y, x)
    used = xp.where(xp.isfinite(y) & (cases > 0), cases, 0.0)
    return _solve(y, x, used, c, loss, tol, max_iter, weighted=True)


def _solve(
    y: Array, x: Array, used: Array, c: Array, loss: Loss, tol: float, max_iter: int, weighted: bool
) -> Solution:
    xp, terms = array_namespace(y, x), x.shape[-1]
    present = used > 0
    y, ones = xp.where(present, y, 0.0), xp.astype(present, y.dtype)
    count = xp.sum(ones, axis=-1)
    smallest = xp.min(xp.where(y == 0, xp.inf, xp.abs(y)), axis=-1)
    smallest = xp.where(xp.isinf(smallest), 0.0, smallest)

    coef, _, singular = weighted_step(x, used, y)
    status = xp.full_like(count, _RUNNING, dtype=xp.uint8)
    # Where p observations are a majority, fitting them exactly would drive the MAD to zero.
    status = xp.where(count < 2 * terms, int(Status.NOT_ROBUST), status)
    status = xp.where(singular, int(Status.SINGULAR), status)
    status = xp.where(count > terms, status, int(Status.TOO_FEW))
    start = {"y": y, "used": used, "c": c, "smallest": smallest, "coef": coef, "status": status}
    coef, scale, status, iterations = _iterate(start, x, loss, tol, max_iter, weighted)

    residual = ones * (y - apply_matrix(x, coef))
    close = present & (xp.abs(residual) <= 64 * rounding(coef, smallest)[:, None])
    on_line = xp.sum(xp.astype(close, y.dtype), axis=-1)
    plain = status == int(Status.NOT_ROBUST)
    scale = xp.where(plain, root_mean_square(residual, ones, terms), scale)

    # Any p points can be fitted exactly, so that is no evidence for the model.
    trivial = (status == int(Status.EXACT_FIT)) & (on_line <= terms)
    status = xp.where(trivial, int(Status.TOO_FEW), status)
    status = xp.where(plain & (on_line == count), int(Status.EXACT_FIT), status)
    exact = status == int(Status.EXACT_FIT)
    identified = (status != int(Status.TOO_FEW)) & (status != int(Status.SINGULAR))
    return Solution(
        coef=xp.where(identified[:, None], coef, xp.nan),
        scale=xp.where(identified, xp.where(exact, 0.0, scale), xp.nan),
        count=xp.astype(count, xp.int64),
        iterations=iterations,
        status=status,
    )


def mad_scale(residual: Array, used: Array, *, weighted: bool = False) -> Array:
    """median |r| / 0.6745 where `used` is above 0; if `weighted`, of that many copies of each."""
    xp = array_namespace(residual)
    size = xp.where(used > 0, xp.abs(residual), xp.nan)
    return (weighted_median(size, used) if weighted else nanmedian(size)) / NORMAL_MAD


def has_errors(status: Array) -> Array:
    return (status == int(Status.OK)) | (status == int(Status.NOT_ROBUST))


def root_mean_square(residual: Array, used: Array, terms: int) -> Array:
    xp = array_namespace(residual)
    return xp.sqrt(xp.sum((used * residual) ** 2, axis=-1) / (xp.sum(used, axis=-1) - terms))


def covariance(residual: Array, used: Array, x: Array, limit: Array, loss: Loss) -> Array:
    """Huber's covariance, κ² Σψ² / (n − p) / mean(ψ')² · scale² (X'X)⁻¹; `limit` is c · scale."""
    xp = array_namespace(residual)
    count, terms = xp.sum(used, axis=-1), x.shape[-1]
    u = residual / limit[:, None]
    slope = used * curvature(loss, u)
    mean_slope = xp.sum(slope, axis=-1) / count
    mean_slope = xp.where(mean_slope > 0, mean_slope, xp.nan)
    kappa = 1 + terms / count * (xp.sum(slope**2, axis=-1) / (count * mean_slope**2) - 1)
    psi_squares = xp.sum((used * residual * weight(loss, u)) ** 2, axis=-1)
    variance = (kappa / mean_slope) ** 2 * psi_squares / (count - terms)
    return variance[:, None, None] * linalg.inverse(gram(x, used), min_pivot(x))


def _iterate(
    live: dict[str, Array], x: Array, loss: Loss, tol: float, max_iter: int, weighted: bool
) -> list[Array]:
    """Reweight until each series ends. Returns coefficients, scale, status and iterations."""
    xp = array_namespace(x)
    zero = xp.zeros_like(live["smallest"])
    live |= {"row": indices(zero.shape[0], x), "scale": zero, "damping": zero + 1}
    live |= {"rising": zero > 0, "settled": zero > 0, "steps": xp.astype(zero, xp.int32)}
    ended = []

    for iteration in range(max_iter + 1):
        residual = live["y"] - apply_matrix(x, live["coef"])
        mad = mad_scale(residual, live["used"], weighted=weighted)
        change, noise = mad - live["scale"], rounding(live["coef"], live["smallest"])
        allowed = tol * mad + 2 * noise
        if iteration >= 12:
            # The MAD can swing between two residuals for ever. Damping keeps the same solution.
            swung = xp.where(live["rising"], change < 0, change > 0) & (live["damping"] > 1 / 16)
            live["damping"] = xp.where(swung, live["damping"] / 2, live["damping"])
        live["rising"] = change > 0
        live["scale"] = xp.where(live["damping"] < 1, live["scale"] + live["damping"] * change, mad)

        converged = live["settled"] & (xp.abs(change) <= 8 * allowed)
        verdict = xp.where(converged, int(Status.OK), live["status"])
        verdict = xp.where(mad <= 8 * noise, int(Status.EXACT_FIT), verdict)
        verdict = xp.where(xp.isfinite(mad), verdict, int(Status.SINGULAR))
        live["status"] = xp.where(live["status"] == _RUNNING, verdict, live["status"])

        running = (live["status"] == _RUNNING) & (iteration < max_iter)
        keep, done = xp.nonzero(running)[0], xp.nonzero(~running)[0]
        if done.shape[0] or not keep.shape[0]:
            outputs = ("row", "coef", "scale", "status", "steps")
            ended.append([xp.take(live[name], done, axis=0) for name in outputs])
            if not keep.shape[0]:
                break
            live = {name: xp.take(value, keep, axis=0) for name, value in live.items()}
            residual, allowed = xp.take(residual, keep, axis=0), xp.take(allowed, keep, axis=0)
            x = x if x.ndim == 2 else xp.take(x, keep, axis=0)

        standard = xp.where(live["used"] > 0, residual, 0.0) / live["scale"][:, None]
        weights = live["used"] * weight(loss, standard / live["c"][:, None])
        step, energy, singular = weighted_step(x, weights, standard)
        live["settled"] = live["scale"] * xp.sqrt(energy / xp.sum(live["used"], axis=-1)) <= allowed
        live["status"] = xp.where(singular, int(Status.SINGULAR), live["status"])
        live["coef"] = live["coef"] + step * live["scale"][:, None]
        live["steps"] = live["steps"] + xp.astype(~singular, xp.int32)

    row, *results = (xp.concat(parts, axis=0) for parts in zip(*ended, strict=True))
    order = xp.argsort(row)
    return [xp.take(result, order, axis=0) for result in results]


def gram(x: Array, weights: Array) -> Array:
    xp = array_namespace(x)
    length, terms = x.shape[-2:]
    if x.ndim == 2 and terms <= weights.shape[0]:
        products = xp.reshape(x[:, :, None] * x[:, None, :], (length, terms * terms))
        return xp.reshape(weights @ products, (weights.shape[0], terms, terms))
    return (transpose(x) * weights[:, None, :]) @ x


def weighted_step(x: Array, weights: Array, residual: Array) -> tuple[Array, Array, Array]:
    """The least squares fit to the residuals, its weighted sum of squares, and where it fails."""
    xp = array_namespace(x)
    factor = linalg.whitening(gram(x, weights), min_pivot(x))
    whitened = apply_matrix(factor, apply_matrix(transpose(x), weights * residual))
    step = apply_matrix(transpose(factor), whitened)
    return step, xp.sum(whitened**2, axis=-1), xp.isnan(factor[:, -1, -1])


def rounding(coef: Array, smallest: Array) -> Array:
    """How large a residual rounding alone can make."""
    xp = array_namespace(coef)
    return float(xp.finfo(coef.dtype).eps) * (smallest + xp.sum(xp.abs(coef), axis=-1))
