"""Change between two dates, scale by scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from cpu_fallback.arrays import Array
from cpu_fallback.irls import NORMAL_MAD
from cpu_fallback.status import Status
from gpukit._checks import one_of
from gpukit._grids import check_same_grid, grid_last, in_order_of
from gpukit._result import Result, output
from gpukit.wavelets._planes import MIN_SIDE, as_planes, filled, map_planes, plane_labels
from gpukit.wavelets._transform import checked_levels, checked_wavelet, details

Level = tuple[np.ndarray, float]  # the map of change, and its energy
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScaleChange(Result):
    """Change at each level. Level j holds features 2^(j−1) to 2^j pixels across.

    Attributes
    ----------
    change : (..., level, y, x)
        For "difference", that level of after − before. For "separate", the local amplitude of
        that level after, less that before. NaN where either date is missing.
    score : (..., level, y, x)
        `change` in robust standard deviations of its own plane and level. It is no p-value.
    energy : (..., level)
        For "difference", the part of the variance of after − before that lies at that level.
        For "separate", the variance at that level after, less that before.
    smooth : (..., y, x)
        What is left of after − before past the last level.
    status : (...)
        OK; EXACT_FIT if over half of some level does not vary, so that its score is NaN; TOO_FEW,
        with NaN, if the dates share under 64 pixels.
    """

    change: Array = output("change at each level", "planes", "level", "grid", units="{y}")
    score: Array = output("change in robust standard deviations", "planes", "level", "grid")
    energy: Array = output("energy of the change", "planes", "level")
    smooth: Array = output("change past the last level", "planes", "grid", units="{y}")
    status: Array = output("outcome", "planes")
    method: str

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure of the plane at `index`: each level's change, and the energies."""
        from gpukit._plots.wavelets import change_figure

        return change_figure(self, index)


def change_by_scale(
    before: Any,
    after: Any,
    *,
    method: str = "difference",
    wavelet: str = "haar",
    levels: int | None = None,
    memory: int | str | None = None,
) -> ScaleChange:
    """Split the change between two calibrated images by the size of what changed.

    Parameters
    ----------
    before, after : arrays (..., y, x)
        On one grid and in the same units. NaN, infinite and masked values are gaps.
    method : "difference" or "separate"
        "difference" transforms after − before, and shows where it grew brighter or darker.
        "separate" transforms each date and compares the sizes of their details, and shows where
        texture came or went. It tolerates a small shift between the dates.
    wavelet, levels
        An orthogonal wavelet of PyWavelets, and the number of levels: by default up to 5.
    memory
        The budget that limits how many planes are worked on at once.

    Examples
    --------
    A faint patch 16 pixels across is lost in the noise of level 1, and plain at level 4:

    >>> before, after = np.random.default_rng(0).normal(size=(2, 128, 128))
    >>> after[56:72, 56:72] += 1.5
    >>> score = change_by_scale(before, after).score[:, 64, 64]
    >>> bool(abs(score[0]) < 3 < score[3])
    True
    """
    before = grid_last(before)
    after = in_order_of(before, after)
    first, second = as_planes(before, "before"), as_planes(after, "after")
    if tuple(first.shape) != tuple(second.shape):
        raise ValueError(
            "before and after must have the same shape; "
            f"got {tuple(first.shape)} and {tuple(second.shape)}"
        )
    check_same_grid(before, after, "before and after")
    levels = checked_levels(levels, 5, first.shape)
    method = one_of("method", method, ("difference", "separate"))
    solve = partial(_solve, method, checked_wavelet(wavelet), levels)
    found = map_planes(solve, first, second, copies=14 + 4 * levels, memory=memory)
    labels = plane_labels(before, first).with_axes(level=np.arange(1, levels + 1))
    return ScaleChange._build(labels, **found, method=method, engine="numpy")


def _solve(
    method: str, wavelet: str, levels: int, before: np.ndarray, after: np.ndarray
) -> dict[str, Any]:
    difference = after - before
    known = ~np.isnan(difference)
    change, score = np.full((2, levels, *known.shape), np.nan)
    energy = np.full(levels, np.nan)
    found = {"change": change, "score": score, "energy": energy}
    if np.count_nonzero(known) < MIN_SIDE**2:
        return found | {"smooth": difference * np.nan, "status": Status.TOO_FEW}

    rounding, status = _ROUNDING * np.mean(np.abs(before), where=known), Status.OK
    split = partial(_levels, known, wavelet, levels)
    dates = [split(difference)] if method == "difference" else [split(after), split(before)]
    for level, parts in enumerate(zip(*dates, strict=True)):
        if method == "difference":
            detail, energy[level] = parts[0]
            difference -= detail
        else:
            (new, new_energy), (old, old_energy) = parts
            detail = _amplitude(new, level) - _amplitude(old, level)
            energy[level] = new_energy - old_energy
            difference -= new - old
        np.copyto(change[level], detail, where=known)
        values = detail[known]
        centre = np.median(values)
        spread = np.median(np.abs(values - centre)) / NORMAL_MAD
        if spread > rounding:
            score[level] = (change[level] - centre) / spread
        else:
            status = Status.EXACT_FIT
    return found | {"smooth": difference, "status": status}


def _levels(known: np.ndarray, wavelet: str, levels: int, plane: np.ndarray) -> Iterator[Level]:
    centred = filled(np.where(known, plane - np.mean(plane, where=known), np.nan))
    for detail in details(centred, wavelet, levels):
        # By Parseval's identity, this product is the mean square of the level's coefficients.
        yield detail, float(np.mean(detail * centred, where=known))


def _amplitude(detail: np.ndarray, level: int) -> np.ndarray:
    """The root mean square under a tent as wide as the level's own features need."""
    window = (2 << level) + 1
    power = ndimage.uniform_filter(ndimage.uniform_filter(detail**2, window), window)
    return np.sqrt(np.maximum(power, 0))
