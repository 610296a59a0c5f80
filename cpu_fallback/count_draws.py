"""Poisson, gamma and normal draws by rejection, as pure functions of their counters."""

from collections.abc import Callable
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.iteration import State, until_done
from cpu_fallback.philox import random_words
from cpu_fallback.special import special

POISSON_STREAM, GAMMA_STREAM, NORMAL_STREAM = 50, 51, 52
# Under this mean, Poisson draws invert the distribution; from it on, they use rejection.
_SMALL_MEAN = 10.0
_LARGEST_SMALL_DRAW = 60


class Counters(NamedTuple):
    """Attempt a at position i takes the draw i + a · length. The arrays broadcast together."""

    seed: int
    series: Array
    replicate: Array
    position: Array
    length: int


def poisson(mean: Array, counters: Counters) -> Array:
    """`mean` is float64, finite and not negative."""
    return _first_accepted(_poisson_attempt, mean, POISSON_STREAM, counters)


def unit_gamma(variance: Array, counters: Counters) -> Array:
    """Gamma draws of mean 1 and a variance above 0."""
    return _first_accepted(_gamma_attempt, variance, GAMMA_STREAM, counters)


def normal(counters: Counters) -> Array:
    xp = array_namespace(counters.series)
    unused = xp.astype(counters.series, xp.float64)
    return _first_accepted(lambda _, u: _polar(u), unused, NORMAL_STREAM, counters)


def _first_accepted(
    attempt: Callable[[Array, list[Array]], Array], value: Array, stream: int, counters: Counters
) -> Array:
    """`attempt` takes the parameter and four uniform draws, and gives NaN to reject."""
    xp = array_namespace(value)
    arrays = xp.broadcast_arrays(value, counters.series, counters.replicate, counters.position)
    names = ("value", "series", "replicate", "position")

    def advance(live: State, turn: int) -> Array:
        own = {"series": live["series"], "replicate": live["replicate"]}
        draw = live["position"] + turn * counters.length
        words = random_words(counters.seed, stream=stream, draw=draw, **own)
        uniform = [(xp.astype(word, xp.float64) + 0.5) / 2**32 for word in words]
        live["drawn"] = attempt(live["value"], uniform)
        return xp.isnan(live["drawn"]) & xp.isfinite(live["value"])

    live = {name: xp.reshape(array, (-1,)) for name, array in zip(names, arrays, strict=True)}
    return xp.reshape(until_done(advance, live, ("drawn",))["drawn"], arrays[0].shape)


def _polar(u: list[Array]) -> Array:
    xp, across, up = array_namespace(u[0]), 2 * u[0] - 1, 2 * u[1] - 1
    square = across * across + up * up
    return xp.where(square < 1, across * xp.sqrt(-2 * xp.log(square) / square), xp.nan)


def _gamma_attempt(variance: Array, u: list[Array]) -> Array:
    """Marsaglia and Tsang's method, boosted when the shape is under 1."""
    xp, z = array_namespace(variance), _polar(u)
    d = 1 / variance + xp.astype(variance > 1, xp.float64) - 1 / 3
    root = 1 + z / xp.sqrt(9 * d)
    cube = root * root * root
    accepted = (root > 0) & (xp.log(u[2]) < z * z / 2 + d * (1 - cube + xp.log(cube)))
    boost = xp.where(variance > 1, xp.exp(xp.log(u[3]) * variance), 1.0)
    return xp.where(accepted, d * cube * boost * variance, xp.nan)


def _poisson_attempt(mean: Array, u: list[Array]) -> Array:
    """Hörmann's transformed rejection with a squeeze, or inversion for small means."""
    xp, small = array_namespace(mean), mean < _SMALL_MEAN
    b = 0.931 + 2.53 * xp.sqrt(mean)
    a, centred = 0.02483 * b - 0.059, u[0] - 0.5
    edge = 0.5 - xp.abs(centred)
    k = xp.floor((2 * a / edge + b) * centred + mean + 0.43)
    squeezed = (edge >= 0.07) & ((0.9277 - u[1]) * (b - 2) >= 3.6224)
    height = u[1] * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
    under = xp.log(height) <= k * xp.log(mean) - mean - special("gammaln", xp.abs(k) + 1)
    hopeless = (k < 0) | ((edge < 0.013) & (u[1] > edge))
    drawn = xp.where(squeezed | (under & ~hopeless), k, xp.nan)

    mass, count = xp.exp(-mean), xp.zeros_like(mean)
    left = xp.where(small, u[0] - mass, 0.0)
    for value in range(1, _LARGEST_SMALL_DRAW + 1):
        if not xp.any(left > 0):
            break
        count, mass = count + xp.astype(left > 0, xp.float64), mass * mean / value
        left = left - mass
    return xp.where(small, count, drawn)
