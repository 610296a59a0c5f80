"""Choosing terms by BIC, and what all selections share."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._areas import Areas, pick
from gpukit._arrays import float_width, move, to_host
from gpukit._engines.base import Arrays, Engine
from gpukit._estimates import in_width, only
from gpukit._model import Model, linear_model
from gpukit._result import Result, output, tally
from gpukit._series import map_series
from gpukit._text import Text, table
from gpukit.regression._basis import orthogonal_basis
from gpukit.smallarea._components import Components, fit_components, has_errors, why_not
from gpukit.smallarea._subsets import (
    Candidates,
    area_sizes,
    fit_subsets,
    subset_bytes,
    unmixing,
)
from gpukit.smallarea._sums import Sums, reduce, sample_bytes

_MODELS_SHOWN = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Selection(Result):
    """The outcome of choosing among all subsets of the candidate terms.

    Attributes
    ----------
    selected, selected_terms
        The chosen columns of X, as a tuple of positions from 0, and the chosen terms' names. Both
        include those of `always`. For a batch they are nested lists, with None for a failure.
    included : (..., candidates)
        Whether each of `candidates` was chosen.
    choice : (...)
        The chosen row of `subsets` (models, candidates), or −1.
    deviance, bic : (..., models)
        −2 log likelihood by ML, and that plus log(n) for each coefficient and variance.
    count, status : (...)
        Rows used by every model, and the full model's `Status`, which is OK for no area variance.
    """

    choice: Array = output("number of the chosen model")
    included: Array = output("whether the term was chosen", "candidate")
    deviance: Array = output("-2 log likelihood", "model")
    bic: Array = output("Bayesian information criterion", "model")
    count: Array = output("observations used")
    status: Array = output("outcome of the full model's fit")
    method: str
    _candidates: Candidates

    @property
    def candidates(self) -> tuple[str, ...]:
        return self._candidates.names

    @property
    def subsets(self) -> np.ndarray:
        return self._candidates.subsets

    @property
    def selected(self) -> Any:
        columns = self._candidates.columns[:, int(self._candidates.has_intercept) :]
        return self._for_each_choice(lambda k: tuple(np.flatnonzero(columns[k]).tolist()))

    @property
    def selected_terms(self) -> Any:
        candidates = self._candidates
        return self._for_each_choice(lambda k: (*candidates.always, *candidates.terms_of(k)))

    def summary(self) -> str:
        """The choice and the best models by BIC; for a batch, how often each model was chosen."""
        choice, describe = to_host(self.choice), self._candidates.describe
        title = f"{self.method} ({self.engine} engine)"
        if choice.ndim:
            times = np.bincount(choice[choice >= 0], minlength=1)
            common = np.argsort(-times, kind="stable")[:_MODELS_SHOWN]
            listing = table(
                ["terms", "series"], ([describe(k), times[k]] for k in common if times[k])
            )
            return Text(f"{title}\n{choice.size:,} series: {tally(self.status)}\n\n{listing}")
        deviance, bic = to_host(self.deviance).tolist(), to_host(self.bic).tolist()
        rows = ([describe(k), deviance[k], bic[k]] for k in np.argsort(bic)[:_MODELS_SHOWN])
        listing = table(["terms", "deviance", "BIC"], rows)
        return Text(f"{title}\nselected {describe(int(choice))}{self._evidence()}\n\n{listing}")

    def _evidence(self) -> str:
        return ""

    def _for_each_choice(self, describe: Callable[[int], Any]) -> Any:
        def walk(choice: Any) -> Any:
            if isinstance(choice, list):
                return [walk(item) for item in choice]
            return describe(choice) if choice >= 0 else None

        return walk(to_host(self.choice).tolist())


class Observed(NamedTuple):
    """A block of series, with every subset fitted."""

    sums: Sums
    full: Components
    unmixing: Array
    sizes: Array
    deviance: Array
    bic: Array


Chooser = Callable[[Observed], Arrays]
"""Returns each series' `choice`, and any other arrays of the result."""


def select_by_bic(
    y: Any,
    X: Any = None,
    *,
    groups: Any,
    always: Iterable[int | str] = (),
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Selection:
    """Choose the subset of terms whose nested error model has the lowest BIC.

    The arguments are those of `fit_nested_error`. The intercept is in every model, and so are the
    terms or columns of X listed in `always`. At most 12 others may be candidates. A single series
    whose full model cannot be fitted raises a ValueError; in a batch it gets a status.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> area, X = np.repeat(np.arange(20), 5), rng.normal(size=(100, 4))
    >>> y = X[:, 2] + rng.normal(size=20)[area] + rng.normal(size=100)
    >>> select_by_bic(y, X, groups=area).selected
    (2,)
    """
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    candidates, areas = Candidates.of(model, bool(intercept), always), Areas(*model.groups(groups))
    fields = select(model, areas, candidates, _lowest_bic, 0, engine=engine, memory=memory)
    return Selection._build(**fields, method="Selection by BIC")


def _lowest_bic(observed: Observed) -> Arrays:
    return {"choice": array_namespace(observed.bic).argmin(observed.bic, axis=-1)}


def select(
    model: Model,
    areas: Areas,
    candidates: Candidates,
    choose: Chooser,
    chooser_bytes: int,
    *,
    engine: str | None,
    memory: int | str | None,
) -> dict[str, Any]:
    """The arguments of `Selection._build`, but `method`."""
    y, design = model.series.values, model.observed.matrix
    length, terms = design.shape[-2:]
    needs = sample_bytes(length, terms) + subset_bytes(candidates, length, len(areas))
    values, name = map_series(
        partial(_select_block, areas, candidates, choose, float_width(y), y.ndim == 1),
        y,
        [(design, 2)],
        row_bytes=needs + chooser_bytes,
        engine=engine,
        memory=memory,
    )
    status = values["status"]
    if not status.ndim and not is_dask_array(status) and (code := int(status)) != Status.OK:
        raise ValueError(f"cannot fit the model with every term: {explain(code, model, areas)}")
    labels = model.labels.with_axes(candidate=list(candidates.names))
    return values | {"labels": labels, "engine": name, "_candidates": candidates}


def explain(status: int, model: Model, areas: Areas) -> str:
    """Why a single series has no fit, naming a redundant term where there is one."""
    if status == Status.SINGULAR:
        design, y = to_host(model.observed.matrix), to_host(model.series.values)
        rows = np.isfinite(design).all(axis=1) & np.ma.filled(np.isfinite(y), False)
        with np.errstate(all="ignore"):
            basis, _ = orthogonal_basis(design, rows & (areas.codes >= 0))
        for k in np.flatnonzero(~basis.any(axis=0)):
            return f"{model.terms[k]} is constant or a combination of the other terms"
    return why_not(status)


def _select_block(
    areas: Areas,
    candidates: Candidates,
    choose: Chooser,
    width: str,
    alone: bool,
    engine: Engine,
    y: Array,
    design: Array,
) -> Arrays:
    xp = array_namespace(y)
    sample = reduce(y, pick(design, candidates.order), areas, alone=alone)
    sums, matrix = sample.sums, unmixing(sample, candidates)
    full, sizes = fit_components(sums, "ml"), area_sizes(sums.count)
    status = full.status(sample.status)
    fitted, rows = has_errors(status), sums.rows[:, None]

    deviance = fit_subsets(sums.mixed(matrix), candidates, sizes).deviance
    deviance = deviance + 2 * rows * xp.log(sample.unit[:, None])
    parameters = move(candidates.columns.sum(axis=1) + 2.0, rows)
    bic = deviance + xp.log(rows) * parameters
    values = choose(Observed(sums, full, matrix, sizes, deviance, bic))
    values |= {"deviance": deviance, "bic": bic}
    values = {
        name: only(fitted, value, -1 if value.dtype == xp.int64 else xp.nan)
        for name, value in values.items()
    }
    chosen = only(fitted, values["choice"], 0)
    values |= {
        "included": xp.take(move(candidates.subsets, y), chosen, axis=0),
        "count": xp.astype(sums.rows, xp.int64),
        "status": only(~fitted, status, int(Status.OK)),
    }
    return in_width(values, width)
