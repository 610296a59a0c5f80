"""The result of every kind of kriging."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy.special import erf

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, device_of, float_width, move, to_float, to_host
from gpukit._checks import between
from gpukit._result import Result, bare, output, tally
from gpukit._text import Text, table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Kriging(Result):
    """Predictions at points, each (..., point), with the variances of their errors."""

    mean: Array = output("prediction", "point", units="{y}")
    variance: Array = output("variance of the prediction's error", "point")
    status: Array = output("outcome of the prediction", "point")
    _points: np.ndarray
    _lonlat: bool = False

    @property
    def se(self) -> Array:
        """The standard error of each prediction."""
        with device_of(variance := bare(self.variance)):
            return self._labels.wrap("se", variance**0.5, ("point",), units="{y}")

    def conf_int(self, level: float = 0.95) -> Array:
        """Normal prediction intervals, (..., point, 2). They take the model as known."""
        quantile = NormalDist().inv_cdf((1 + between("level", level, 0, 1)) / 2)
        with device_of(mean := bare(self.mean)):
            half = quantile * bare(self.se)
            bounds = array_namespace(mean).stack([mean - half, mean + half], axis=-1)
        labels = self._labels.with_axes(bound=["lower", "upper"])
        return labels.wrap("conf_int", bounds, ("point", "bound"), units="{y}")

    def crps(self, observed: Any) -> Array:
        """The continuous ranked probability score of each prediction; lower is better."""
        mean, se = self._on_host("mean")[0], to_host(self.se)
        observed = to_float(to_host(as_array(observed, "observed")), float_width(mean))
        if observed.shape[-1:] != mean.shape[-1:]:
            raise ValueError(f"observed must have the shape {mean.shape}; got {observed.shape}")
        error = np.abs(observed - mean)
        with np.errstate(all="ignore"):
            z = np.where(se == 0, np.inf, error / se) / math.sqrt(2)
            spread = (math.sqrt(2) * np.exp(-z * z) - 1) / math.sqrt(math.pi)
            score = error * erf(z) + se * spread
        return self._labels.wrap("crps", move(score, bare(self.mean)), ("point",), units="{y}")

    def summary(self) -> Text:
        """The spread of the predictions and of their errors."""
        mean, variance, status = self._on_host("mean", "variance", "status")
        known = np.isfinite(mean)
        rows = [
            (name, *map(float, np.quantile(values[known], [0, 0.5, 1])))
            for name, values in (("prediction", mean), ("standard error", np.sqrt(variance)))
            if known.any()
        ]
        heading = f"Kriging at {mean.shape[-1]:,} points ({self.engine}): {tally(status)}"
        return Text(f"{heading}\n{table(['', 'least', 'median', 'greatest'], rows)}")

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """Maps of the predictions and their errors. `index` picks one field of a batch."""
        from gpukit._plots.spatial import plot_kriging

        return plot_kriging(self, index)
