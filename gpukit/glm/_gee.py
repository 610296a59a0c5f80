"""Generalised estimating equations."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cpu_fallback.arrays import Array
from gpukit._arrays import float_width
from gpukit._checks import between, one_of, whole_number
from gpukit._model import check_aligned, linear_model
from gpukit._result import output
from gpukit._series import map_series
from gpukit.glm._clusters import Clusters
from gpukit.glm._decay import Autoregressive, DampedExponential, Variogram
from gpukit.glm._equations import CRITERIA, Equations
from gpukit.glm._family import Family
from gpukit.glm._pairwise import MovingAverage, OddsRatio, Unstructured
from gpukit.glm._problem import companions, offset_and_weights
from gpukit.glm._result import LinkedFit
from gpukit.glm._working import Exchangeable, Working

CORRELATIONS: dict[str, Callable[..., Working]] = {
    "independence": Working,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "ma1": MovingAverage,
    "damped": DampedExponential,
    "spatial": Variogram,
    "odds-ratio": OddsRatio,
    "unstructured": Unstructured,
}
_LISTED = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GeeFit(LinkedFit):
    """A batch of marginal models for clustered data: a `Fit`, and these besides.

    Attributes
    ----------
    correlation : (..., q)
        The working correlation's parameters, named by `parameters`. NaN where no pair of
        observations identifies one.
    dispersion, variance_parameter : (...)
        φ, and the k of the variance function or NaN.
    clusters : (...)
        The clusters that have an observation.
    criteria : (..., 6)
        L_G, L_RM, delta0, delta1, delta2 and QIC; see `choose_covariance`.
    """

    correlation: Array = output("parameter of the working correlation", "parameter")
    clusters: Array = output("clusters used")
    criteria: Array = output("criterion for choosing a covariance", "criterion")
    parameters: tuple[str, ...]
    _gap: float  # the usual time between visits, if the correlation is per unit of time; else 1

    def _remarks(self) -> list[str]:
        clusters, count, values = self._on_host("clusters", "count", "correlation")
        dropped = self._model.series.length - count
        lines = [
            f"{clusters:,} clusters, "
            + f"rows left out: {dropped:,}, " * bool(dropped)
            + super()._remarks()[0]
        ]
        listed = [f"{name} = {v:.4g}" for name, v in zip(self.parameters, values, strict=True)]
        if listed:
            lines.append("; ".join(listed[:_LISTED]) + "; ..." * (len(listed) > _LISTED))
        return lines + ([self._at_usual_gap(values)] if self._gap != 1 else [])

    def _at_usual_gap(self, values: np.ndarray) -> str:
        """Weekly visits can be strongly correlated, and yet by only 1e-12 per year."""
        damped = self.parameters[-1].endswith("damping")
        rate, damping = (values[::2], values[1::2]) if damped else (values, 1)
        if np.isin(np.abs(rate), (0, 1)).any():
            return f"that is per unit of time, and loses its digits at gaps of {self._gap:.4g}"
        usual = np.sign(rate) * np.abs(rate) ** (self._gap**damping)
        shown = ", ".join(f"{value:.4g}" for value in usual[:_LISTED])
        return f"that is per unit of time; over the usual gap of {self._gap:.4g} it is {shown}"


def fit_gee(
    y: Any,
    X: Any = None,
    *,
    groups: Any,
    family: str = "gaussian",
    correlation: str = "exchangeable",
    time: Any = None,
    coords: Any = None,
    strata: Any = None,
    pair_terms: Callable[..., Any] | None = None,
    covariance: str = "sandwich",
    link: str | None = None,
    offset: Any = None,
    weights: Any = None,
    dispersion: float | str = "estimate",
    variance_parameter: float | None = None,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    tol: float = 1e-9,
    max_iter: int = 100,
    engine: str | None = None,
    memory: int | str | None = None,
) -> GeeFit:
    """Fit a marginal model to each series of clustered observations.

    Solves Σ D' V⁻¹ (y − μ) = 0 over the clusters, with V = φ A^½ R A^½. The working correlation R
    is fitted to the products of Pearson's residuals by least squares, as in R's geepack. If it has
    to be held back to stay positive definite, the status is BOUNDARY; the sandwich is still valid.

    Parameters
    ----------
    y, X, family, link, offset, weights, variance_parameter, data, intercept, axis, dim, engine
        As for `fit_glm`. An unknown k is estimated under independence.
    groups : labels (n,), or the name of a column
        Each observation's cluster. Rows may be in any order, and clusters of any size.
    correlation : str
        "independence", "exchangeable", "ar1", "ma1", "damped", "spatial", "odds-ratio" or
        "unstructured".
    time : numbers or dates (n,), or the name of a column
        By default, the order of the rows within each cluster.
    coords : array (n, dimensions), or names of columns
        The places, for "spatial".
    strata : labels (n,), or the name of a column
        Kinds of cluster, each with correlation parameters of its own.
    pair_terms : function
        For "odds-ratio": given the row numbers of the earlier and the later member of every pair,
        it returns the terms (pairs, q) on which the log odds ratio depends, without an intercept.
    covariance : "sandwich", "model" or "corrected"
        "corrected" is Mancl and DeRouen's sandwich, for few clusters.
    dispersion : float or "estimate"
        φ. It is estimated as Pearson's χ² / n for every family, but is 1 with "odds-ratio".

    Examples
    --------
    Simulated clusters of 4 that share half of their variance:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> groups, x = np.arange(8000) // 4, rng.normal(size=8000)
    >>> y = 2 * x + rng.normal(size=2000)[groups] + rng.normal(size=8000)
    >>> fit = fit_gee(y, x, groups=groups)
    >>> round(float(fit.coef[1]), 1), round(float(fit.correlation[0]), 1)
    (2.0, 0.5)
    """
    structure = CORRELATIONS[one_of("correlation", correlation, CORRELATIONS)]
    fixed = Family.checked(family, link, dispersion, variance_parameter).dispersion
    # The first fit, under independence, has the family's own dispersion unless one is given.
    kind = Family.checked(family, link, fixed, variance_parameter)
    if structure is OddsRatio:
        if kind.name != "binomial" or weights is not None:
            raise ValueError(
                "odds ratios are for binary responses: family='binomial', and no weights"
            )
        structure, fixed = partial(OddsRatio, pair_terms=pair_terms), fixed or 1.0
    elif pair_terms is not None:
        raise ValueError(f"pair_terms is for correlation='odds-ratio'; got {correlation!r}")
    if pair_terms is not None and not callable(pair_terms):
        raise TypeError(f"pair_terms must be a function of two arrays of rows; got {pair_terms!r}")
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    for name, value in (("groups", groups), ("time", time), ("coords", coords), ("strata", strata)):
        check_aligned(y, value, f"y and {name}")
    columns = offset_and_weights(model, y, offset, weights)
    working = structure(Clusters.of(model, groups, time=time, coords=coords, strata=strata))
    equations = Equations(
        kind,
        working,
        one_of("covariance", covariance, ("sandwich", "model", "corrected")),
        fixed,
        between("tol", tol, 0, 1),
        whole_number("max_iter", max_iter, minimum=1, maximum=10**6),
    )
    series = model.series.values
    values, name = map_series(
        partial(equations.solve, float_width(series), series.ndim == 1),
        series,
        companions(model, columns),
        row_bytes=equations.row_bytes(len(model.terms)),
        engine=engine,
        memory=memory,
    )
    by_stratum = " by stratum" * (strata is not None and bool(working.parameters))
    return GeeFit._build(
        model.labels.with_axes(parameter=working.names, criterion=list(CRITERIA)),
        **values,
        engine=name,
        method=f"GEE, {kind}, {correlation} correlation{by_stratum}, {covariance} errors",
        parameters=tuple(working.names),
        _gap=working.unit if isinstance(working, Autoregressive | DampedExponential) else 1.0,
        _model=model,
        _family=kind,
        _columns=columns,
        _given_offset=offset,
    )
