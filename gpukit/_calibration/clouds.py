"""Cloud and shadow that no mask marks, found as brief excursions of calibrated series."""

from collections.abc import Sequence

import numpy as np

_REACH = 4  # dates on each side; a longer run of cloud passes for a change
_FAR = 5.0  # in residual standard deviations of the calibration


def passing_clouds(bands: Sequence[np.ndarray], scales: Sequence[float]) -> np.ndarray:
    """True where every band (time, ...) is far brighter, or far darker, than both before and after.

    A change that lasts has one side that agrees with it. Harvest and green-up move red and infrared
    in opposite directions.
    """
    found = np.zeros(bands[0].shape, bool)
    # Cloud goes first, since a clear date between two clouds would look like shadow.
    for sign in (1, -1):
        everywhere = ~found
        for band, scale in zip(bands, scales, strict=True):
            everywhere &= _rise(np.where(found, np.nan, sign * band)) > _FAR * scale
        found |= everywhere
    return found


def _rise(values: np.ndarray) -> np.ndarray:
    """Each value over the highest of the least before it, the least after, and the lower tercile.

    The last keeps a clear date between two shadows from looking like cloud.
    """
    rank = np.count_nonzero(values == values, axis=0, keepdims=True) // 3
    usual = np.take_along_axis(np.sort(values, axis=0), rank, axis=0)
    before, after = np.full((2, *values.shape), np.nan, values.dtype)
    for lag in range(1, _REACH + 1):
        np.fmin(before[lag:], values[:-lag], out=before[lag:])
        np.fmin(after[:-lag], values[lag:], out=after[:-lag])
    return values - np.fmax(np.fmax(before, after, out=before), usual, out=before)
