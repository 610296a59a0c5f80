"""Far excesses and their probabilities on a block of rows, with intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.linalg import inverse, unpack_symmetric
from cpu_fallback.pareto import Drift, Goal, gpd_climb, gpd_parameters, tail_measure
from cpu_fallback.status import Status
from gpukit._engines.base import Engine
from gpukit.extremes._likelihood import depth_of, excess_at, maximise, simulate
from gpukit.extremes._peaks import row_quantile
from gpukit.extremes._sample import Rows, repeated

# How far inside the likelihood region each stage of a profile bound aims, as a share of its drop.
_MARGINS = (0.15, 0.03, 0.006, 0.002, 0.002)
_LIGHTEST = 0.005  # of the first barrier; under that, steps crawl along the edge of the support
_DEEPEST = 50.0


@dataclass(frozen=True)
class Question:
    """The excess at each given depth or, if `inverse`, the depth of each given excess.

    A depth is minus the log of the probability that an excess is passed. `theta` is in the units
    of the rows; `time` and `given` (rows, points) are in the user's.
    """

    drift: Drift
    inverse: bool
    level: float
    replicates: int
    seed: int

    def parameters(self, rows: Rows, theta: Array, time: Array) -> tuple[Array, Array, Array]:
        """The shape, the log scale in the user's unit, and the time in the rows' unit."""
        scaled = (time - rows.centre[:, None]) / rows.half[:, None]
        shape, log_scale = gpd_parameters(theta, scaled, self.drift)
        return shape, log_scale + array_namespace(theta).log(rows.unit)[:, None], scaled

    def answer(self, rows: Rows, theta: Array, time: Array, given: Array) -> Array:
        xp, (shape, log_scale, _) = array_namespace(theta), self.parameters(rows, theta, time)
        found = (depth_of if self.inverse else excess_at)(shape, log_scale, given)
        return xp.where(given >= 0, found, xp.nan)

    def bootstrap(
        self,
        engine: Engine,
        rows: Rows,
        theta: Array,
        time: Array,
        given: Array,
        information: Array,
        number: Array,
    ) -> list[Array]:
        """Studentised intervals of the tail measure. Percentile intervals fall far too low."""
        xp, pivots = array_namespace(theta), []
        depth = xp.where(given >= 0, given, xp.nan)
        if self.inverse:
            depth = xp.clip(self.answer(rows, theta, time, given), max=_DEEPEST)
        fitted = partial(self._measure, rows, theta, _covariance(information), time)
        centre, error = fitted(depth)
        for row, drawn in simulate(
            engine, rows, theta, self.drift, number, self.replicates, self.seed
        ):
            best = maximise(engine, drawn, self.drift)
            refit = xp.where((best.status == int(Status.OK))[:, None], best.theta, xp.nan)
            when, deep, truth = (xp.take(v, row, axis=0) for v in (time, depth, centre))
            found, spread = self._measure(drawn, refit, _covariance(best.information), when, deep)
            pivots.append((truth - found) / spread)
        stacked = xp.reshape(xp.concat(pivots, axis=0), (given.shape[0], self.replicates, -1))
        flat = xp.reshape(xp.permute_dims(stacked, (0, 2, 1)), (-1, self.replicates))
        tails = ((1 - self.level) / 2, (1 + self.level) / 2)
        reaches = [xp.reshape(row_quantile(flat, tail), given.shape) for tail in tails]
        if self.inverse:
            return [_depth_where_band_meets(fitted, reach, given) for reach in reaches[::-1]]
        ends = (centre + reach * error for reach in reaches)
        return [
            xp.where(depth == xp.inf, xp.where(end >= 0, xp.inf, -1 / end), depth * xp.exp(end))
            for end in ends
        ]

    def _measure(
        self, rows: Rows, theta: Array, cov: Array, time: Array, depth: Array
    ) -> tuple[Array, Array]:
        """The tail measure and its standard error."""
        xp, (shape, log_scale, scaled) = array_namespace(theta), self.parameters(rows, theta, time)
        measure, *by = tail_measure(*xp.broadcast_arrays(shape, log_scale, depth))[:3]
        by_slope = (
            xp.zeros_like(measure) if self.drift == Drift.NONE else scaled * by[self.drift - 1]
        )
        gradient = xp.stack([*by, by_slope], axis=-1)
        return measure, xp.sqrt(xp.sum((gradient @ cov) * gradient, axis=-1))

    def profile(
        self, engine: Engine, rows: Rows, theta: Array, time: Array, given: Array, summit: Array
    ) -> list[Array]:
        """The least and greatest answers among parameters that a likelihood ratio test accepts."""
        xp, points, found = array_namespace(theta), given.shape[1], []
        for row, repeat in repeated(engine, rows, 2 * points):
            point = row * points + repeat // 2
            side = xp.astype(2 * (repeat % 2) - 1, theta.dtype) * (-1 if self.inverse else 1)
            when, asked = (xp.take(xp.reshape(v, (-1,)), point) for v in (time, given))
            start, height = xp.take(theta, row, axis=0), xp.take(summit, row)
            found.append(self._bound(engine, rows.take(row), start, height, when, asked, side))
        ends = xp.reshape(xp.concat(found), (*given.shape, 2))
        return [ends[..., 0], ends[..., 1]]

    def _bound(
        self,
        engine: Engine,
        rows: Rows,
        theta: Array,
        summit: Array,
        time: Array,
        given: Array,
        side: Array,
    ) -> Array:
        """Raises or lowers the excess at a depth, behind a fading barrier on the likelihood.

        For the depth of an excess, each stage takes the depth that the last one gives it.
        """
        xp, drop = array_namespace(theta), NormalDist().inv_cdf((1 + self.level) / 2) ** 2 / 2
        shift = ((time - rows.centre) / rows.half)[:, None]
        theta = xp.concat([*gpd_parameters(theta, shift, self.drift), theta[:, 2:]], axis=1)
        theta = xp.where((given >= 0)[:, None], theta, xp.nan)
        times = rows.time if self.drift == Drift.NONE else rows.time - shift
        depth, weight = given, None
        for margin in _MARGINS:
            if self.inverse:
                depth = depth_of(theta[:, 0], theta[:, 1], given / rows.unit)
                depth = xp.where(depth > _DEEPEST, _DEEPEST, depth)
            if weight is None:  # a fraction of the measure's standard error
                _, by_shape, by_scale, *_ = tail_measure(theta[:, 0], theta[:, 1], depth)
                spread = xp.abs(by_shape * (1 + theta[:, 0])) + xp.abs(by_scale)
                weight = 0.25 * spread / xp.sqrt(xp.astype(rows.count, theta.dtype))
                lightest = weight * _LIGHTEST
            goal = Goal(weight, side, depth, summit - drop)
            stage = engine.run(gpd_climb, rows.y, times, theta, goal, drift=self.drift, tol=1e-5)
            theta, cut = stage.theta, margin * drop / (stage.log_likelihood - goal.floor)
            weight = xp.maximum(weight * xp.clip(cut, 0.1, 1.0), lightest)
        # To first order, the barrier has cost the tail measure just its weight.
        shape, log_scale, rest = theta[:, 0], theta[:, 1], side * goal.weight
        shape = xp.where(depth == xp.inf, shape + rest * xp.exp(log_scale), shape)
        log_scale = xp.where(depth == xp.inf, log_scale, log_scale + rest) + xp.log(rows.unit)
        found = (depth_of if self.inverse else excess_at)(shape, log_scale, given)
        unbeatable = (found == xp.inf) & (side < 0 if self.inverse else side > 0)
        return xp.where((stage.converged != 0) | unbeatable, found, xp.nan)


def _covariance(information: Array) -> Array:
    return inverse(unpack_symmetric(information, 3))


def _depth_where_band_meets(
    fitted: Callable[[Array], tuple[Array, Array]], reach: Array, excess: Array
) -> Array:
    """Bisects for the depth at which the fitted excess, moved by `reach` errors, is `excess`."""
    xp = array_namespace(excess)
    low, high = xp.zeros_like(excess), xp.full_like(excess, _DEEPEST)
    for _ in range(40):
        depth = (low + high) / 2
        measure, error = fitted(depth)
        short = depth * xp.exp(measure + reach * error) < excess
        low, high = xp.where(short, depth, low), xp.where(short, high, depth)
    return xp.where(reach == reach, xp.where(high == _DEEPEST, xp.inf, low), xp.nan)
