"""Maps of class probabilities as arguments."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit._arrays import as_array, is_labelled, to_host, without_fill
from gpukit._checks import between, one_of
from gpukit._grids import GridLabels, grid_last
from gpukit._model import check_aligned
from gpukit._time import as_times

MAX_CLASSES = 100
_ROUNDING = 1e-3


class Stack(NamedTuple):
    values: Array  # (time, class, y, x); a single class is the second of two
    times: np.ndarray
    dates: np.ndarray  # as they were given, or else the times
    labels: GridLabels

    @property
    def classes(self) -> int:
        return max(self.values.shape[1], 2)


def as_stack(probability: Any, time: Any, dim: Hashable | None) -> Stack:
    if dim is not None and not is_labelled(probability):
        raise TypeError(f"dim={dim!r} needs a DataArray; an array must have its dates first")
    if is_labelled(probability):
        dim = _time_dim(probability) if dim is None else one_of("dim", dim, probability.dims)
        probability = grid_last(probability).transpose(dim, ...)
        check_aligned(probability, time, "probability and time")
        if time is None and probability.dims[0] in probability.coords:
            time = probability[probability.dims[0]].values
    values = as_array(without_fill(probability), "probability")
    if values.ndim not in (3, 4) or 0 in values.shape:
        raise ValueError(
            "probability must be (time, class, y, x), or (time, y, x) for one class of two; "
            f"got shape {tuple(values.shape)}"
        )
    if values.ndim == 4 and not 2 <= values.shape[1] <= MAX_CLASSES:
        raise ValueError(
            f"probability must be (time, class, y, x) with 2 to {MAX_CLASSES} classes; "
            f"got shape {tuple(values.shape)}"
        )
    classes = ("class",) * (values.ndim - 3)
    labels = GridLabels.of_image(probability, time=("time",), classes=classes, grid=("y", "x"))
    values = values if classes else values[:, None, ...]
    return Stack(values, *_checked_times(time, values.shape[0]), labels)


def _time_dim(probability: Any) -> Hashable:
    """The dimension "time", or else the first that is neither "class" nor of the grid."""
    grid = grid_last(probability).dims[-2:]
    free = [dim for dim in probability.dims if dim != "class" and dim not in grid]
    if not free:
        raise ValueError(
            f"probability needs a dimension of dates; got {probability.dims}. "
            "For one date, use expand_dims('time')"
        )
    return "time" if "time" in free else free[0]


def _checked_times(time: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    times, dates = as_times(np.arange(count) if time is None else time)
    if times.size != count:
        raise ValueError(f"time has {times.size} values, but probability has {count} dates")
    if not np.isfinite(times).all():
        raise ValueError(f"time is missing at position {np.argmin(np.isfinite(times))}")
    return times, times if dates is None else dates


def checked_prior(prior: Any, classes: int) -> np.ndarray:
    if prior is None:
        return np.full(classes, 1 / classes)
    shares = to_host(as_array(prior, "prior")).astype(float)
    if shares.ndim == 0 and classes == 2:
        share = between("prior", float(shares), 0, 1)
        shares = np.array([1 - share, share])
    if shares.shape != (classes,) or not np.all((shares > 0) & (shares < np.inf)):
        raise ValueError(f"prior must be {classes} positive shares; got {shares.tolist()}")
    return shares / shares.sum()


def checked_error(error: Any) -> float:
    return 0.0 if error == 0 else between("error", error, 0, 1)


def check_range(values: Array, name: str) -> None:
    xp = array_namespace(values)
    outside = (values < 0) | (values > 1 + _ROUNDING)
    if bool(xp.any(outside)) and bool(xp.any(outside := outside & xp.isfinite(values))):
        raise ValueError(
            f"{name} must lie between 0 and 1; got {float(values[outside][0]):g}. "
            "Divide percentages by 100, and set fill to NaN"
        )


def all_classes(values: Array) -> Array:
    """(time, class, ...) with the complement put first, if it has one class."""
    xp = array_namespace(values)
    if values.shape[1] > 1:
        return values
    return xp.concat([xp.where(values > 1, 0.0, 1 - values), values], axis=1)
