"""A cube with its times: what trends and per-pixel tests take in."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpukit._arrays import is_labelled
from gpukit._checks import whole_number
from gpukit._labels import Labels
from gpukit._model import Design, Model, check_aligned
from gpukit._series import as_series
from gpukit._time import as_times

_MAX_HARMONICS = 24


@dataclass(frozen=True)
class Record:
    model: Model  # of intercept, slope and harmonics
    years: np.ndarray  # NaN where the time is missing
    dates: np.ndarray | None  # None if the times were numbers
    origin: float
    baseline: np.ndarray | None = None  # for rank tests to subtract from every series that varies

    @property
    def labels(self) -> Labels:
        labels = self.model.labels
        if self.dates is None:
            return labels
        return labels.with_units(slope=f"{labels.units.get('y', '')} year-1".strip())


def as_record(
    cube: Any,
    time: Any,
    *,
    harmonics: int,
    axis: int | None,
    dim: Hashable | None,
    per_unit: int | None = None,
) -> Record:
    """With `per_unit`, a cube that has no times is taken to have that many values a unit."""
    harmonics = whole_number("harmonics", harmonics, maximum=_MAX_HARMONICS)
    if is_labelled(cube) and axis is None and dim is None:
        named = time.dims[0] if is_labelled(time) and time.ndim == 1 else "time"
        dim = named if named in cube.dims else None
    series = as_series(cube, "cube", axis=axis, dim=dim, default=0)
    check_aligned(cube, time, "cube and time")
    if time is None:
        time = series.index
        if per_unit and not harmonics and (time is None or _counts_rows(time)):
            time = np.arange(series.length) / per_unit
        if time is None:
            raise TypeError("time is needed, unless cube has a time coordinate or index")
    years, dates = as_times(time)
    if years.size != series.length:
        raise ValueError(
            f"time has {years.size} values, but cube has {series.length} along its time axis; "
            "name that axis with axis= or dim="
        )
    known = years[np.isfinite(years)]
    if not known.size:
        raise ValueError("every value of time is missing")
    if harmonics and abs(np.exp(2j * np.pi * known).mean()) > 0.999:
        raise ValueError(
            "the dates all fall at one time of year, so they show no season; use harmonics=0"
        )

    origin = float(known.min() + known.max()) / 2
    encode = partial(_design, origin, harmonics, dates is not None, series.dim or "time")
    waves = (f"{wave}{k}" for k in range(1, harmonics + 1) for wave in ("cos", "sin"))
    model = Model(series, encode(time), ("intercept", "slope", *waves), encode)
    return Record(model, years, dates, origin)


def _counts_rows(index: Any) -> bool:
    """Whether it is the index that pandas makes up when given none."""
    return (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)


def _design(origin: float, harmonics: int, dated: bool, dim: Hashable, time: Any) -> Design:
    years, dates = as_times(time)
    if (dates is not None) != dated:
        raise TypeError(f"time must hold {'dates' if dated else 'numbers'}, as it did in the fit")
    columns = [np.ones_like(years), years - origin]
    with np.errstate(invalid="ignore"):
        for k in range(1, harmonics + 1):
            # Rounding keeps a wave that the dates cannot see, such as a yearly one, exactly flat.
            angle = 2 * np.pi * (k * years % 1)
            columns += [np.cos(angle).round(10), np.sin(angle).round(10)]
    return Design(np.column_stack(columns), dim, years if dates is None else dates)
