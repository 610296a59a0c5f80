"""Working correlations that fall with distance, fitted by least squares."""

import math
from itertools import product

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, apply_matrix, constant, identity, transpose
from cpu_fallback.glm_family import within
from cpu_fallback.iteration import State, until_done
from gpukit.glm._clusters import Clusters
from gpukit.glm._pairwise import Pairwise, time_gaps
from gpukit.glm._working import STRONGEST, Residuals

_LOG_RATES = (-9.0, 6.0)
_MAX_STEPS = 40


class Decay(Pairwise):
    """Distances count in `unit`s, a typical short one, so that nothing depends on their own."""

    starts: list[tuple[float, ...]]
    bounds: list[tuple[float, float]]

    def measure(self, distances: np.ndarray, short: np.ndarray) -> np.ndarray:
        """Sorts pairs into kinds by distance, and returns the distinct ones."""
        short = np.sort(short[short > 0])
        self.unit = float(short[(short.size - 1) // 2]) if short.size else 1.0
        lags, kinds = np.unique(np.round(distances / self.unit, 9), return_inverse=True)
        self._tables["lags"] = lags = lags if lags.size else np.ones(1)
        self.classify(kinds, lags.size)
        return lags

    def measure_time(self) -> np.ndarray:
        gaps, turn = time_gaps(self.clusters), self.clusters.turn
        return self.measure(gaps, gaps[turn[self.second] == turn[self.first] + 1])

    def curve(self, alpha: Array, lags: Array) -> tuple[Array, list[Array]]:
        """Correlations (rows, lags) for `alpha` (rows, parameters), and their derivatives."""
        raise NotImplementedError

    def estimate(self, state: State, tables: State, residuals: Residuals, first: bool) -> State:
        xp, lags, shape = array_namespace(residuals.used), tables["lags"], state["alpha"].shape
        rows = shape[0] * shape[1]
        means, counts = (
            xp.reshape(v, (rows, lags.shape[0])) for v in self.averages(tables, residuals)
        )
        shares = counts / within(xp.sum(counts, axis=-1, keepdims=True), 1.0, xp.inf)
        alpha = xp.reshape(state["alpha"], (rows, shape[2]))
        if first:
            starts = constant(self.starts, lags)
            curves = self.curve(starts, lags)[0]
            losses = shares @ transpose(curves**2) - 2 * (shares * means) @ transpose(curves)
            alpha = xp.take(starts, xp.argmin(losses, axis=-1), axis=0)
        alpha = self._least_squares(alpha, means, shares, lags)
        low, high = (constant(ends, lags) for ends in zip(*self.bounds, strict=True))
        enough = xp.sum(xp.astype(counts > 0, lags.dtype), axis=-1, keepdims=True) >= shape[2]
        known = xp.broadcast_to(enough, alpha.shape)
        return {
            "alpha": xp.reshape(alpha, shape),
            "known": xp.reshape(xp.astype(known, lags.dtype), shape),
            "edge": xp.any(
                xp.reshape(known & ((alpha == low) | (alpha == high)), shape), axis=(1, 2)
            ),
            "rho": xp.reshape(self.curve(alpha, lags)[0], state["rho"].shape),
        }

    def _least_squares(self, alpha: Array, means: Array, shares: Array, lags: Array) -> Array:
        """Levenberg and Marquardt's steps. A parameter that pushes against a bound sits out."""
        xp = array_namespace(alpha)
        low, high = (constant(ends, lags) for ends in zip(*self.bounds, strict=True))

        def advance(live: State, iteration: int) -> Array:
            alpha, shares = live["alpha"], live["shares"]
            rho, slopes = self.curve(alpha, lags)
            jacobian, gap = xp.stack(slopes, axis=1), live["means"] - rho
            pull = apply_matrix(jacobian, shares * gap)
            held = ((alpha <= low) & (pull < 0)) | ((alpha >= high) & (pull > 0))
            jacobian, pull = xp.where(held[..., None], 0.0, jacobian), xp.where(held, 0.0, pull)
            damping = identity(alpha.shape[1], alpha) * live["damping"][:, None, None]
            curvature = (jacobian * shares[:, None, :]) @ transpose(jacobian) + damping
            step = apply_matrix(linalg.inverse(curvature), pull)
            trial = xp.minimum(xp.maximum(alpha + within(step, -1.0, 1.0), low), high)
            change = self.curve(trial, lags)[0] - rho
            gain = xp.sum(shares * change * (2 * gap - change), axis=-1)
            promised = xp.sum(pull * (trial - alpha), axis=-1)
            live["alpha"] = xp.where(gain[:, None] >= -1e-16, trial, alpha)
            eased = xp.where(
                gain > 0.5 * promised - 1e-16, live["damping"] / 8, live["damping"] * 6
            )
            live["damping"] = within(eased, 1e-12, 1e6)
            return (xp.sum(shares * change**2, axis=-1) > 1e-20) & (iteration < _MAX_STEPS)

        live = {"alpha": alpha, "means": means, "shares": shares}
        return until_done(advance, live | {"damping": xp.full_like(alpha[:, 0], 1e-4)}, ("alpha",))[
            "alpha"
        ]


class Autoregressive(Decay):
    """The correlation can be negative only on a grid of times. Off one, a log rate is fitted."""

    parameters = ("correlation",)

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        lags = self.measure_time()
        self.on_grid = bool(np.allclose(lags, np.maximum(np.round(lags), 1), rtol=0, atol=1e-6))
        if self.on_grid:
            self._tables["lags"] = np.round(lags)
        values = np.linspace(-0.9, 0.9, 7) if self.on_grid else np.arange(-5.0, 4)
        self.starts = [(value,) for value in values.tolist()]
        self.bounds = [(-STRONGEST, STRONGEST) if self.on_grid else _LOG_RATES]

    def curve(self, alpha: Array, lags: Array) -> tuple[Array, list[Array]]:
        xp = array_namespace(alpha)
        if self.on_grid:
            return alpha**lags, [lags * alpha ** (lags - 1)]
        decay = xp.exp(alpha) * lags
        rho = xp.exp(-decay)
        return rho, [-decay * rho]

    def reported(self, state: State) -> Array:
        xp, alpha = array_namespace(state["alpha"]), state["alpha"]
        if self.on_grid:
            return xp.sign(alpha) * xp.abs(alpha) ** (1 / self.unit)
        return xp.exp(-xp.exp(alpha) / self.unit)


class DampedExponential(Decay):
    """correlation ^ (gap ^ damping), as exp(−exp(log rate) · gap ^ damping)."""

    parameters = ("correlation", "damping")

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        self._tables["lags"] = np.maximum(self.measure_time(), 1e-9)
        self.starts = list(product((-3.0, -1.5, -0.5, 0.5, 1.5), (0.1, 0.6, 1.2)))
        self.bounds = [_LOG_RATES, (0.0, 2.0)]

    def curve(self, alpha: Array, lags: Array) -> tuple[Array, list[Array]]:
        xp = array_namespace(alpha)
        decay = xp.exp(alpha[:, :1] + alpha[:, 1:] * xp.log(lags))
        rho = xp.exp(-decay)
        return rho, [-decay * rho, -decay * rho * xp.log(lags)]

    def reported(self, state: State) -> Array:
        xp, (rate, damping) = (
            array_namespace(state["alpha"]),
            (state["alpha"][..., k] for k in (0, 1)),
        )
        return xp.stack([xp.exp(-xp.exp(rate - damping * math.log(self.unit))), damping], axis=-1)


class Variogram(Decay):
    """1 − nugget − partial sill · (1 − exp(−distance / range)).

    Its unknowns are the log rate, the share of the correlation that decays, and the correlation at
    no distance, since bounds on each of these alone keep the matrix positive definite.
    """

    parameters = ("range", "partial sill", "nugget")

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        if (coords := clusters.coords) is None:
            raise ValueError("the spatial correlation needs coords=, the place of each observation")
        distances = np.linalg.norm(coords[self.second] - coords[self.first], axis=1)
        nearest = np.full(len(coords), np.inf)
        for end in (self.first, self.second):
            np.minimum.at(nearest, end, np.where(distances > 0, distances, np.inf))
        self.measure(distances, nearest[np.isfinite(nearest)])
        self.starts = list(product((-4.0, -2.5, -1.0, 0.5), (0.4, 0.9), (0.1, 0.45, 0.8)))
        self.bounds = [_LOG_RATES, (0.0, 1.0), (0.0, STRONGEST)]

    def curve(self, alpha: Array, lags: Array) -> tuple[Array, list[Array]]:
        xp = array_namespace(alpha)
        decay, share, top = xp.exp(alpha[:, :1]) * lags, alpha[:, 1:2], alpha[:, 2:]
        left = xp.exp(-decay)
        shape = 1 - share + share * left
        return top * shape, [-top * share * decay * left, top * (left - 1), shape]

    def reported(self, state: State) -> Array:
        xp, (rate, share, top) = (
            array_namespace(state["alpha"]),
            (state["alpha"][..., k] for k in range(3)),
        )
        reach = xp.where(top * share > 0, self.unit * xp.exp(-rate), xp.nan)
        return xp.stack([reach, top * share, 1 - top], axis=-1)
