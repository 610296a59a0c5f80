"""Newton's method on the likelihood of the generalised Pareto distribution (GPD).

The parameters are the shape and the log scale at time 0, and the slope of one of them.
"""

from enum import IntEnum
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.iteration import State, until_done

MAX_EVALUATIONS = 100
_EDGE = 1e-3  # a shape this near −1 ends a climb that has no barrier
_SMALLEST_FRACTION = 1e-6
_SERIES_WITHIN = 0.1


class Drift(IntEnum):
    """What changes with time."""

    NONE = 0
    SHAPE = 1
    SCALE = 2


class Goal(NamedTuple):
    """What each series climbs. With `side` 0 it is the log-likelihood ℓ.

    With `side` ±1 it is ±`tail_measure` + weight · log(ℓ − floor), whose summit nears an end of
    the profile interval as the weight falls. Both gain weight · log(1 + shape) at the first and
    the last time, since ℓ has no bound at shapes under −1.
    """

    weight: Array
    side: Array
    depth: Array
    floor: Array


class Summit(NamedTuple):
    theta: Array  # (series, 3)
    curvature: Array  # (series, 6): the lower triangle of minus the goal's Hessian
    log_likelihood: Array
    converged: Array
    iterations: Array


def gpd_climb(
    y: Array, time: Array, start: Array, goal: Goal, *, drift: Drift, tol: float
) -> Summit:
    """Climb from `start` (series, 3), drawn towards 0 until it is allowed. NaN starts stay NaN.

    `y` and `time` are (series, n). Only `y` may be NaN, and it should be of order 1.
    """
    xp = array_namespace(y)
    present, zero = y == y, xp.zeros_like(start[:, 0])
    sloped = time if drift == Drift.SHAPE else xp.zeros_like(time)
    live = {"y": y, "time": time, "theta": start * 0, "step": start, **goal._asdict()}
    live |= {"fraction": zero + 1, "height": zero - xp.inf, "log_likelihood": zero + xp.nan}
    live |= {
        "curvature": xp.concat([start, start], axis=1) * xp.nan,
        "first": xp.min(xp.where(present, sloped, xp.inf), axis=1),
        "last": xp.max(xp.where(present, sloped, -xp.inf), axis=1),
        "count": xp.sum(xp.astype(present, y.dtype), axis=1),
    }

    def advance(s: State, iteration: int) -> Array:
        trial = s["theta"] + s["fraction"][:, None] * s["step"]
        level, gradient, information = _derivatives(s["y"], s["time"], trial, drift)
        rooms = [1 + trial[:, 0] + trial[:, 2] * s[end] for end in ("first", "last")]
        height, gradient, curvature, gain = _objective(
            s, trial, level, gradient, information, rooms
        )
        noise = 16 * xp.finfo(y.dtype).eps * (xp.abs(level) + s["count"]) * gain
        room = xp.minimum(*rooms)
        better = (room > 0) & xp.isfinite(height) & (height >= s["height"] - noise)

        step, concave = _newton_step(gradient, curvature)
        decrement = sum(g * d for g, d in zip(gradient, step, strict=True))
        reach = xp.ones_like(level)
        for size in map(xp.abs, step):
            reach = xp.where(size > reach, size, reach)
        for end, left in zip(("first", "last"), rooms, strict=True):
            used = -(step[0] + step[2] * s[end]) / (0.75 * left)
            reach = xp.where(used > reach, used, reach)

        s["theta"] = xp.where(better[:, None], trial, s["theta"])
        s["step"] = xp.where(better[:, None], xp.stack(step, axis=1), s["step"])
        s["curvature"] = xp.where(better[:, None], xp.stack(curvature, axis=1), s["curvature"])
        s["fraction"] = xp.where(better, 1 / reach, s["fraction"] / 2)
        s["height"] = xp.where(better, height, s["height"])
        s["log_likelihood"] = xp.where(better, level, s["log_likelihood"])
        converged = (
            better & concave & (decrement < tol * xp.where(s["side"] == 0, 1.0, s["weight"]))
        )
        s["converged"] = xp.astype(converged, xp.int64)
        s["iterations"] = xp.full_like(s["converged"], iteration + 1)
        ended = converged | (better & (room < _EDGE) & (s["weight"] == 0)) | xp.isnan(trial[:, 0])
        return ~ended & (s["fraction"] > _SMALLEST_FRACTION) & (iteration + 1 < MAX_EVALUATIONS)

    return Summit(**until_done(advance, live, Summit._fields))


def _derivatives(
    y: Array, time: Array, theta: Array, drift: Drift
) -> tuple[Array, list[Array], list[Array]]:
    """The log-likelihood, its gradient, and the lower triangle of minus its Hessian by rows."""
    xp = array_namespace(y)
    present = y == y
    y, time, ones = (
        xp.where(present, y, 0.0),
        xp.where(present, time, 0.0),
        xp.astype(present, y.dtype),
    )
    shape, log_scale = gpd_parameters(theta, time, drift)
    z = y * xp.exp(-log_scale)
    w = shape * z
    r, log = 1 / (1 + w), xp.log1p(w)
    # q = log(1 + w) / w and its derivatives cancel near 0, so there they come from a series.
    small, series = xp.abs(w) < _SERIES_WITHIN, xp.zeros_like(w)
    for k in range(13, 1, -1):
        series = k * (k - 1) / (k + 1) - w * series
    q1 = xp.where(small, -(r * r + w * series) / 2, (r - log / w) / w)
    q2 = xp.where(small, series, -(r * r + 2 * q1) / w)
    q = xp.where(small, r - w * q1, log / w)

    zr = z * r
    by_shape, by_scale = -zr - z * z * q1, (1 + shape) * zr - ones
    both, shapes, scales = zr * r * (z - 1), z * z * z * q2 - zr * zr, (1 + shape) * zr * r
    terms = [-(ones * log_scale + log + z * q), by_shape, by_scale, shapes, both, scales]
    if drift != Drift.NONE:
        own = (by_shape, shapes, both) if drift == Drift.SHAPE else (by_scale, both, scales)
        terms += [*(time * term for term in own), time * time * own[drift]]
    sums = [xp.sum(term, axis=1) for term in terms]
    if drift == Drift.NONE:
        sums += [xp.zeros_like(sums[0])] * 3 + [xp.ones_like(sums[0])]
    return sums[0], [sums[1], sums[2], sums[6]], [*sums[3:6], *sums[7:]]


def gpd_parameters(theta: Array, time: Array, drift: Drift) -> tuple[Array, Array]:
    """The shape and the log scale, which broadcast with `time` (series, n)."""
    shape, log_scale, slope = (theta[:, k : k + 1] for k in range(3))
    if drift == Drift.SHAPE:
        return shape + slope * time, log_scale
    return shape, (log_scale + slope * time if drift == Drift.SCALE else log_scale)


def tail_measure(shape: Array, log_scale: Array, depth: Array) -> tuple[Array, ...]:
    """A smooth measure that rises with the excess whose chance is exp(−depth).

    It is the log of that excess over `depth`; for an infinite depth, −1 / end point. Returns it,
    its derivatives by shape and log scale, and the lower triangle of its Hessian.
    """
    xp = array_namespace(shape)
    x = shape * depth
    size, square = xp.abs(x), x * x
    small, fall = size < _SERIES_WITHIN, xp.exp(-size)
    # The even part of log((exp(x) − 1) / x), and its two derivatives.
    even = xp.where(
        small,
        square * (1 / 24 - square * (1 / 2880 - square / 181440)),
        size / 2 + xp.log((1 - fall) / size),
    )
    odd = (1 / (1 - fall) - 0.5 - 1 / size) * size / x
    odd = xp.where(small, x * (1 / 12 - square * (1 / 720 - square / 30240)), odd)
    bend = xp.where(small, 1 / 12 - square / 240, 1 / square - fall / ((1 - fall) * (1 - fall)))
    zero, rate = xp.zeros_like(shape), xp.exp(-log_scale)
    finite = (
        log_scale + x / 2 + even,
        depth * (0.5 + odd),
        zero + 1,
        depth * depth * bend,
        zero,
        zero,
    )
    endless = (shape * rate, rate, -shape * rate, zero, -rate, shape * rate)
    return tuple(xp.where(depth == xp.inf, a, b) for a, b in zip(endless, finite, strict=True))


_PAIRS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


def _objective(
    s: State, theta: Array, level: Array, g: list[Array], h: list[Array], rooms: list[Array]
) -> tuple[Array, list[Array], list[Array], Array]:
    """The goal's height, gradient and curvature, and its derivative by the log-likelihood."""
    xp = array_namespace(level)
    weight, side, bounding, spare = s["weight"], s["side"], s["side"] != 0, level - s["floor"]
    gain, bend = xp.where(bounding, weight / spare, 1.0), xp.where(bounding, 1 / spare, 0.0)
    aim = [
        xp.where(bounding, side * v, 0.0)
        for v in tail_measure(theta[:, 0], theta[:, 1], s["depth"])
    ]
    height = xp.where(bounding, aim[0] + weight * xp.log(spare), level)
    h = [gain * (h[k] + bend * g[i] * g[j]) for k, (i, j) in enumerate(_PAIRS)]
    h[:3] = [h[k] - aim[3 + k] for k in range(3)]
    g = [gain * g[0] + aim[1], gain * g[1] + aim[2], gain * g[2]]
    for end, room in zip((s["first"], s["last"]), rooms, strict=True):
        push, stiffness = weight / room, weight / (room * room)
        height = height + weight * xp.log(room)
        g[0], g[2] = g[0] + push, g[2] + push * end
        h[0], h[3], h[5] = h[0] + stiffness, h[3] + stiffness * end, h[5] + stiffness * end * end
    return height, g, h, gain


def _newton_step(g: list[Array], h: list[Array]) -> tuple[list[Array], Array]:
    """Solves by L D L', with |D| so that the step always climbs. Also whether D was positive."""
    xp = array_namespace(g[0])
    # The log scale goes first: the likelihood is always concave in it.
    d1 = h[2]
    l01, l21 = h[1] / d1, h[4] / d1
    d0 = h[0] - l01 * h[1]
    l20 = (h[3] - l21 * h[1]) / d0
    d2 = h[5] - l21 * h[4] - l20 * l20 * d0
    v0 = g[0] - l01 * g[1]
    x2 = (g[2] - l21 * g[1] - l20 * v0) / xp.abs(d2)
    x0 = v0 / xp.abs(d0) - l20 * x2
    return [x0, g[1] / xp.abs(d1) - l01 * x0 - l21 * x2, x2], (d0 > 0) & (d1 > 0) & (d2 > 0)
