"""The undecimated transform, whose results do not depend on where the image starts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pywt

from gpukit._checks import whole_number

_FAMILIES = ("haar", "db", "sym", "coif")


def checked_wavelet(name: Any) -> str:
    if not isinstance(name, str) or not any(name in pywt.wavelist(f) for f in _FAMILIES):
        raise ValueError(
            "wavelet must be an orthogonal wavelet of PyWavelets, such as 'haar', 'db2', 'sym4' "
            f"or 'coif1'; got {name!r}"
        )
    return name


def checked_levels(levels: Any, default: int, shape: tuple[int, ...]) -> int:
    """At most as many levels as halve the shorter side of the image."""
    most = min(shape[-2:]).bit_length() - 1
    if levels is None:
        return max(1, min(default, most))
    return whole_number("levels", levels, minimum=1, maximum=most)


def smooths(plane: np.ndarray, wavelet: str, levels: int) -> Iterator[np.ndarray]:
    """The plane without its details up to level 1, then 2, and so on. Edges are mirrored.

    Analysis and then synthesis of the smooth part is one symmetric filter, the autocorrelation
    of the wavelet's own. So forward transforms suffice, where `pywt.mra2` inverts each level.
    """
    low_pass = np.array(pywt.Wavelet(wavelet).dec_lo)
    both_ways = np.append(0, np.correlate(low_pass, low_pass, "full")) / low_pass.sum() ** 2
    bank = pywt.Wavelet(filter_bank=[both_ways] * 4)
    for level in range(levels):
        reach = (low_pass.size - 1) << level
        for _ in range(2):
            length = plane.shape[1]
            margins = (reach, reach + -(length + 2 * reach) % (2 << level))
            padded = np.pad(plane, [(0, 0), margins], "symmetric")
            smooth = pywt.swt(padded, bank, level=1, start_level=level)[0][0]
            plane = np.ascontiguousarray(smooth[:, reach : reach + length].T)
        yield plane


def details(plane: np.ndarray, wavelet: str, levels: int) -> Iterator[np.ndarray]:
    """What each level holds, as an image. With the last smooth, they add up to the plane."""
    for smooth in smooths(plane, wavelet, levels):
        yield plane - smooth
        plane = smooth
