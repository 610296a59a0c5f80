"""The generalised Pareto distribution on a block of rows: its tail, its fit and its draws."""

from collections.abc import Iterator
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices
from cpu_fallback.draws import Draw, draws
from cpu_fallback.pareto import Drift, Goal, Summit, gpd_climb, gpd_parameters
from cpu_fallback.status import Status
from gpukit._engines.base import Engine
from gpukit.extremes._sample import Rows, repeated

_NEAR_EDGE = -0.9
_BARRIERS = (0.3, 0.03, 0.003, 0.0)
_REFIT_STREAM = 90


class Maximum(NamedTuple):
    """In the units of `Rows`. At BOUNDARY it is the highest point found beside the edge."""

    theta: Array
    information: Array  # its lower triangle
    log_likelihood: Array
    iterations: Array
    status: Array

    @property
    def reached(self) -> Array:
        return (self.status == int(Status.OK)) | (self.status == int(Status.BOUNDARY))


def excess_at(shape: Array, log_scale: Array, depth: Array) -> Array:
    """The excess that is passed with probability exp(−depth)."""
    xp = array_namespace(shape)
    return xp.exp(log_scale) * xp.where(shape == 0, depth, xp.expm1(shape * depth) / shape)


def depth_of(shape: Array, log_scale: Array, excess: Array) -> Array:
    """Minus the log of the probability of passing `excess`; infinite past the end point."""
    xp = array_namespace(shape)
    z = excess * xp.exp(-log_scale)
    return xp.where(shape * z <= -1, xp.inf, xp.where(shape == 0, z, xp.log1p(shape * z) / shape))


def tolerance(like: Array) -> float:
    """On Newton's decrement, which is the squared distance left in standard errors."""
    return 1e-15 if array_namespace(like).finfo(like.dtype).bits == 64 else 1e-6


def maximise(engine: Engine, rows: Rows, drift: Drift, flat: Maximum | None = None) -> Maximum:
    """The local maximum with shapes over −1. A trend starts from `flat`, the fit without one."""
    xp = array_namespace(rows.y)
    status = rows.status(fewest=3 if drift == Drift.NONE else 4)
    usable = (status == int(Status.OK))[:, None]
    if drift == Drift.NONE:
        start = _from_moments(rows)
    else:
        flat = flat or maximise(engine, rows, Drift.NONE)
        start = xp.where((flat.status == int(Status.OK))[:, None], flat.theta, 0.0)
    summit = _climb(engine, rows, xp.where(usable, start, xp.nan), drift, 0.0)
    (stuck,) = xp.nonzero(failed := usable[:, 0] & (summit.converged == 0))
    if stuck.shape[0]:
        # The edge may have caught the climb on its way to a maximum. A fading barrier holds it off.
        own, theta, spent = rows.take(stuck), xp.take(start, stuck, axis=0), 0
        for weight in _BARRIERS:
            again = _climb(engine, own, theta, drift, weight)
            theta, spent = again.theta, spent + again.iterations
        again = again._replace(iterations=spent + xp.take(summit.iterations, stuck))
        place = xp.where(failed, xp.cumulative_sum(xp.astype(failed, xp.int64)) - 1, 0)
        merged = (
            xp.where(failed[:, None] if new.ndim == 2 else failed, xp.take(new, place, axis=0), old)
            for new, old in zip(again, summit, strict=True)
        )
        summit = Summit(*merged)
        failed = failed & (summit.converged == 0)
        lowest = summit.theta[:, 0] - (xp.abs(summit.theta[:, 2]) if drift == Drift.SHAPE else 0)
        status = xp.where(failed, int(Status.NOT_CONVERGED), status)
        status = xp.where(failed & (lowest < _NEAR_EDGE), int(Status.BOUNDARY), status)
    return Maximum(
        summit.theta,
        summit.curvature,
        summit.log_likelihood,
        xp.where(usable[:, 0], summit.iterations, 0),
        status,
    )


def _climb(engine: Engine, rows: Rows, start: Array, drift: Drift, weight: float) -> Summit:
    zero = array_namespace(start).zeros_like(rows.unit)
    goal, tol = Goal(zero + weight, zero, zero, zero), 1e-5 if weight else tolerance(start)
    return engine.run(gpd_climb, rows.y, rows.time, start, goal, drift=drift, tol=tol)


def _from_moments(rows: Rows) -> Array:
    """The shape and scale that match the mean and variance, kept inside the support."""
    xp = array_namespace(rows.y)
    y = xp.where(rows.y == rows.y, rows.y, 1.0) - 1
    variance = xp.sum(y * y, axis=1) / xp.astype(rows.count, y.dtype)
    shape = xp.maximum((1 - 1 / variance) / 2, -0.9 / xp.max(y, axis=1))
    shape = xp.where(shape > -0.5, shape, -0.5)
    return xp.stack([shape, xp.log1p(-shape), xp.zeros_like(shape)], axis=1)


def simulate(
    engine: Engine,
    rows: Rows,
    theta: Array,
    drift: Drift,
    number: Array,
    replicates: int,
    seed: int,
) -> Iterator[tuple[Array, Rows]]:
    """`replicates` samples from each row's fit, at its own times. Yields their rows, and them."""
    xp, size = array_namespace(theta), rows.y.shape[1]
    for row, replicate in repeated(engine, rows, replicates):
        own, key = rows.take(row), (xp.take(number, row) * replicates + replicate) & 0xFFFFFFFF
        depth = engine.run(
            draws,
            key,
            theta,
            kind=Draw.EXPONENTIAL,
            size=size,
            run=1,
            seed=seed,
            stream=_REFIT_STREAM,
        )
        y = excess_at(*gpd_parameters(xp.take(theta, row, axis=0), own.time, drift), depth)
        present = (indices(size, y) < own.count[:, None]) & (y == y)
        y = xp.where(present, y, 0.0)
        unit = xp.sum(y, axis=1) / xp.astype(own.count, y.dtype)
        yield (
            row,
            own._replace(y=xp.where(present, y / unit[:, None], xp.nan), unit=own.unit * unit),
        )
