"""Predictors of area means, and their mean squared errors.

Each is X̄β + γ (ȳ − x̄β), where X̄ is an area's population mean and x̄, ȳ are its sample's.
"""

from dataclasses import dataclass
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, transpose
from gpukit.smallarea._components import Components, Pair, fit_components
from gpukit.smallarea._elimination import eliminate
from gpukit.smallarea._search import minimise
from gpukit.smallarea._simulate import Replicates, Stream
from gpukit.smallarea._sums import Sums, dot, quadratic

PREDICTORS = {
    "eblup": "EBLUP",
    "survey-regression": "survey regression",
    "synthetic": "synthetic",
    "obp": "observed best prediction",
}
# Past this, γ is 1 to five digits and the design-based error is flat.
_MAX_OBP_RATIO = 1e5
_MIN_DF = 3.0


def best_weight(count: Array, fraction: Array, ratio: Array) -> Array:
    """γ of the best predictor, for the sampled `fraction` of each area's units."""
    return 1 - (1 - fraction) / (1 + count * ratio)


def sampling_factor(count: Array, fraction: Array) -> Array:
    """The variance of a simple random sample's mean, for units of variance 1."""
    return array_namespace(count).where(count > 0, (1 - fraction) / count, 0.0)


class Prediction(NamedTuple):
    mean: Array
    weight: Array  # γ


@dataclass(frozen=True)
class Predictor:
    name: str
    method: str  # of the fit
    means: Array  # X̄ (series, areas, p) in the units of the sums; 0 where not `known`
    known: Array
    inverse_size: Array

    def predict(self, sums: Sums, fit: Components) -> Prediction:
        xp, fraction = array_namespace(sums.count), sums.count * self.inverse_size
        coef, ratio = fit.coef, fit.search.ratio
        if self.name == "obp":
            coef, ratio = self._observed_best(sums, fraction)
        if self.name == "synthetic":
            weight = xp.zeros_like(sums.count)
        elif self.name == "survey-regression":
            weight = sums.sampled
        else:
            weight = best_weight(sums.count, fraction, ratio[..., None])
        return Prediction(dot(self.means, coef) + weight * sums.residuals(coef), weight)

    def _analytic_mse(self, sums: Sums, fit: Components, weight: Array) -> tuple[Array, Array]:
        """The error under the model, to second order, and the sampling variance of that."""
        xp, x = array_namespace(weight), sums.means[..., :-1]
        area, error = (value[..., None] for value in fit.variance)
        count = xp.where(sums.count > 0, sums.count, 1.0)
        fraction = sums.count * self.inverse_size
        excess = (weight - fraction) / count
        slope = Pair((1 - weight) ** 2, excess**2 * count + (1 - fraction) * self.inverse_size)
        mse = slope.area * area + slope.error * error

        # From estimating β. Its error is correlated with the rest, except for the best γ.
        gap, precision = self.means - weight[..., None] * x, sums.count / (error + count * area)
        covariance = precision * ((weight - 1) * area + excess * error)
        mse = mse + quadratic(gap, fit.cov, gap + 2 * covariance[..., None] * x)

        # From estimating the variances: once for the noise in γ, once for the bias of the above.
        if self.name in ("eblup", "obp"):
            of_ratio = fit.variance_of(Pair(error, -area))
            mse = mse + 2 * (1 - fraction) ** 2 * precision**3 / count**2 * of_ratio
        mse = mse - slope.area * fit.bias.area[..., None] - slope.error * fit.bias.error[..., None]
        return mse, fit.variance_of(slope)

    def errors(
        self, sums: Sums, fit: Components, weight: Array, runs: list[Replicates]
    ) -> tuple[Array, Array]:
        """Mean squared errors, by the bootstrap if there are `runs`, and degrees of freedom."""
        xp, most = array_namespace(weight), (sums.rows - sums.terms)[..., None]
        mse, variance = self._analytic_mse(sums, fit, weight)
        df = 2 * mse**2 / variance  # Satterthwaite's
        df = xp.where(df < most, xp.where(df > _MIN_DF, df, _MIN_DF), most)
        if self.name == "eblup" and not runs:  # its formula already allows for the variances' noise
            df = xp.where(sums.count > 0, most, df)
        if self.name == "synthetic":
            # An area's own effect is part of the area variance, which thins the tails. The
            # factor is from simulation.
            df = xp.where(sums.count > 0, 2 * df, df)
        if not runs:
            return mse, df
        replicates = sum(map(len, runs))
        squares = sum(xp.sum(self._squared_errors(sums, fit, run), axis=0) for run in runs)
        return squares / replicates, 1 / (1 / df + 1 / replicates)

    def _squared_errors(self, sums: Sums, fit: Components, replicates: Replicates) -> Array:
        """(replicates, series, areas): each population is drawn from `fit`, and fitted anew."""
        xp, fraction = array_namespace(sums.count), sums.count * self.inverse_size
        drawn, effect, error = replicates.sample(sums, fit)
        spread = xp.sqrt(fit.variance.error[..., None] * (1 - fraction) * self.inverse_size)
        unsampled = spread * replicates.normal(Stream.UNSAMPLED_ERROR, fraction.shape[-1])
        truth = dot(self.means, fit.coef) + effect + fraction * error + unsampled
        return (self.predict(drawn, fit_components(drawn, self.method)).mean - truth) ** 2

    def _observed_best(self, sums: Sums, fraction: Array) -> tuple[Array, Array]:
        """The β and λ that minimise an estimate of the error over samples, whatever the model.

        An area's error is (1 − γ)² (Ȳ − X̄β)² + γ² Var(ȳ − x̄β). The survey regression estimate
        stands in for Ȳ, less its own variance.
        """
        xp = array_namespace(fraction)
        counted = sums.sampled * xp.astype(self.known, fraction.dtype)
        factor = sampling_factor(sums.count, fraction)
        slopes = sums.inside.coef()
        direct = dot(self.means, slopes) + sums.residuals(slopes)
        x = xp.broadcast_to(self.means, (*direct.shape, sums.terms))
        columns = xp.concat([x, direct[..., None]], axis=-1)
        noise = factor * (sums.inside.rss / sums.within_df)[..., None]
        within = sums.within / (sums.rows - xp.sum(sums.sampled, axis=-1))[..., None, None]

        def products(ratio: Array) -> tuple[Array, Array]:
            weight = best_weight(sums.count, fraction, ratio[..., None])
            of_bias = counted * (1 - weight) ** 2
            of_variance = xp.sum(counted * weight**2 * factor, axis=-1)[..., None, None]
            matrix = transpose(columns) @ (of_bias[..., None] * columns) + of_variance * within
            return matrix, xp.sum(of_bias * noise, axis=-1)

        def error(ratio: Array) -> Array:
            matrix, excess = products(ratio)
            return eliminate(matrix).rss - excess

        ratio = minimise(error, sums.largest_area, _MAX_OBP_RATIO).ratio
        return eliminate(products(ratio)[0]).coef(), ratio
