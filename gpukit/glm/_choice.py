"""Choosing among working covariances."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import device_of, to_host
from gpukit._checks import one_of
from gpukit._result import Result, bare, output
from gpukit._text import Text, table
from gpukit.glm._equations import CRITERIA
from gpukit.glm._gee import CORRELATIONS, GeeFit, fit_gee

_BY_STRATUM = " by stratum"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CovarianceChoice(Result):
    """Candidates compared by six criteria, for each of which less is better.

    Attributes
    ----------
    criteria : (..., candidates, 6)
        L_G, L_RM, delta0, delta1, delta2 and QIC. NaN for a fit without errors.
    status : (..., candidates)
    best : (...)
        The position in `candidates` of the least `criterion`, or −1 if none was fitted.
    fits : dict
        The `GeeFit` of each candidate.
    """

    criteria: Array = output("criterion", "candidate", "criterion")
    status: Array = output("outcome of the fit", "candidate")
    best: Array = output("position of the best candidate")
    criterion: str
    fits: dict[str, GeeFit]

    @property
    def candidates(self) -> tuple[str, ...]:
        return tuple(self.fits)

    @property
    def selected(self) -> str | None:
        """For one series, the best candidate's name, or None if none was fitted."""
        if self.best.ndim:
            raise ValueError("selected is for one series; for a batch, use best and candidates")
        return None if (best := int(to_host(self.best))) < 0 else self.candidates[best]

    def summary(self) -> str:
        """The criteria, with a star on the least; for a batch, how often each candidate wins."""
        criteria = to_host(self.criteria)
        known = np.nan_to_num(criteria, nan=np.inf, posinf=np.inf)
        wins = np.isfinite(known) & (
            np.arange(len(self.fits))[:, None] == known.argmin(-2, keepdims=True)
        )
        if self.best.ndim:
            counts = wins.reshape(-1, *wins.shape[-2:]).sum(axis=0).tolist()
            rows = [[name, *row] for name, row in zip(self.fits, counts, strict=True)]
            title = f"How often each covariance is chosen, in {criteria[..., 0, 0].size:,} series"
            return Text(f"{title}\n\n{table(['candidate', *CRITERIA], rows)}")
        cells = [
            [
                name,
                *(f"{v:.7g}" + " *"[int(won)] for v, won in zip(row, marks, strict=True)),
                Status(code).name,
            ]
            for name, row, marks, code in zip(
                self.fits, criteria, wins, to_host(self.status), strict=True
            )
        ]
        title = f"Working covariances: {self.criterion} chooses {self.selected or 'none'}"
        return Text(
            f"{title}\n\n{table(['candidate', *(c + ' ' for c in CRITERIA), 'status'], cells)}"
        )


def choose_covariance(
    y: Any,
    X: Any = None,
    *,
    groups: Any,
    candidates: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    criterion: str = "L_G",
    strata: Any = None,
    dim: Hashable | None = None,
    **options: Any,
) -> CovarianceChoice:
    """Fit a GEE with each candidate working covariance, and compare them.

    L_G is −2 times the Gaussian log-likelihood, without its constant, plus twice the number of
    parameters; L_RM adds the log determinant of the information. The deltas measure how far the
    eigenvalues c of the sandwich over the model-based covariance are from 1: delta0 is
    (mean c − 1)² + (mean c² − 1)², delta1 is mean (c − 1)², and delta2 is Σ (log c)². QIC is Pan's.

    Parameters
    ----------
    candidates : names, or a mapping from names to options of `fit_gee`
        A name is a correlation, such as "ar1", or one such as "exchangeable by stratum". By
        default: independence and exchangeable; ar1, ma1 and damped if `time` is given; spatial if
        `coords` are; and, with `strata`, exchangeable and damped by stratum. A mapping can also
        vary the family, and so the variance function; QIC does not compare those.
    criterion : str
        The one that `best` and `selected` follow.
    y, X, groups, strata, dim, **options
        As for `fit_gee`.
    """
    column = CRITERIA.index(one_of("criterion", criterion, CRITERIA))
    if "correlation" in options:
        raise TypeError("name the correlations as candidates=, not correlation=")
    pair_terms = options.pop("pair_terms", None)
    if candidates is None:
        candidates = _defaults(options, strata)
    if not isinstance(candidates, Mapping):
        names = [candidates] if isinstance(candidates, str) else candidates
        candidates = {name: _options_for(name, strata, pair_terms) for name in names}
    if not candidates:
        raise ValueError("candidates is empty")
    shared: dict[str, Any] = options | {"groups": groups, "dim": dim}
    fits = {str(name): fit_gee(y, X, **(shared | dict(own))) for name, own in candidates.items()}

    first = next(iter(fits.values()))
    with device_of(bare(first.coef)):
        xp = array_namespace(bare(first.coef))
        criteria = xp.stack([bare(fit.criteria) for fit in fits.values()], axis=-2)
        status = xp.stack([bare(fit.status) for fit in fits.values()], axis=-1)
        scores = xp.where(xp.isnan(criteria[..., column]), xp.inf, criteria[..., column])
        best = xp.where(xp.min(scores, axis=-1) < xp.inf, xp.argmin(scores, axis=-1), -1)
    arrays = {"criteria": criteria, "status": status, "best": best}
    labels = first._labels.with_axes(candidate=list(fits))
    return CovarianceChoice._build(
        labels, **arrays, criterion=criterion, fits=fits, engine=first.engine
    )


def _defaults(options: dict[str, Any], strata: Any) -> list[str]:
    timed, placed = (options.get(name) is not None for name in ("time", "coords"))
    names = [
        "independence",
        "exchangeable",
        *["ar1", "ma1", "damped"] * timed,
        *["spatial"] * placed,
    ]
    stratified = [name + _BY_STRATUM for name in names if name in ("exchangeable", "damped")]
    return names + stratified * (strata is not None)


def _options_for(name: str, strata: Any, pair_terms: Any) -> dict[str, Any]:
    correlation = one_of("each candidate", str(name).removesuffix(_BY_STRATUM), CORRELATIONS)
    if name != correlation and strata is None:
        raise ValueError(f"the candidate {name!r} needs strata=")
    return {
        "correlation": correlation,
        "strata": None if name == correlation else strata,
        "pair_terms": pair_terms if correlation == "odds-ratio" else None,
    }
