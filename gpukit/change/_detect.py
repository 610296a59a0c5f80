"""From a cube to a map of change, in one call."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import device_of
from gpukit._checks import between, whole_number
from gpukit._pettitt import Pettitt
from gpukit._record import as_record
from gpukit._result import output
from gpukit._text import Text
from gpukit.change._mixture import LONG_NAMES, Mixture, check_image, fit_mixture
from gpukit.change._neighbours import MAX_RADIUS
from gpukit.change._null import MIN_DATES
from gpukit.change._scan import scan_fields


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Change(Pettitt):
    """Where and when a cube changed: a `Pettitt` whose `pvalue` is under the image's own null.

    Attributes
    ----------
    probability
        That the pixel changed. NaN if it is CONSTANT, or has TOO_FEW dates: under 5.
    changed : bool
        Whether `probability` reaches `threshold`, which gives the false discovery rate `fdr`.
    instability
        How far the pixel and its neighbours are from no change at all; see `stable_pixels`.
    mixture : Mixture
    baseline : array (time,) or None
        What was subtracted from every pixel, on the host.
    """

    pvalue: Array = output(LONG_NAMES["pvalue"])
    probability: Array = output(LONG_NAMES["probability"])
    changed: Array = output("flagged as changed")
    instability: Array = output(LONG_NAMES["instability"])
    mixture: Mixture
    fdr: float
    threshold: float

    @property
    def baseline(self) -> np.ndarray | None:
        return self._record.baseline

    def stable_pixels(self, count: int = 300) -> np.ndarray:
        """The rows and columns (count, 2) of the most stable pixels, best first, on the host.

        They serve as invariant targets. There are fewer if too few pixels are eligible.
        """
        count = whole_number("count", count, minimum=1)
        instability, changed = self._on_host("instability", "changed")
        eligible = np.flatnonzero(~np.isnan(instability) & ~changed)
        best = eligible[np.argsort(instability.flat[eligible], kind="stable")[:count]]
        return np.column_stack(np.unravel_index(best, instability.shape))

    def summary(self) -> str:
        """How many pixels changed, the fitted mixture, and the spread of the tests."""
        changed, shift = self._on_host("changed", "shift")
        flagged = (
            f"{changed.sum():,} of {changed.size:,} pixels changed ({changed.mean():.2%}) at a "
            f"false discovery rate of {self.fdr:g}: {np.sum(shift[changed] < 0):,} fell and "
            f"{np.sum(shift[changed] > 0):,} rose"
        )
        return Text("\n".join([flagged, self.mixture.summary(), "", super().summary()]))


def detect(
    cube: Any,
    time: Any = None,
    *,
    harmonics: int = 0,
    fdr: float = 0.05,
    radius: int = 2,
    baseline: Any = "auto",
    axis: int | None = None,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Change:
    """Map where and when a cube changed, with a controlled share of false alarms.

    Runs Pettitt's test on each pixel (`scan`), learns from the image how its statistic varies with
    no change, and fits a mixture of unchanged and changed pixels (`fit_mixture`). At least half of
    the pixels must be unchanged. With Dask, samples are computed at once and the maps stay lazy.

    Parameters
    ----------
    cube : array (time, y, x)
        With `radius=0`, any shape (time, ...).
    time, harmonics
        As in `gpukit.pettitt`.
    fdr : float
        The share of the flagged pixels that may be false alarms, on average.
    radius : int
        How far evidence is pooled over neighbours, in pixels; 0 for not at all.
    baseline : "auto", None or array (time,)
        What to subtract from every pixel first. "auto" takes `fit_baseline`, so that a wet year
        or a new sensor is not a change.
    axis, dim, engine, memory
        As in `gpukit.trend`.

    Examples
    --------
    A patch that drops by 1.5 standard deviations after date 30:

    >>> cube = np.random.default_rng(0).normal(size=(60, 40, 40))
    >>> cube[30:, 10:20, 10:20] -= 1.5
    >>> found = detect(cube)
    >>> int(found.changed[10:20, 10:20].sum()), int(np.median(found.index[found.changed]))
    (100, 29)
    """
    fdr, radius = between("fdr", fdr, 0, 1), whole_number("radius", radius, maximum=MAX_RADIUS)
    record = as_record(cube, time, harmonics=harmonics, axis=axis, dim=dim, per_unit=1)
    check_image(tuple(record.model.series.values.shape[:-1]), radius)
    values = scan_fields(record, baseline, engine=engine, memory=memory)
    effect, count, status = (values[name] for name in ("effect", "count", "status"))
    mixture = fit_mixture(effect, count, radius=radius)
    values |= {name: getattr(mixture, name)(effect, count) for name in LONG_NAMES}
    threshold = mixture.threshold(fdr)
    with device_of(effect):
        values["changed"] = values["probability"] >= threshold
        few = array_namespace(status).where(count < MIN_DATES, int(Status.TOO_FEW), status)
        values["status"] = array_namespace(status).astype(few, status.dtype)
    return Change._build(record.labels, **values, mixture=mixture, fdr=fdr, threshold=threshold)
