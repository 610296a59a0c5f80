"""Class probabilities smoothed over space and time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import Array
from gpukit._arrays import device_of, float_width, move, unmask
from gpukit._checks import between, whole_number
from gpukit._engines import engine_name
from gpukit._result import Result, output
from gpukit.landcover._field import Field
from gpukit.landcover._probability import Stack, as_stack, checked_error, checked_prior
from gpukit.landcover._transition import between_dates, checked_transition

_STRONGEST = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SmoothedClasses(Result):
    """Classes given all dates and the neighbours.

    Attributes
    ----------
    probability
        Shaped as the input, with its gaps filled.
    label : (time, y, x)
        The position of the likeliest class. For (time, y, x) input, 1 is the class and 0 the rest.
    change_probability : (y, x)
        That the pixel was not in one class on all dates.
    count, status : (y, x)
        The dates seen, and OK. With none it is TOO_FEW, probabilities are NaN and labels −1.
    """

    probability: Array = output("smoothed probability", "time", "classes", "grid")
    label: Array = output("likeliest class", "time", "grid")
    change_probability: Array = output("probability of a change of class", "grid")
    count: Array = output("dates seen", "grid")
    status: Array = output("outcome", "grid")
    _stack: Stack

    def plot(self, index: tuple[int, int] | None = None) -> Any:
        """A matplotlib Figure: maps before and after, or the series of the pixel at `index`."""
        from gpukit._plots import landcover

        if index is None:
            return landcover.smoothed_figure(self)
        return landcover.pixel_figure(self, index)


def smooth_classes(
    probability: Any,
    time: Any = None,
    *,
    transition: Any = 0.02,
    neighbour_weight: float = 2.0,
    prior: Any = None,
    error: float = 0.01,
    sweeps: int = 4,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> SmoothedClasses:
    """Smooth a classifier's probabilities with a hidden Markov chain per pixel and its neighbours.

    On each date, a class is exp(neighbour_weight / 8) times as likely for each of the 8 neighbours
    that is in it. Without that term the result is exact; with it, it is the mean-field solution.

    Parameters
    ----------
    probability : array (time, class, y, x), or (time, y, x) for one class of two
        A date is a gap for a pixel if any class is NaN, infinite or masked, or all are 0.
    time : array (time,)
        Dates or numbers, in any order. By default a DataArray's coordinate, else 0, 1, 2...
    transition : float or array (class, class)
        The chance of being in another class a year later, or a unit of `time` later; or the
        chance of each class (column) after each (row). See `estimate_transition`.
    neighbour_weight : float
        The log odds that 8 agreeing neighbours lend a class; 0 leaves each pixel to itself.
    prior : array (class,)
        The shares of the classes that the classifier assumed, as in its training sites, so that
        they count once and not on every date. By default equal.
    error : float
        The share of dates on which the classifier says nothing true, as under unmasked cloud.
    sweeps : int
        How many times each pixel is updated from its neighbours.
    dim
        The name of a DataArray's time dimension, if it is not "time" or the first.
    engine, memory
        The engine, and the budget for working memory, such as "64MB".

    Examples
    --------
    One doubtful date is overruled, a gap is filled, and a lasting change stays:

    >>> woody = np.array([0.9, 0.3, 0.9, np.nan, 0.9, 0.1, 0.1, 0.1]).reshape(8, 1, 1)
    >>> smooth_classes(woody).label.ravel().tolist()
    [1, 1, 1, 1, 1, 0, 0, 0]
    """
    stack = as_stack(probability, time, dim)
    values, order = stack.values, np.argsort(stack.times, kind="stable")
    sweeps = whole_number("sweeps", sweeps, minimum=1, maximum=100)
    if neighbour_weight != 0:
        neighbour_weight = between("neighbour_weight", neighbour_weight, 0, _STRONGEST)
    field = Field(
        transitions=between_dates(
            checked_transition(transition, stack.classes), stack.times[order]
        ),
        prior=checked_prior(prior, stack.classes),
        strength=neighbour_weight,
        error=checked_error(error),
        sweeps=sweeps if neighbour_weight else 0,
        width=float_width(values),
    )
    name = engine_name(engine, values)
    solve = field.solve_lazily if is_dask_array(values) else field.solve
    found = solve(_in_order(values, order), name, memory)
    for key in ("probability", "label"):
        found[key] = _in_order(found[key], np.argsort(order))
    if values.shape[1] == 1:
        found["probability"] = found["probability"][:, 0, ...]
    return SmoothedClasses._build(stack.labels, **found, engine=name, _stack=stack)


def _in_order(values: Array, order: np.ndarray) -> Array:
    if np.all(np.diff(order) > 0):
        return values
    if is_dask_array(values):
        return values[order]
    with device_of(values):
        return array_namespace(values).take(unmask(values), move(order, values), axis=0)
