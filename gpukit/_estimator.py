"""What a fit keeps of its estimator, so that resampling can repeat it on other rows."""

from typing import ClassVar

from cpu_fallback.arrays import Array
from cpu_fallback.special import special
from gpukit._engines.base import Engine


class Estimator:
    """Every array has a row for each series, unless it is a design or column that all share.

    `columns` are the fit's `_columns`: numbers, such as offsets, that stay with their observation.
    """

    # Whether `refit` takes one column more, of weights that count as copies of an observation.
    takes_case_weights: ClassVar[bool] = False
    # Whether a response is its mean plus an error, so that residuals can be swapped.
    additive_errors: ClassVar[bool] = True

    def refit(self, engine: Engine, y: Array, design: Array, *columns: Array) -> Array:
        """The coefficients (series, p) for `y`, with NaN where they are not identified."""
        raise NotImplementedError

    def refit_columns(self, y: Array, design: Array, *columns: Array) -> tuple[Array, ...]:
        """The columns for `refit`, with whatever it must know of the data before resampling."""
        return columns

    def row_bytes(self, length: int, terms: int, *, own_design: bool) -> int:
        """The working memory of one series."""
        raise NotImplementedError

    def mean(self, linear: Array, *columns: Array) -> Array:
        """The predicted response, given design @ coef."""
        return linear

    def spread(self, *columns: Array) -> Array | float:
        """Each observation's standard deviation, in units of the fit's scale."""
        return 1.0

    def simulate(self, mean: Array, scale: Array, uniform: Array, *columns: Array) -> Array:
        """Responses from the fitted model, given its `scale` (series, 1) and uniform draws."""
        return mean + scale * self.spread(*columns) * special("ndtri", uniform)
