"""Every subset of the candidate terms, fitted by ML in one batch."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant, identity, indices, transpose
from gpukit._arrays import move
from gpukit._checks import one_of
from gpukit._model import Model
from gpukit.smallarea._elimination import Elimination, eliminate
from gpukit.smallarea._predictors import best_weight, sampling_factor
from gpukit.smallarea._search import minimise
from gpukit.smallarea._sums import Sample, Sums, dot

MAX_CANDIDATES = 12


@dataclass(frozen=True)
class Candidates:
    """The terms to choose among. Subset k holds those whose bit is set in k."""

    names: tuple[str, ...]
    owner: np.ndarray  # each column's candidate, or −1 if it is in every model
    has_intercept: bool
    always: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, intercept: bool, always: Any) -> "Candidates":
        terms = [source.term for source in model.sources] or list(model.terms)
        intercept = not model.sources[0].variables if model.sources else intercept
        terms = terms[intercept:]
        if not model.sources and len(set(terms)) < len(terms):
            raise ValueError(f"the columns of X must have different names; got {terms}")
        always = [always] if isinstance(always, str | int) else list(always)
        kept = tuple(dict.fromkeys(_named(term, terms) for term in always))
        names = tuple(dict.fromkeys(term for term in terms if term not in kept))
        if not names:
            raise ValueError("there are no candidate terms to choose among")
        if len(names) > MAX_CANDIDATES:
            raise ValueError(
                f"{len(names)} candidate terms are too many: the limit is {MAX_CANDIDATES}, or "
                f"{2**MAX_CANDIDATES:,} subsets. Drop some, or fix some in the model with always="
            )
        owner = [-1] * intercept + [names.index(term) if term in names else -1 for term in terms]
        return cls(names, np.array(owner), intercept, kept)

    @property
    def subsets(self) -> np.ndarray:
        """(subsets, candidates)."""
        return (np.arange(2 ** len(self.names))[:, None] >> np.arange(len(self.names))) & 1 > 0

    @property
    def columns(self) -> np.ndarray:
        """(subsets, p): which columns of the design each holds."""
        return (self.owner < 0) | self.subsets[:, self.owner]

    @property
    def order(self) -> np.ndarray:
        """The design's columns with the fixed ones first."""
        return np.argsort(self.owner >= 0, kind="stable")

    def terms_of(self, subset: int) -> tuple[str, ...]:
        return tuple(name for k, name in enumerate(self.names) if subset >> k & 1)

    def describe(self, subset: int) -> str:
        return " + ".join(self.terms_of(subset)) or "(none)"


def _named(term: Any, terms: list[str]) -> str:
    if isinstance(term, int | np.integer) and 0 <= term < len(terms):
        return terms[term]
    spellings = {name.replace(" ", "").replace("`", ""): name for name in terms}
    written = term.replace(" ", "").replace("`", "") if isinstance(term, str) else term
    return spellings.get(written) or one_of("each term of always", term, dict.fromkeys(terms))


def unmixing(sample: Sample, candidates: Candidates) -> Array:
    """The matrix that takes a sample's orthogonal columns back to separate candidates, and to y.

    What the fixed columns explain stays out of both, which keeps offsets from costing digits.
    """
    xp, terms = array_namespace(sample.start), sample.sums.terms
    fixed = indices(terms, sample.start) < int(np.sum(candidates.owner < 0))
    x = xp.where(fixed[:, None], identity(terms, sample.start), sample.inverse)
    x = x / xp.max(xp.abs(x), axis=-2, keepdims=True)
    y = xp.where(fixed, 0.0, sample.start / sample.unit[:, None])
    top = xp.concat([xp.broadcast_to(x, (*y.shape, terms)), y[..., None]], axis=-1)
    last = xp.broadcast_to(identity(terms + 1, y)[-1:, :], (y.shape[0], 1, terms + 1))
    return xp.concat([top, last], axis=-2)


class SubsetFits(NamedTuple):
    deviance: Array  # (..., subsets): −2 log likelihood, in the units of the sums
    ratio: Array
    regression: Elimination

    def prediction_error(self, sums: Sums, inverse_size: Array) -> Array:
        """Each EBLUP's squared error over simple random samples, summed over the sampled areas.

        It is (1 − γ)² (Ȳ − X̄β)² + γ² V, with V the variance of an area's mean residual r. Since
        r² − V is unbiased for (Ȳ − X̄β)², no population means are needed.
        """
        xp, coef = array_namespace(self.ratio), self.regression.coef()
        contrast = xp.concat([-coef, xp.ones_like(coef[..., :1])], axis=-1)
        residual = contrast @ transpose(sums.means)
        spread = xp.sum((contrast @ sums.within) * contrast, axis=-1)
        spread = spread / (sums.rows - xp.sum(sums.sampled, axis=-1))[..., None]
        count = sums.count[..., None, :]
        weight = best_weight(count, count * inverse_size, self.ratio[..., None])
        factor = sampling_factor(sums.count, sums.count * inverse_size)
        return xp.sum(((1 - weight) * residual) ** 2, axis=-1) + spread * dot(
            2 * weight - 1, factor
        )


def area_sizes(count: Array) -> Array:
    """The distinct numbers of rows in an area."""
    xp = array_namespace(count)
    return xp.unique_values(xp.concat([xp.reshape(count, (-1,)), constant([1], count)]))


def subset_bytes(candidates: Candidates, length: int, areas: int) -> int:
    """What fitting every subset to one sample allocates."""
    size, sizes = len(candidates.owner) + 1, min(areas, int((2 * length) ** 0.5)) + 1
    return 8 * (
        2 ** len(candidates.names) * (5 * size**2 + 4 * sizes + 24) + areas * (size**2 + sizes)
    )


def fit_subsets(sums: Sums, candidates: Candidates, sizes: Array) -> SubsetFits:
    """Areas of one size are pooled, so the search does not grow with the number of areas."""
    xp, batch, width = array_namespace(sizes), sums.count.shape[:-1], sums.terms + 1
    member = xp.astype(sums.count[..., None, :] == sizes[:, None], sizes.dtype)
    outer = sums.means[..., :, None] * sums.means[..., None, :]
    pooled = member @ xp.reshape(outer, (*sums.count.shape, width**2))
    within = xp.reshape(sums.within, (*batch, 1, width**2))
    pooled, number = xp.concat([pooled, within], axis=-2), xp.sum(member, axis=-1)
    own = xp.where(number > 0, sizes, 0.0)[..., None]
    # The last weight is 1 at any ratio, and brings in the sums within areas.
    one = xp.ones_like(own[..., :1, :])
    top, bottom = xp.concat([own, one], axis=-2), xp.concat([own, 0 * one], axis=-2)
    floor = move(np.where(candidates.columns[:, candidates.order], 0.0, np.inf), sizes)
    rows = sums.rows[..., None]

    def regress(ratio: Array) -> Elimination:
        products = transpose(pooled) @ (top / (1 + bottom * ratio[..., None, :]))
        products = xp.reshape(products, (*batch, width, width, ratio.shape[-1]))
        return eliminate(xp.moveaxis(products, -1, -3), floor)

    def deviance(ratio: Array) -> Array:
        logs = dot(transpose(xp.log1p(own * ratio[..., None, :])), number)
        return rows * (xp.log(regress(ratio).rss * (2 * np.pi) / rows) + 1) + logs

    ratio = minimise(deviance, sums.largest_area[..., None], 1 / sums.resolution).ratio
    return SubsetFits(deviance(ratio), ratio, regress(ratio))
