"""The result of simultaneous tests."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import device_of, to_host
from gpukit._checks import between
from gpukit._result import Result, bare, output, tally
from gpukit._text import Text, table

_LISTED = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimultaneousTest(Result):
    """Tests of k contrasts in each gene. Each array but `maxima` starts with the batch's shape.

    Attributes
    ----------
    estimate, se, statistic : (..., k)
        Each contrast on the natural log scale, its standard error, and their ratio.
    pvalue : (..., k)
        Adjusted for the whole family. It is never under 1 / (replicates + 1).
    critical_value : float
        A contrast is significant at `alpha` if its |statistic| is above this.
    dispersion, count, status : (...)
        Pearson's χ² / (n − p), the samples used, and a `Status`. OK genes are tested. BOUNDARY
        ones are absent from a group, and tested in the contrasts that do not need it.
    maxima : NumPy array (replicates,)
        The largest |statistic| of each replicate, sorted.
    contrasts, alpha, method, engine
        The contrasts' names, and what was asked for.
    """

    estimate: Array = output("contrast of log means", "contrast")
    se: Array = output("standard error", "contrast")
    statistic: Array = output("estimate over its standard error", "contrast")
    pvalue: Array = output("p-value, adjusted for the family", "contrast")
    dispersion: Array = output("Pearson's chi-squared over its degrees of freedom")
    count: Array = output("samples used")
    status: Array = output("outcome of the fit")
    maxima: np.ndarray
    contrasts: tuple[str, ...]
    alpha: float
    method: str
    _genes: Any

    @property
    def critical_value(self) -> float:
        return self._critical(self.alpha)

    def conf_int(self, level: float | None = None) -> Array:
        """Intervals (..., k, 2) that all hold at once with probability `level`, or 1 − alpha."""
        alpha = self.alpha if level is None else 1 - between("level", level, 0, 1)
        estimate = bare(self.estimate)
        with device_of(estimate):
            margin = self._critical(alpha) * bare(self.se)
            bounds = array_namespace(estimate).stack(
                [estimate - margin, estimate + margin], axis=-1
            )
        labels = self._labels.with_axes(bound=["lower", "upper"])
        return labels.wrap("conf_int", bounds, ("contrast", "bound"))

    def to_xarray(self) -> Any:
        """Every array of the batch in one Dataset, with the critical value as an attribute."""
        described = {"alpha": self.alpha, "method": self.method, "replicates": self.maxima.size}
        return super().to_xarray().assign_attrs(critical_value=self.critical_value, **described)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each gene and contrast, and the status of that test."""
        import pandas as pd

        status, k = to_host(self.status).ravel(), len(self.contrasts)
        genes = np.arange(status.size) if self._genes is None else np.asarray(self._genes)
        lower, upper = to_host(self.conf_int()).reshape(-1, 2).T
        estimate, se, statistic, pvalue = (
            to_host(v).ravel() for v in (self.estimate, self.se, self.statistic, self.pvalue)
        )
        status = status.repeat(k)
        status[(status == Status.BOUNDARY) & np.isnan(estimate)] = Status.INFINITE
        return pd.DataFrame(
            {"gene": genes.repeat(k), "contrast": np.tile(self.contrasts, genes.size)}
            | {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
            | {"statistic": statistic, "pvalue": pvalue}
            | {"dispersion": to_host(self.dispersion).ravel().repeat(k)}
            | {"status": np.array([code.name for code in Status])[status]}
        )

    def summary(self) -> str:
        """The counts of outcomes and findings, and the largest statistics."""
        frame = self.to_pandas().dropna(subset="pvalue")
        strongest = frame.loc[frame["statistic"].abs().nlargest(_LISTED).index]
        header = ["gene", "contrast", "estimate", "lower", "upper", "statistic", "pvalue"]
        found = np.sum(frame["statistic"].abs() > self.critical_value)
        lines = [
            f"Simultaneous tests, {self.maxima.size:,} {self.method} replicates "
            f"({self.engine} engine)",
            f"{math.prod(self.status.shape):,} genes: {tally(self.status)}",
            f"{found:,} of {len(frame):,} tests are significant at {self.alpha:g}: "
            f"the critical value is {self.critical_value:.4g}",
            "",
            table(header, strongest[header].itertuples(index=False)),
        ]
        return Text("\n".join(lines))

    def plot(self) -> Any:
        """A matplotlib Figure: statistics against estimates, and the replicates' maxima."""
        from gpukit._plots.glm import tests_figure

        return tests_figure(self)

    def _critical(self, alpha: float) -> float:
        """The order statistic above which the adjusted p-value is at most `alpha`."""
        allowed = math.floor(alpha * (self.maxima.size + 1) + 1e-9)
        if allowed < 1:
            raise ValueError(
                f"{self.maxima.size} replicates are too few for a level of {1 - alpha:g}"
            )
        return float(self.maxima[-min(allowed, self.maxima.size)])
