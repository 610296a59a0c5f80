"""Estimating the parameter k of a variance function, with the coefficients refitted for each k."""

import math
from collections.abc import Callable

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.glm_family import Variance, within
from cpu_fallback.iteration import State, until_done
from cpu_fallback.special import special
from cpu_fallback.status import Status
from gpukit._engines.base import Arrays
from gpukit.glm._family import Family
from gpukit.glm._problem import Problem
from gpukit.glm._rows import chosen

_POWERS = (0.0, 3.0)
# The range of k μ at the largest mean. Under it, k is 0.
_LOG_EXCESS = (math.log(1e-4), math.log(1e12))
_MAX_STEPS = 60
_TOLERANCE = 1e-8


def estimate_parameter(
    family: Family,
    problem: Problem,
    first: Arrays,
    score: Callable[[Problem, Array, Array], Arrays],
) -> Arrays:
    """The fit at the root of k's equation, by secants that keep inside a bracket.

    The unknown is k for a power, and otherwise log(k μ) at the largest mean. `first` is the fit
    with a variance proportional to the mean, and `score` makes the others.
    """
    xp, power = array_namespace(problem.y), family.variance == Variance.POWER
    low, high = _POWERS if power else _LOG_EXCESS
    mean = family.moments(problem.predictor(first["coef"]), first["variance_parameter"]).mean
    largest = xp.max(xp.where(xp.isnan(problem.y), 0.0, mean), axis=-1)
    excess = problem.total((problem.y - mean) ** 2 - mean) / problem.total(mean**2) * largest
    guess = xp.ones_like(largest) if power else xp.log(within(excess, 0.1, 1e6))
    if family.name == "quadratic":
        guess = xp.ones_like(largest)
    usable = first["status"] == int(Status.OK)
    live = problem.own() | {"coef": first["coef"], "largest": largest, "usable": usable}
    live |= {"at": guess, "below": guess - xp.inf, "above": guess + xp.inf}
    live |= {"last": guess * xp.nan, "last_value": guess * xp.nan, "steps": first["iterations"]}

    def advance(live: State, iteration: int) -> Array:
        own, at = problem.narrowed(live), live["at"]
        k = at if power else xp.where(at > low, xp.exp(at) / live["largest"], 0.0)
        fit = score(own, k, live["coef"])
        value = _equation(family, own, fit["coef"], k if power else xp.exp(at) / live["largest"])
        below, above = (
            xp.where(value > 0, at, live["below"]),
            xp.where(value < 0, at, live["above"]),
        )
        slope = (value - live["last_value"]) / (at - live["last"])
        step = xp.where(slope < 0, -value / slope, value if iteration == 0 else 2 * xp.sign(value))
        ahead = at + within(step, -0.5 if power else -2.0, 0.5 if power else 2.0)
        settled = (xp.abs(ahead - at) <= _TOLERANCE) | (above - below <= _TOLERANCE)
        ahead = within(
            xp.where((ahead > below) & (ahead < above), ahead, (below + above) / 2), low, high
        )

        fitted = fit["status"] == int(Status.OK)
        verdict = xp.where(settled, fit["status"], int(Status.NOT_CONVERGED))
        verdict = xp.where((below >= high) | (above <= low), int(Status.BOUNDARY), verdict)
        verdict = xp.where(xp.isnan(value), int(Status.SINGULAR), verdict)
        live |= fit | {"status": xp.where(fitted, verdict, fit["status"])}
        live["steps"] = live["iterations"] = live["steps"] + fit["iterations"]
        live |= {"at": ahead, "below": below, "above": above, "last": at, "last_value": value}
        running = live["usable"] & fitted & (verdict == int(Status.NOT_CONVERGED))
        return running & (iteration < _MAX_STEPS)

    end = until_done(advance, live, tuple(first))
    # Residuals of exactly 0 ask for the least variance, but say nothing of how it grows.
    exact = (first["status"] == int(Status.EXACT_FIT)) & (family.dispersion is not None)
    first = first | {"status": xp.where(exact, int(Status.BOUNDARY), first["status"])}
    return {name: chosen(usable, end[name], values) for name, values in first.items()}


def _equation(family: Family, problem: Problem, coef: Array, k: Array) -> Array:
    """The score of the unknown over its information, so roughly the way to the root.

    The likelihood is the negative binomial's, or else the Gaussian one with this variance.
    """
    xp, y, weights = array_namespace(coef), problem.y, problem.weights
    at = family.moments(problem.predictor(coef), k)
    excess = k[:, None] * at.mean
    growth = xp.log(at.mean) if family.variance == Variance.POWER else excess / (1 + excess)
    if family.name == "negative-binomial":
        size = 1 / k[:, None]
        rise = special("digamma", y + size) - special("digamma", size) - xp.log1p(excess)
        score = -size * (rise + (at.mean - y) / (size + at.mean))
        return 2 * problem.total(weights * score) / problem.total(weights * growth**2)

    squares, count = family.standardised(y, at, weights) ** 2, problem.total(xp.ones_like(y))
    size = problem.total(growth**2)
    if family.dispersion is not None:
        return problem.total((squares / family.dispersion - 1) * growth) / size
    growth = growth - (problem.total(growth) / count)[:, None]
    spread = problem.total(growth**2)
    if family.variance == Variance.POWER:
        varies = spread > 1e-20 * (size + count)
    else:  # growth flattens as k grows, so ask the means
        level = (problem.total(at.mean) / count)[:, None]
        varies = problem.total((at.mean / level - 1) ** 2) > 1e-20 * count
    value = problem.total(squares * growth) * count / (problem.total(squares) * spread)
    return xp.where(varies, value, xp.nan)
