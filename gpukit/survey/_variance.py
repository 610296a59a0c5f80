"""The variance of a sensitive variable, from scrambled answers."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import float_width, to_host
from gpukit._checks import between, one_of
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width, only, t_interval
from gpukit._result import Result, bare, output, tally
from gpukit._series import map_series
from gpukit._text import Text, table
from gpukit.survey._answers import complete, read_answers
from gpukit.survey._scrambling import Scrambling, checked_scrambling, finite

METHODS = ("basic", "ratio", "generalised")
_FEWEST = 4


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceEstimate(Result):
    """Each array has the batch's shape.

    Attributes
    ----------
    variance, mean
        Of the sensitive variable.
    bias, mse, se
        Of `variance`, from the sample's own moments. `se` is the root of `mse`.
    optimal_weight
        The weight that gives the generalised estimator its least error; NaN for "basic".
    privacy, unified
        The mean squared gap between answers and true values, and mse / privacy: less is better.
    count, status
        BOUNDARY marks a variance below 0, which is kept so that averages stay unbiased.
    """

    variance: Array = output("variance of the sensitive variable")
    mean: Array = output("mean of the sensitive variable", units="{y}")
    bias: Array = output("bias of the variance")
    mse: Array = output("mean squared error of the variance")
    se: Array = output("root mean squared error of the variance")
    optimal_weight: Array = output("optimal weight of the generalised estimator")
    privacy: Array = output("privacy level")
    unified: Array = output("mean squared error over privacy level")
    count: Array = output("answers used")
    status: Array = output("outcome of the estimate")
    method: str

    def conf_int(self, level: float = 0.95) -> Array:
        """Large-sample intervals (..., 2) for the variance."""
        se = bare(self.se)
        df = array_namespace(se).astype(bare(self.count), se.dtype) - 1
        return t_interval(self._labels, self.variance, se, df, level)

    def summary(self) -> str:
        """A table of the estimates; for a batch, of their medians."""
        status = to_host(self.status)
        names = ["variance", "se", "bias", "mean", "optimal_weight", "privacy", "unified"]
        known = {name: np.ma.masked_invalid(to_host(getattr(self, name))) for name in names}
        rows = ([k, float(np.median(v.compressed()))] for k, v in known.items() if v.count())
        title = f"Variance by the {self.method} estimator ({self.engine} engine)"
        note = f"{status.size:,} series" if status.ndim else f"{to_host(self.count)} answers"
        listing = table(["", "median" if status.ndim else "value"], rows)
        return Text(f"{title}\n{note}: {tally(status)}\n\n{listing}")


def scrambled_variance(
    answers: Any,
    x: Any = None,
    *,
    scrambling: Scrambling,
    method: str = "basic",
    x_variance: float | None = None,
    weight: float | None = None,
    g: float = 1.0,
    alpha: float = 1.0,
    beta: float = 0.0,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> VarianceEstimate:
    """Estimate the variance of y from a simple random sample of answers T y + S.

    With z the unscrambled answers, and σ²ₓ and s²ₓ the population's and the sample's variance of x:

    - basic: t = (s²_z − Var S − z̄² Var T) / (1 + Var T), with T and S divided by the mean of T
    - ratio: t σ²ₓ / s²ₓ
    - generalised: (t + σ²ₓ − s²ₓ) [(α σ²ₓ + β) / (ω (α s²ₓ + β) + (1 − ω)(α σ²ₓ + β))] ** g

    Parameters
    ----------
    answers : array (..., n)
        NaN, infinite and masked values, here or in `x`, are left out per series.
    x : array (n,), or laid out as `answers`
        An auxiliary variable that was observed directly, for "ratio" and "generalised".
    scrambling : Scrambling
    method : "basic", "ratio" or "generalised"
    x_variance : float
        σ²ₓ.
    weight, g, alpha, beta : float
        ω, g, α and β. Without a weight the best is estimated, and the estimate is the regression
        estimator t + b (σ²ₓ − s²ₓ), which is the formula's value at that weight when g is 1.
    axis, dim, engine, memory
        As for `gpukit.regression.fit_m`.

    Examples
    --------
    The answers have a variance of 10, of which 1 belongs to the true values:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> y, t, s = rng.normal([[4], [1], [0]], np.sqrt([[1], [0.5], [0.5]]), size=(3, 200_000))
    >>> scrambling = Scrambling(multiplier_variance=0.5, offset_variance=0.5)
    >>> round(float(scrambled_variance(t * y + s, scrambling=scrambling).variance), 1)
    1.0
    """
    one_of("method", method, METHODS)
    if method == "basic" and (x is not None or x_variance is not None):
        raise ValueError("the basic estimator takes no x; choose method='ratio' or 'generalised'")
    if method != "basic" and (x is None or x_variance is None):
        raise ValueError(f"the {method} estimator needs x and its population's x_variance")
    if method != "generalised" and (weight, g, alpha, beta) != (None, 1, 1, 0):
        raise ValueError(f"weight, g, alpha and beta need method='generalised'; got {method=}")
    x_variance = 1.0 if x_variance is None else between("x_variance", x_variance, 0)
    slope, g = finite("alpha", alpha) * x_variance, finite("g", g)
    if 0 in (g, slope, slope + finite("beta", beta)):
        raise ValueError(
            f"g, alpha and alpha * x_variance + beta must not be 0; got {g=}, {alpha=} and {beta=}"
        )
    weight = None if weight is None else finite("weight", weight)
    estimator = VarianceEstimator(
        checked_scrambling(scrambling), method, x_variance, weight, g, slope / (slope + beta)
    )
    model, x = read_answers(answers, x, axis=axis, dim=dim)
    values, name = map_series(
        partial(estimator.solve, float_width(model.series.values)),
        model.series.values,
        [(x, 1)],
        row_bytes=8 * (12 * model.series.length + 40),
        engine=engine,
        memory=memory,
    )
    return VarianceEstimate._build(model.series.labels, **values, engine=name, method=method)


class Moments(NamedTuple):
    """The basic estimate errs by the mean of an influence u, and s²ₓ / σ²ₓ by that of d."""

    count: Array
    mean: Array
    basic: Array
    excess: Array  # s²ₓ / σ²ₓ − 1
    zz: Array  # variances and covariances for one answer
    uu: Array
    ud: Array
    dd: Array
    curvature: Array  # the mean of d² times the residual of u on d


@dataclass(frozen=True)
class VarianceEstimator:
    scrambling: Scrambling
    method: str
    x_variance: float
    weight: float | None = None
    g: float = 1.0
    psi: float = 1.0  # α σ²ₓ / (α σ²ₓ + β)

    def solve(self, width: str, engine: Engine, answers: Array, x: Array) -> Arrays:
        xp, moments = array_namespace(answers), self.moments(answers, x)
        variance = self.estimate(moments)
        bias, mse = self.errors(moments, variance)
        privacy = self.scrambling.privacy(moments.mean, variance)

        status = xp.where(variance < 0, int(Status.BOUNDARY), xp.zeros_like(mse, dtype=xp.uint8))
        status = xp.where(xp.isfinite(variance + mse), status, int(Status.SINGULAR))
        flat = moments.zz <= (xp.finfo(mse.dtype).eps * 8 * moments.mean) ** 2
        if self.method != "basic":
            flat = flat | (1 + moments.excess <= xp.finfo(mse.dtype).eps)
        status = xp.where(flat, int(Status.CONSTANT), status)
        status = xp.where(moments.count < _FEWEST, int(Status.TOO_FEW), status)
        known = (status == int(Status.OK)) | (status == int(Status.BOUNDARY))
        values = {
            "variance": variance,
            "mean": moments.mean,
            "bias": bias,
            "mse": mse,
            "se": xp.sqrt(mse),
            "optimal_weight": self.optimal_weight(moments),
            "privacy": privacy,
            "unified": mse / privacy,
        }
        values = in_width({name: only(known, value) for name, value in values.items()}, width)
        return values | {"count": xp.astype(moments.count, xp.int64), "status": status}

    def moments(self, answers: Array, x: Array) -> Moments:
        answers, x, used = complete(answers, x)
        xp, noise = array_namespace(answers), self.scrambling._relative_noise
        count = xp.sum(xp.astype(used, answers.dtype), axis=-1)

        def centred(values: Array) -> tuple[Array, Array]:
            mean = xp.sum(xp.where(used, values, 0.0), axis=-1) / count
            return xp.where(used, values - mean[..., None], 0.0), mean

        def covariance(a: Array, b: Array) -> Array:
            return xp.sum(a * b, axis=-1) / (count - 1)

        (z, mean), (x, _) = centred(self.scrambling.unscramble(answers)), centred(x)
        u, _ = centred(z * (z - 2 * noise * mean[..., None]) / (1 + noise))
        d, _ = centred(x**2 / self.x_variance)
        zz, ud, dd = covariance(z, z), covariance(u, d), covariance(d, d)
        # If x takes two values equally often, d is constant but for rounding.
        varies = dd > xp.finfo(dd.dtype).eps * (covariance(x, x) / self.x_variance) ** 2
        ud, dd = xp.where(varies, ud, 0.0), xp.where(varies, dd, 0.0)
        basic = (zz - self.scrambling.privacy(mean, 0)) / (1 + noise)
        excess = covariance(x, x) / self.x_variance - 1
        curvature = covariance(u - (ud / dd)[..., None] * d, d**2)
        return Moments(count, mean, basic, excess, zz, covariance(u, u), ud, dd, curvature)

    def estimate(self, moments: Moments) -> Array:
        if self.method == "basic":
            return moments.basic
        if self._is_optimal:
            return _regression_estimate(moments)
        difference, damping = self._form
        base = 1 + damping * moments.excess
        return only(base > 0, (moments.basic - difference * moments.excess) * base**-self.g)

    def errors(self, moments: Moments, variance: Array) -> tuple[Array, Array]:
        """The bias and mean squared error, for a true `variance`."""
        count, _, _, _, zz, uu, ud, dd, curvature = moments
        noise = self.scrambling._relative_noise
        bias = -noise / (1 + noise) * zz
        if self.method == "basic":
            return bias / count, uu / count
        best = only(dd > 0, ud / dd, 0.0)
        rest = uu - best * ud
        if self._is_optimal:
            # The slope is itself estimated, which costs as in any regression's prediction.
            return (bias - curvature / dd) / count, rest * (
                1 / count + moments.excess**2 / (count * dd)
            )
        g, (difference, damping) = self.g, self._form
        slope = difference + g * damping * variance
        bias = bias - g * damping * (ud - difference * dd - (g + 1) / 2 * damping * variance * dd)
        # The random factor also scales the error that x cannot explain: of second order, but
        # large when σ²ₓ is well above σ²_y.
        inflation = 1 + g * (2 * g + 1) * damping**2 * dd / count
        return bias / count, (rest * inflation + (slope - best) ** 2 * dd) / count

    def optimal_weight(self, moments: Moments) -> Array:
        slope = moments.ud / moments.dd
        return (slope - self.x_variance) / (_regression_estimate(moments) * self.g * self.psi)

    @property
    def _is_optimal(self) -> bool:
        return self.method == "generalised" and self.weight is None

    @property
    def _form(self) -> tuple[float, float]:
        """The a and b of (t − a δ) / (1 + b δ) ** g, where δ is the excess of s²ₓ."""
        return (0.0, 1.0) if self.weight is None else (self.x_variance, self.weight * self.psi)


def _regression_estimate(moments: Moments) -> Array:
    return moments.basic - moments.ud / moments.dd * moments.excess
