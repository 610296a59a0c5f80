"""Far excesses and their probabilities on a block of rows, with intervals."""

from dataclasses import dataclass
from statistics import NormalDist

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.pareto import Drift, Goal, gpd_climb, gpd_parameters, tail_measure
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

    def answer(self, rows: Rows, theta: Array, time: Array, given: Array) -> Array:
        xp = array_namespace(theta)
        scaled = (time - rows.centre[:, None]) / rows.half[:, None]
        shape, log_scale = gpd_parameters(theta, scaled, self.drift)
        function = depth_of if self.inverse else excess_at
        found = function(shape, log_scale + xp.log(rows.unit)[:, None], given)
        return xp.where(given >= 0, found, xp.nan)

    def bootstrap(
        self, engine: Engine, rows: Rows, theta: Array, time: Array, given: Array, number: Array
    ) -> list[Array]:
        xp, found = array_namespace(theta), []
        for row, drawn in simulate(
            engine, rows, theta, self.drift, number, self.replicates, self.seed
        ):
            best = maximise(engine, drawn, self.drift)
            refit = xp.where(best.reached[:, None], best.theta, xp.nan)
            found.append(
                self.answer(drawn, refit, *(xp.take(v, row, axis=0) for v in (time, given)))
            )
        stacked = xp.reshape(xp.concat(found, axis=0), (given.shape[0], self.replicates, -1))
        flat = xp.reshape(xp.permute_dims(stacked, (0, 2, 1)), (-1, self.replicates))
        tails = ((1 - self.level) / 2, (1 + self.level) / 2)
        return [xp.reshape(row_quantile(flat, tail), given.shape) for tail in tails]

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
