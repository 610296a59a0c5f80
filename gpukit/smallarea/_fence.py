"""The adaptive fence of Jiang and others."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cpu_fallback.arrays import Array
from gpukit._areas import Areas
from gpukit._arrays import move, to_host
from gpukit._checks import one_of
from gpukit._engines.base import Arrays
from gpukit._model import linear_model
from gpukit._result import output
from gpukit.smallarea._population import sizes_of
from gpukit.smallarea._selection import Observed, Selection, select
from gpukit.smallarea._simulate import Plan, Replicates
from gpukit.smallarea._subsets import Candidates, fit_subsets, subset_bytes

CRITERIA = {"dimension": "minimum dimension", "mspe": "minimum prediction error"}
_BELOW_NOISE, _ABOVE_NOISE = 30, 170  # cut-offs
_NOISE_TAIL = 0.05
_HIGH = 0.5  # of the highest p*
_FLAT = 0.05  # in p*


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fence(Selection):
    """A `Selection` with the bootstrap's evidence. Cut-offs are in units of deviance.

    Attributes
    ----------
    cutoff, p_star : (...)
        The chosen cut-off, and the share of replicates that pick the chosen model there.
    plateau : (..., 2)
        The cut-offs between which that share stays within 0.05 of `p_star`.
    cutoffs, curve, favourite : (..., 200)
        Every cut-off, p* there, and the model that most replicates pick.
    """

    cutoff: Array = output("chosen cut-off")
    p_star: Array = output("share of replicates that pick the chosen model")
    plateau: Array = output("cut-offs that bound the plateau", "bound")
    cutoffs: Array = output("cut-off", "step")
    curve: Array = output("share of replicates that pick the favourite", "step")
    favourite: Array = output("number of the model picked most often", "step")

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure of p* against the cut-off; in a batch, for the series at `index`."""
        from gpukit._plots.areas import fence_figure

        return fence_figure(self, index)

    def _evidence(self) -> str:
        low, high = to_host(self.plateau)
        return f": p* = {float(to_host(self.p_star)):.2f}, for cut-offs of {low:.1f} to {high:.1f}"


def adaptive_fence(
    y: Any,
    X: Any = None,
    *,
    groups: Any,
    criterion: str = "dimension",
    replicates: int = 100,
    seed: int = 0,
    sizes: Any = None,
    always: Iterable[int | str] = (),
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Fence:
    """Choose terms for the nested error model with a fence whose cut-off the data set.

    The fence admits each model whose deviance is within a cut-off of the full model's, and picks
    the best of them by `criterion`. That is repeated on samples drawn from the full model. p* is
    the share of them that agree, and the cut-off is taken from a plateau of p*.

    Parameters
    ----------
    criterion : "dimension" or "mspe"
        The fewest coefficients, or the least estimated error of the sampled areas' EBLUPs.
    replicates, seed
        Of the bootstrap.
    sizes : a mapping from each area's label to its number of units
        For the finite-population term of "mspe".
    y, X, groups, always, data, intercept, axis, dim, engine, memory
        As for `select_by_bic`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> area, X = np.repeat(np.arange(20), 5), rng.normal(size=(100, 4))
    >>> y = X[:, 2] + rng.normal(size=20)[area] + rng.normal(size=100)
    >>> fence = adaptive_fence(y, X, groups=area)
    >>> fence.selected, bool(fence.p_star > 0.9)
    ((2,), True)
    """
    one_of("criterion", criterion, CRITERIA)
    if sizes is not None and criterion != "mspe":
        raise ValueError(f"sizes is used only by criterion='mspe'; got {criterion=}")
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    candidates, areas = Candidates.of(model, bool(intercept), always), Areas(*model.groups(groups))
    each = subset_bytes(candidates, model.series.length, len(areas))
    each += len(candidates.subsets) * (40 * len(areas) if criterion == "mspe" else 40)
    each += 32 * (_BELOW_NOISE + _ABOVE_NOISE)
    inverse_size = np.nan_to_num(1 / sizes_of(areas, sizes)) if criterion == "mspe" else None
    plan = Plan.checked(replicates, seed, each, memory)
    fence = _Bootstrap(candidates, inverse_size, plan)
    tallies = 8 * len(candidates.subsets) * (_BELOW_NOISE + _ABOVE_NOISE)
    fields = select(
        model,
        areas,
        candidates,
        fence.choose,
        plan.row_bytes + tallies,
        engine=engine,
        memory=memory,
    )
    fields["labels"] = fields["labels"].with_axes(bound=["lower", "upper"])
    return Fence._build(**fields, method=f"Adaptive fence, {CRITERIA[criterion]}")


@dataclass(frozen=True)
class _Bootstrap:
    candidates: Candidates
    inverse_size: np.ndarray | None  # None for the minimum dimension
    plan: Plan

    def choose(self, observed: Observed) -> Arrays:
        deviance = to_host(observed.deviance)
        series, models = deviance.shape
        cutoffs = _cutoffs(
            deviance[:, 0] - deviance[:, -1], int(np.sum(self.candidates.owner >= 0))
        )
        votes = np.zeros((*cutoffs.shape, models), np.int32)
        for run in self.plan.runs(observed.deviance):
            _vote(votes, cutoffs, *self._ranked_gaps(observed, run))
        favourite, curve = votes.argmax(axis=-1), votes.max(axis=-1) / self.plan.replicates

        share = _HIGH if self.inverse_size is None else 1.0
        steps = np.array([_plateau(*row, share) for row in zip(curve, favourite, strict=True)], int)
        steps = steps.reshape(series, 3)
        values = {
            "choice": np.take_along_axis(favourite, steps, 1)[:, 1],
            "cutoff": np.take_along_axis(cutoffs, steps, 1)[:, 1],
            "p_star": np.take_along_axis(curve, steps, 1)[:, 1],
            "plateau": np.take_along_axis(cutoffs, steps, 1)[:, [0, 2]],
            "cutoffs": cutoffs,
            "curve": curve,
            "favourite": favourite,
        }
        return {name: move(value, observed.deviance) for name, value in values.items()}

    def _ranked_gaps(self, observed: Observed, run: Replicates) -> tuple[np.ndarray, np.ndarray]:
        """(replicates, series, models): the models, best first, and their excess deviance."""
        drawn = run.sample(observed.sums, observed.full)[0].mixed(observed.unmixing)
        fits = fit_subsets(drawn, self.candidates, observed.sizes)
        gap = to_host(fits.deviance - fits.deviance[..., -1:])
        if self.inverse_size is None:
            order = np.lexsort([gap, np.broadcast_to(self.candidates.columns.sum(1), gap.shape)])
        else:
            error = fits.prediction_error(drawn, move(self.inverse_size, fits.ratio))
            order = np.argsort(to_host(error), kind="stable")
        return order, np.take_along_axis(gap, order, -1)


def _cutoffs(reach: np.ndarray, columns: int) -> np.ndarray:
    """Even steps up to the deviance that pure noise explains, then geometric ones up to `reach`."""
    noise = special.chdtri(columns, _NOISE_TAIL)
    below = np.linspace(0, noise, _BELOW_NOISE, endpoint=False)
    above = noise * np.fmax(reach / noise, 1)[:, None] ** np.linspace(0, 1, _ABOVE_NOISE)
    return np.hstack([np.tile(below, (len(reach), 1)), above])


def _vote(votes: np.ndarray, cutoffs: np.ndarray, order: np.ndarray, gap: np.ndarray) -> None:
    """At each cut-off, each replicate votes for its first model inside the fence."""
    lowest = np.minimum.accumulate(gap, axis=-1)
    first = np.zeros((len(gap), *cutoffs.shape), int)
    for bit in reversed(range(gap.shape[-1].bit_length() - 1)):  # a binary search
        outside = np.take_along_axis(lowest, first + (1 << bit) - 1, -1) > cutoffs
        first += outside << bit
    series, step = np.indices(cutoffs.shape)
    np.add.at(votes, (series, step, np.take_along_axis(order, first, -1)), 1)


def _plateau(curve: np.ndarray, favourite: np.ndarray, share: float) -> tuple[int, int, int]:
    """The first, the chosen and the last step of the plateau.

    Small cut-offs always agree on the full model, so the search starts past the reach of noise.
    By dimension, large ones agree as firmly on models that lack a real term, so the first plateau
    to reach a `share` of the highest wins.
    """
    steps = np.arange(len(curve))
    stretch = np.cumsum(np.diff(favourite, prepend=-1) != 0)  # runs with one favourite
    heights = np.where(steps >= _BELOW_NOISE, curve, 0)
    own = stretch == stretch[np.argmax(heights >= share * heights.max())]
    peaks = np.flatnonzero(own & (heights == heights[own].max()))
    peak = peaks[len(peaks) // 2]
    off = np.flatnonzero(~own | (np.abs(curve - curve[peak]) > _FLAT + 1e-9))
    return off[off < peak].max(initial=-1) + 1, peak, off[off > peak].min(initial=len(curve)) - 1
