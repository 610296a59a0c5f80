"""Prediction error, by cross-validation or on the data fitted."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant
from cpu_fallback.philox import uniform
from cpu_fallback.status import Status
from gpukit._arrays import float_width, to_float, to_host
from gpukit._checks import one_of, whole_number
from gpukit._engines.base import Arrays
from gpukit._fit import Fit
from gpukit._model import Model, linear_model
from gpukit._result import Result, output, tally
from gpukit._text import Text
from gpukit.resampling._refits import Block, estimator_of, map_fit
from gpukit.resampling._schemes import units_of

MOST_FOLDS = 10_000
_STREAM = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PredictionError(Result):
    """Each array starts with the batch's shape.

    Attributes
    ----------
    error, se : (...)
        The mean loss, and its standard error as if the losses were independent.
    prediction : (..., n)
        Of each observation, by the fit that left it out.
    count, status : (...)
        Observations scored. If a fold could not be fitted, the error is NaN and the status TOO_FEW.
    fold : (n,) NumPy array
        Which fold each observation is in.
    """

    error: Array = output("mean prediction error")
    se: Array = output("standard error of the mean prediction error")
    prediction: Array = output("prediction", "observation", units="{y}")
    count: Array = output("observations scored")
    status: Array = output("outcome")
    fold: np.ndarray
    method: str

    def summary(self) -> str:
        error, se, count, status = self._on_host("error", "se", "count", "status")
        if not error.ndim:
            found = f"{error:.6g} ± {se:.2g} over {count} observations"
            return Text(f"{self.method}: {found}, status {tally(status).split()[0]}")
        known = error[np.isfinite(error)]
        middle = np.median(known) if known.size else np.nan
        return Text(f"{self.method}: median {middle:.6g}\n{error.size:,} series: {tally(status)}")


def prediction_error(
    model: Any,
    y: Any = None,
    X: Any = None,
    *,
    scheme: str = "kfold",
    loss: str = "absolute",
    folds: int = 10,
    groups: Any = None,
    seed: int = 0,
    data: Any = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> PredictionError:
    """Estimate how far a model's predictions of new observations will be from them.

    The folds depend only on n, `groups` and `seed`, so models are compared on the same ones.

    Parameters
    ----------
    model : Fit, or an object with scikit-learn's fit and predict
        A `Fit` brings its data. Any other model needs `y` and `X`, or a formula and `data`; it
        is copied for each fold, and gets NumPy arrays with no gaps and no intercept.
    scheme : "kfold", "jackknife" or "apparent"
        Leave out each of `folds` random parts, each observation, or nothing, which flatters.
    loss : "absolute" or "squared"
    groups : (n,) labels, or a column's name
        Observations to leave out together.
    engine, memory
        For a `Fit`: the engine, by default its own, and the budget for working memory.

    Examples
    --------
    >>> from gpukit.regression import fit_m
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> round(float(prediction_error(fit_m(3 * x + noise, x)).error), 1)
    0.8
    """
    one_of("scheme", scheme, ("kfold", "jackknife", "apparent"))
    power = 1 if one_of("loss", loss, ("absolute", "squared")) == "absolute" else 2
    if isinstance(model, Fit):
        if not (y is None and X is None and data is None):
            raise TypeError("a Fit brings its own data, so pass no y, X or data")
        estimator_of(model)
        given = model._model
    elif isinstance(model, type):
        raise TypeError(f"model must be an instance, such as {model.__name__}(); got the class")
    elif callable(getattr(model, "fit", None)) and callable(getattr(model, "predict", None)):
        given = linear_model(y, X, data=data, intercept=True, axis=None, dim=None)
    else:
        raise TypeError(f"model must be a Fit, or have fit and predict; got {type(model).__name__}")

    fold = _folds(units_of(given, groups), scheme, folds, whole_number("seed", seed))
    held_out = None if scheme == "apparent" else fold
    if isinstance(model, Fit):
        sizes = {"versions": int(fold.max()) + 1, "length": fold.size}
        work = partial(_validate, held_out, power)
        values, name = map_fit(work, model, **sizes, engine=engine, memory=memory)
    else:
        values, name = _validate_foreign(model, given, held_out, power), "numpy"
    how = {"kfold": f"{fold.max() + 1}-fold", "jackknife": "Jackknife", "apparent": "Apparent"}
    method = f"{how[scheme]} mean {loss} error"
    return PredictionError._build(given.labels, **values, fold=fold, method=method, engine=name)


def _folds(unit: np.ndarray, scheme: str, folds: int, seed: int) -> np.ndarray:
    units = int(unit.max()) + 1
    if scheme == "apparent":
        return unit * 0
    if scheme == "jackknife":
        if units > MOST_FOLDS:
            raise ValueError(
                f"a jackknife would take {units:,} fits, and the limit is {MOST_FOLDS:,}; "
                "use scheme='kfold'"
            )
        return unit
    folds = whole_number("folds", folds, minimum=2, maximum=min(units, MOST_FOLDS))
    zero = np.zeros(1, np.int64)
    keys = uniform(seed, stream=_STREAM, series=zero, replicate=zero, draw=np.arange(units))
    return np.argsort(np.argsort(keys))[unit] % folds


def _validate(fold: np.ndarray | None, power: int, block: Block) -> Arrays:
    xp = array_namespace(block.y)
    prediction = block.predictions(block.coef)
    # What has no prediction for want of X or a weight is not scored.
    possible = block.predictions(xp.zeros_like(block.coef)) * block.estimator.spread(*block.columns)
    if fold is not None:
        coef = block.leaving_out(fold)
        own = xp.take(coef, constant(fold, coef, xp.int64), axis=1)
        linear = xp.sum(own * to_float(block.design, float_width(own)), axis=-1)
        prediction = block.estimator.mean(linear, *block.columns)
    return _score(xp.where(xp.isfinite(possible), block.y, xp.nan), prediction, power)


def _validate_foreign(model: Any, given: Model, fold: np.ndarray | None, power: int) -> Arrays:
    y, design = (
        to_float(to_host(a), "float64") for a in (given.series.values, given.observed.matrix)
    )
    design = design[..., 1:] if given.has_intercept else design
    batch = np.broadcast_shapes(y.shape[:-1], design.shape[:-2])
    design = np.broadcast_to(design, (*batch, *design.shape[-2:]))
    known = np.isfinite(design).all(axis=-1)
    y = np.where(known & np.isfinite(y), y, np.nan)
    prediction = np.full(y.shape, np.nan)
    for series in np.ndindex(batch):
        for k in range(1 if fold is None else int(fold.max()) + 1):
            test = known[series] & (True if fold is None else fold == k)
            train = np.isfinite(y[series]) & (True if fold is None else fold != k)
            if test.any() and train.any():
                fitted = copy.deepcopy(model)
                fitted.fit(design[series][train], y[series][train])
                prediction[series][test] = np.ravel(fitted.predict(design[series][test]))
    with np.errstate(all="ignore"):
        return _score(y, prediction, power)


def _score(y: Array, prediction: Array, power: int) -> Arrays:
    xp, present = array_namespace(y), ~array_namespace(y).isnan(y)
    count = xp.sum(xp.astype(present, y.dtype), axis=-1)
    losses = xp.where(present, xp.abs(y - prediction) ** power, 0.0)
    error = xp.sum(losses, axis=-1) / count
    squares = xp.sum(xp.where(present, losses - error[..., None], 0.0) ** 2, axis=-1)
    status = xp.where(xp.isnan(error), int(Status.TOO_FEW), xp.zeros_like(count, dtype=xp.uint8))
    return {
        "error": error,
        "se": xp.sqrt(squares / (count * (count - 1))),
        "prediction": prediction,
        "count": xp.astype(count, xp.int64),
        "status": status,
    }
