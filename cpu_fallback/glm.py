"""Generalised linear models by Fisher scoring."""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, transpose
from cpu_fallback.glm_family import Link, Variance, moments, raw_residual, unit_deviance
from cpu_fallback.irls import gram, min_pivot
from cpu_fallback.iteration import State, until_done
from cpu_fallback.status import Status

_RUNNING = int(Status.NOT_CONVERGED)


class ScoringResult(NamedTuple):
    coef: Array
    cov: Array  # for a dispersion of 1
    pearson: Array
    deviance: Array
    information: Array  # the total weight, so the mean eigenvalue of the information
    count: Array
    iterations: Array
    status: Array


def escape_tolerance(like: Array) -> float:
    """How far a direction may break the signs that prove separation, as a share of its reach."""
    return 1e-7 if like.dtype == array_namespace(like).float64 else 1e-3


def fisher_scoring(
    y: Array,
    x: Array,
    offset: Array,
    weights: Array,
    parameter: Array,
    start: Array,
    penalty: Array,
    *,
    link: Link,
    variance: Variance,
    tol: float,
    max_iter: int,
) -> ScoringResult:
    """Solve Σ w (y − μ) μ′ x / V(μ) = penalty · coef, from `start`.

    `y` is (series, n), not finite where missing. `x` is (n, p) or (series, n, p), finite, with
    orthogonal columns of unit size. `offset` and `weights` are (n,) or as `y`; `parameter` is
    (series,); `penalty` is (series, p, p), or (series, 0, 0) for none.

    A step is halved if the mean leaves its range, or if the quasi-likelihood falls along it at over
    half the rate at which it first rose. The estimate is infinite if a step moves fitted values
    only towards responses that lie at the end of the link's range, since that can go on for ever.
    """
    xp = array_namespace(y, x)
    present = xp.isfinite(y)
    count = xp.sum(xp.astype(present, xp.int64), axis=-1)
    zero = xp.zeros_like(parameter)
    status = xp.full_like(count, _RUNNING, dtype=xp.uint8)
    live = {
        "y": xp.where(present, y, 0.0),
        "present": present,
        "offset": xp.where(present, offset, 0.0),
        "weights": xp.where(present, weights, 0.0),
        "parameter": parameter,
        "penalty": penalty,
        "coef": start,
        "move": xp.zeros_like(start),
        "promised": zero,
        "iterations": xp.astype(zero, xp.int32),
        "status": xp.where(
            count < (1 if penalty.shape[-1] else x.shape[-1]), int(Status.TOO_FEW), status
        ),
    } | ({"x": x} if x.ndim == 3 else {})

    def advance(live: State, iteration: int) -> Array:
        _score(live, live.get("x", x), link, variance, tol, iteration, iteration == max_iter)
        return (live["status"] == _RUNNING) & (iteration < max_iter)

    end = until_done(advance, live, ("coef", "factor", "pearson", "total", "iterations", "status"))
    status = end["status"]
    solved = (status == int(Status.OK)) | (status == int(Status.EXACT_FIT))
    known = solved | (status == _RUNNING)
    at = moments(apply_matrix(x, end["coef"]) + offset, link, variance, parameter[:, None])
    deviances = xp.where(present, weights * unit_deviance(y, at, variance, parameter[:, None]), 0.0)
    deviance = xp.where(status == int(Status.EXACT_FIT), 0.0, xp.sum(deviances, axis=-1))
    return ScoringResult(
        deviance=xp.where(known, deviance, xp.nan),
        coef=xp.where(known[:, None], end["coef"], xp.nan),
        cov=xp.where(solved[:, None, None], transpose(end["factor"]) @ end["factor"], xp.nan),
        pearson=xp.where(status == int(Status.OK), end["pearson"], xp.where(solved, zero, xp.nan)),
        information=xp.where(solved, end["total"], xp.nan),
        count=count,
        iterations=end["iterations"],
        status=status,
    )


def _score(
    live: State, x: Array, link: Link, variance: Variance, tol: float, iteration: int, last: bool
) -> None:
    """Judge the present coefficients; then end, step on, or take back half of the last step."""
    xp = array_namespace(x)
    coef, present, penalised = live["coef"], live["present"], live["penalty"].shape[-1] > 0
    eta = apply_matrix(x, coef) + live["offset"]
    at = moments(eta, link, variance, live["parameter"][:, None])
    weights = xp.where(present, live["weights"] * at.slope * (at.slope / at.variance), 0.0)
    residual = xp.where(present, raw_residual(live["y"], at, variance) / at.slope, 0.0)
    pearson, total = xp.sum(weights * residual * residual, axis=-1), xp.sum(weights, axis=-1)
    information, score = gram(x, weights), apply_matrix(transpose(x), weights * residual)
    if penalised:
        information = information + live["penalty"]
        score = score - apply_matrix(live["penalty"], coef)
    factor = linalg.whitening(information, min_pivot(x))
    whitened = apply_matrix(factor, score)
    step, energy = apply_matrix(transpose(factor), whitened), xp.sum(whitened**2, axis=-1)

    size = xp.sum(xp.abs(coef), axis=-1) + float(link.unitless)
    size = size + xp.max(xp.where(present, xp.abs(eta), 0.0), axis=-1)
    reach = total * size * size
    rounding = (4 * float(xp.finfo(x.dtype).eps)) ** 2 * reach
    allowed = tol**2 * (xp.minimum(pearson, reach) if link.unitless else pearson) + rounding
    gained = xp.sum(score * live["move"], axis=-1)
    retreat = ~((gained >= -live["promised"] / 2) & xp.isfinite(pearson)) & (iteration > 0)

    verdict = xp.where(xp.isnan(energy) & ~retreat, int(Status.SINGULAR), live["status"])
    verdict = xp.where((energy <= allowed) & xp.isfinite(pearson), int(Status.OK), verdict)
    exact = (verdict == int(Status.OK)) & (pearson <= 64 * rounding)
    verdict = xp.where(exact, int(Status.EXACT_FIT), verdict)
    if link.unitless and iteration and not penalised:
        escaping = _escapes(live["y"], xp.where(present, eta - live["eta"], 0.0), link)
        verdict = xp.where(escaping, int(Status.INFINITE), verdict)
    status = xp.where(live["status"] == _RUNNING, verdict, live["status"])

    share = xp.ones_like(energy)
    if link.unitless:  # far from the solution, the quadratic model can ask for absurd steps
        limit = 3 + float(link != Link.LOG) * xp.sqrt(xp.sum(coef * coef, axis=-1))
        share = xp.minimum(share, limit / xp.sqrt(xp.sum(step * step, axis=-1)))
    moving = (status == _RUNNING) & (not last)
    move = xp.where(retreat[:, None], live["move"] / 2, share[:, None] * step)
    live["coef"] = xp.where(moving[:, None], coef + xp.where(retreat[:, None], -move, move), coef)
    live["promised"] = xp.where(retreat, live["promised"] / 2, share * energy)
    live["iterations"] = live["iterations"] + xp.astype(moving, xp.int32)
    live |= {"move": move, "eta": eta, "status": status}
    live |= {"factor": factor, "pearson": pearson, "total": total}


def _escapes(y: Array, change: Array, link: Link) -> Array:
    xp = array_namespace(y)
    against = xp.where(y <= 0, change, xp.abs(change))
    if link != Link.LOG:
        against = xp.where(y >= 1, -change, against)
    reach = xp.max(xp.abs(change), axis=-1)
    return (reach > 1e-3) & (xp.max(against, axis=-1) <= escape_tolerance(y) * reach)
