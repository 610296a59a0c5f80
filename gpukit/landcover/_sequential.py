"""The sequential logit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of
from gpukit._model import check_aligned, linear_model
from gpukit._result import output
from gpukit.landcover._classes import checked_classes, class_positions, names_as_numbers
from gpukit.landcover._sites import (
    SiteFit,
    joined,
    logistic,
    logit_stage,
    predictors,
    prepared,
    stage_terms,
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SequentialLogit(SiteFit):
    """A `Fit` with one logistic regression for each class but the last.

    Attributes
    ----------
    coef, se : (..., stages × p)
        Stage after stage, as named in `terms`. Stages are uncorrelated.
    deviance : (...)
        −2 × the log likelihood, without the penalty.
    status : (...)
        That of the first stage that failed. It is INFINITE if a class has no sites.
    classes : tuple
    """

    deviance: Array = output("deviance")
    classes: tuple[Any, ...]

    @property
    def terms(self) -> tuple[str, ...]:
        return stage_terms(self.classes[:-1], self._model.terms)

    def predict(self, X: Any = None) -> Array:
        """Probabilities (..., n, class) at `X`, given as to the fit; by default, at the sites."""
        return self._predict(X, "probability", "class")

    def predict_image(
        self,
        image: Any,
        *,
        index: int | tuple[int, ...] | None = None,
        engine: str | None = None,
        memory: int | str | None = None,
    ) -> Array:
        """Probabilities (..., class, y, x) for an image (..., band, y, x).

        Named bands are matched to the fit's columns. `index` picks one fit of a batch.
        """
        values, labels = self._predict_image(image, index, engine, memory)
        labels = labels.with_axes(**{"class": list(self.classes)})
        values = array_namespace(values).moveaxis(values, -1, -3)
        return labels.wrap("probability", values, ("leading", "class", "grid"))

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure: how each stage splits its sites, and the table of confusion.

        Without an index, a batch is drawn as a map or histogram of each coefficient.
        """
        if index is None and self.status.ndim:
            return super().plot()
        from gpukit._plots.sites import sequential_figure

        return sequential_figure(self, self._position(index))


def fit_sequential_logit(
    y: Any,
    X: Any = None,
    *,
    classes: Any = None,
    breaks: Any = None,
    weights: Any = None,
    penalty: float = 0.01,
    data: Any = None,
    intercept: bool = True,
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> SequentialLogit:
    """Fit the chance of the first class, then of the second among the rest, and so on.

    For three classes, logit P(woody) = xβ and logit P(sparse | not woody) = xγ.

    Parameters
    ----------
    y : array (..., n) of names, whole numbers or percent cover; or a formula with `data`
    X, data, intercept, axis, dim, engine, memory
        As for `gpukit.regression.fit_m`.
    classes : sequence
        The classes in the order of the stages. Names may stand for the codes 0, 1, 2... By
        default woody, sparse, bare; or the order of an ordered pandas category; or sorted.
    breaks : falling percentages
        `y` is percent cover, and these are the least cover of each class but the last. (20, 1)
        makes woody, sparse and bare.
    weights : array (n,) or as `y`, or the name of a column
        How many sites each row stands for.
    penalty : float
        The ridge of `gpukit.glm.fit_glm`. The default is too weak to matter unless a stage is
        separated, and then keeps it finite; with 0, such a stage has the status INFINITE.

    Examples
    --------
    Classes that one index separates perfectly:

    >>> names = ["bare"] * 3 + ["sparse"] * 3 + ["woody"] * 3
    >>> fit = fit_sequential_logit(names, np.arange(9.0))
    >>> fit.classes, fit.predict([0, 4, 8]).argmax(axis=1).tolist()
    (('woody', 'sparse', 'bare'), [2, 1, 0])
    """
    classes = None if classes is None else checked_classes(classes)
    if breaks is None:
        y, data, classes = names_as_numbers(y, data, classes)
    model = linear_model(y, X, data=data, intercept=intercept, axis=axis, dim=dim)
    check_aligned(y, weights, "y and weights")
    weights = None if weights is None else model.column(weights, "weights")
    options = {"weights": weights, "penalty": penalty, "engine": engine, "memory": memory}
    with device_of(model.series.values), np.errstate(invalid="ignore"):
        model = prepared(model)
        positions, classes = class_positions(model.series.values, classes, breaks)
        model = replace(model, series=replace(model.series, values=positions))
        stages = [
            logit_stage(model, positions == k, positions >= k, positions < 0, **options)
            for k in range(len(classes) - 1)
        ]
        values = joined(stages) | {name: stages[0][name] for name in ("scale", "df", "engine")}
        values["deviance"] = sum(stage["deviance"] for stage in stages)
    terms = list(stage_terms(classes[:-1], model.terms))
    return SequentialLogit._build(
        model.labels.with_axes(term=terms, other_term=terms, **{"class": list(classes)}),
        **values,
        classes=classes,
        method=f"Sequential logit of {', '.join(map(str, classes))}, penalty {penalty:g}",
        _model=model,
        _response=_probabilities,
    )


def _probabilities(coef: Array, design: Array) -> Array:
    xp, stages = array_namespace(coef), coef.shape[-1] // design.shape[-1]
    linear = predictors(coef, design, stages)
    shares, left = [], xp.ones_like(linear[..., 0])
    for k in range(stages):
        shares.append(left * logistic(linear[..., k]))
        left = left * logistic(-linear[..., k])
    return xp.stack([*shares, left], axis=-1)
