"""Wavelet shrinkage."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt

from cpu_fallback.arrays import Array
from cpu_fallback.irls import NORMAL_MAD
from cpu_fallback.status import Status
from gpukit._checks import between, one_of, whole_number
from gpukit._grids import grid_last
from gpukit._result import Result, output
from gpukit.wavelets._planes import as_planes, filled, map_planes, plane_labels
from gpukit.wavelets._transform import checked_levels, checked_wavelet

_FEWEST_COEFFICIENTS = 16
# Details this small beside the values are the filters' rounding: the image is flat there.
_FLAT = 1e-11


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Denoised(Result):
    """Images with their noise removed.

    Attributes
    ----------
    image : (..., y, x)
        NaN where the input is missing.
    noise : (...)
        The standard deviation of each plane's noise, as estimated or given.
    status : (...)
        OK; CONSTANT if a plane has no fine detail, so that it comes back as it was; TOO_FEW, with
        NaN, if gaps leave too little to estimate the noise.
    """

    image: Array = output("denoised image", "planes", "grid", units="{y}")
    noise: Array = output("standard deviation of the noise", "planes", units="{y}")
    status: Array = output("outcome", "planes")
    _noisy: Array

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure of the plane at `index`: before, after, and what was removed."""
        from gpukit._plots.wavelets import denoised_figure

        return denoised_figure(self, index)


def denoise(
    image: Any,
    *,
    threshold: str | float = "bayes",
    rule: str = "soft",
    noise: float | None = None,
    wavelet: str = "sym4",
    levels: int | None = None,
    shifts: int = 4,
    memory: int | str | None = None,
) -> Denoised:
    """Remove white noise from each plane of an image, by shrinking its wavelet details.

    Parameters
    ----------
    image : array (..., y, x)
        NaN, infinite and masked values are gaps, and stay NaN.
    threshold : "bayes", "universal" or a number of noise standard deviations
        "bayes" is noise² / (the signal's standard deviation) for each level and direction, and
        aims at the least squared error. "universal" is noise × √(2 log pixels), which is smoother.
    rule : "soft" or "hard"
        Move every detail toward zero by the threshold, or only drop those under it.
    noise : float
        Its standard deviation. By default median |finest diagonal detail| / 0.6745, per plane.
    wavelet, levels
        An orthogonal wavelet of PyWavelets, and how many levels to shrink: by default up to 4.
    shifts : int
        Average over this many diagonal shifts of the image, which removes blocky artefacts.
    memory
        The budget that limits how many planes are worked on at once.

    Examples
    --------
    >>> truth = np.add.outer(np.arange(64.0), np.arange(64.0))
    >>> found = denoise(truth + np.random.default_rng(0).normal(0, 2, truth.shape))
    >>> round(float(found.noise)), bool(np.std(found.image - truth) < 0.5)
    (2, True)
    """
    image = grid_last(image)
    values, wavelet = as_planes(image, "image"), checked_wavelet(wavelet)
    if isinstance(threshold, str):
        one_of("threshold", threshold, ("bayes", "universal"))
    else:
        threshold = between("threshold", threshold, 0)
    unaffected_by_edges = pywt.dwt_max_level(min(values.shape[-2:]), wavelet)
    shrinkage = _Shrinkage(
        threshold=threshold,
        rule=one_of("rule", rule, ("soft", "hard")),
        noise=None if noise is None else between("noise", noise, 0),
        wavelet=wavelet,
        levels=checked_levels(levels, min(4, unaffected_by_edges), values.shape),
        shifts=whole_number("shifts", shifts, minimum=1, maximum=64),
    )
    found = map_planes(shrinkage.solve, values, copies=10, memory=memory)
    return Denoised._build(plane_labels(image, values), **found, engine="numpy", _noisy=values)


@dataclass(frozen=True, kw_only=True)
class _Shrinkage:
    threshold: str | float
    rule: str
    noise: float | None
    wavelet: str
    levels: int
    shifts: int

    def solve(self, plane: np.ndarray) -> dict[str, Any]:
        gaps = np.isnan(plane)
        noise = math.nan if gaps.all() else self.noise or _noise(plane, self.wavelet)
        if math.isnan(noise):
            return {"image": plane * np.nan, "noise": noise, "status": Status.TOO_FEW}
        if noise == 0:
            return {"image": plane, "noise": noise, "status": Status.CONSTANT}
        whole, total = filled(plane) / noise, np.zeros(plane.shape)
        known = int(np.count_nonzero(~gaps))
        for shift in range(self.shifts):
            shifted = np.pad(whole, (shift, 0), "symmetric")
            total += self._shrink(shifted, self.levels, known, known / plane.size)[shift:, shift:]
        image = np.where(gaps, np.nan, total * (noise / self.shifts))
        return {"image": image, "noise": noise, "status": Status.OK}

    def _shrink(self, plane: np.ndarray, levels: int, known: int, share: float) -> np.ndarray:
        """For a plane with noise of variance 1, of which `known` pixels, a `share`, are data."""
        if not levels:
            return plane
        smooth, directions = pywt.dwt2(plane, self.wavelet)
        for detail in directions:
            limit = self._limit(detail, known, share)
            if self.rule == "soft":
                detail -= np.clip(detail, -limit, limit)
            else:
                detail *= np.abs(detail) >= limit
        smooth = self._shrink(smooth, levels - 1, known, share)
        return pywt.idwt2((smooth, directions), self.wavelet)[: plane.shape[0], : plane.shape[1]]

    def _limit(self, detail: np.ndarray, known: int, share: float) -> float:
        if self.threshold == "universal":
            return math.sqrt(2 * math.log(known))
        if self.threshold != "bayes":
            return float(self.threshold)
        signal = np.mean(detail**2) / share - 1  # filled gaps hold next to no detail
        return 1 / math.sqrt(signal) if signal > 0 else math.inf


def _noise(plane: np.ndarray, wavelet: str) -> float:
    """From the details that touch no gap, and lie in no flat area such as undeclared fill."""
    for name in (wavelet, "haar"):  # the shortest filter fits between scattered gaps
        sizes = np.abs(pywt.dwt2(plane, name)[1][2])
        sizes = sizes[~np.isnan(sizes)]
        if sizes.size >= max(_FEWEST_COEFFICIENTS, 0 if name == "haar" else plane.size // 40):
            sizes = sizes[sizes > _FLAT * np.nanmedian(np.abs(plane))]
            return float(np.median(sizes)) / NORMAL_MAD if sizes.size else 0.0
    return math.nan
