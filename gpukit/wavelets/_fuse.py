"""Fusion of a coarse image with a fine one."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._grids import GridLabels, check_same_grid, grid_last, in_order_of
from gpukit._result import Result, output
from gpukit.wavelets._planes import (
    as_planes,
    block_means,
    enlarged,
    filled,
    map_planes,
    plane_labels,
)
from gpukit.wavelets._transform import checked_levels, checked_wavelet, smooths

_FEWEST_STEPS = 12
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fusion(Result):
    """A coarse image with the details of a fine one.

    Attributes
    ----------
    image : (..., y, x)
        On the fine grid, in the coarse image's units. NaN where either is missing.
    gain : (...)
        What the fine image's details were multiplied by.
    correlation : (...)
        Of the two images' details at the coarse scale. Near 0, the fine image has little to add.
    status : (...)
        OK; CONSTANT if either plane is flat, so that the coarse one is only interpolated; TOO_FEW,
        with NaN, if they share too few pixels.
    """

    image: Array = output("fused image", "planes", "grid", units="{y}")
    gain: Array = output("gain of the fine details", "planes")
    correlation: Array = output("correlation of the details at the coarse scale", "planes")
    status: Array = output("outcome", "planes")
    _coarse: Array
    _fine: Array

    def plot(self, index: int | tuple[int, ...] | None = None) -> Any:
        """A matplotlib Figure of the plane at `index`: coarse, fine and fused."""
        from gpukit._plots.wavelets import fusion_figure

        return fusion_figure(self, index)


def fuse(
    coarse: Any,
    fine: Any,
    *,
    gain: float | None = None,
    wavelet: str = "sym4",
    levels: int | None = None,
    memory: int | str | None = None,
) -> Fusion:
    """Join the smooth wavelet coefficients of a coarse image to the details of a fine one.

    Parameters
    ----------
    coarse : array (..., y / r, x / r)
        Covers the same ground as `fine`, with pixels a whole number r of times as wide. If it has
        been resampled to the fine grid already, give `levels`.
    fine : array (y, x) or (..., y, x)
        One plane for all, such as a panchromatic band, or one for each.
    gain : float
        The factor for the fine details; 1 takes them as they are. By default each plane's is the
        slope of its own details on the fine image's, at the coarse scale.
    wavelet, levels
        An orthogonal wavelet of PyWavelets, and how many levels come from `fine`: by default
        log₂ r, rounded down.
    memory
        The budget that limits how many planes are worked on at once.

    Examples
    --------
    >>> fine = np.random.default_rng(0).normal(size=(32, 32))
    >>> coarse = 3 * fine.reshape(8, 4, 8, 4).mean(axis=(1, 3)) + 10
    >>> bool(np.allclose(fuse(coarse, fine).image, 3 * fine + 10))
    True
    """
    fine = grid_last(fine)
    coarse = in_order_of(fine, coarse)
    low, high = as_planes(coarse, "coarse", min_side=2), as_planes(fine, "fine")
    ratio = high.shape[-1] // low.shape[-1]
    if tuple(high.shape[-2:]) != (ratio * low.shape[-2], ratio * low.shape[-1]):
        raise ValueError(
            "the sides of fine must be one whole multiple of those of coarse; got "
            f"{tuple(high.shape[-2:])} and {tuple(low.shape[-2:])}. Crop them to the same ground, "
            "or resample coarse to the fine grid and give levels="
        )
    if tuple(high.shape[:-2]) not in ((), (1,) * (low.ndim - 2), tuple(low.shape[:-2])):
        raise ValueError(
            "fine must have one plane, or one for each of coarse; "
            f"got shapes {tuple(high.shape)} and {tuple(low.shape)}"
        )
    if ratio == 1 and levels is None:
        raise ValueError(
            "coarse is on the fine grid, so give levels=: 1 if its own pixels were twice as wide, "
            "2 for four times, and so on"
        )
    check_same_grid(fine, coarse, "fine and coarse")
    levels = checked_levels(levels, ratio.bit_length() - 1, high.shape)
    if gain is not None and not (isinstance(gain, Real) and math.isfinite(gain)):
        raise ValueError(f"gain must be a finite number or None; got {gain!r}")
    solve = partial(_solve, gain, checked_wavelet(wavelet), levels)
    found = map_planes(solve, low, high, copies=12, memory=memory)
    labels = _joined(plane_labels(coarse, low), plane_labels(fine, high))
    return Fusion._build(labels, **found, engine="numpy", _coarse=low, _fine=high)


def _joined(coarse: GridLabels, fine: GridLabels) -> GridLabels:
    """The planes and units of the coarse image, on the grid of the fine one."""
    planes = coarse.roles["planes"]
    coords = {k: v for k, v in fine.coords.items() if set(v.dims) <= set(fine.roles["grid"])}
    coords = {k: v for k, v in coords.items() if v.dims or k not in planes}
    coords |= {k: v for k, v in coarse.coords.items() if v.dims and set(v.dims) <= set(planes)}
    roles = {"planes": planes, "grid": (fine if fine.dims else coarse).roles["grid"]}
    return replace(
        coarse, dims=coarse.dims or fine.dims, coords=coords, place=fine.place, roles=roles
    )


def _solve(
    gain: float | None, wavelet: str, levels: int, coarse: np.ndarray, fine: np.ndarray
) -> dict[str, Any]:
    ratio = fine.shape[0] // coarse.shape[0]
    gaps = np.isnan(fine) | enlarged(np.isnan(coarse), ratio)
    if ratio > 1:
        slope, correlation, status = _relation(coarse, block_means(fine, ratio))
    else:
        slope, correlation, status = _relation(*(block_means(p, 2**levels) for p in (coarse, fine)))
    if gain is not None:
        slope, status = gain, Status.TOO_FEW if gaps.all() else Status.OK
    found = {"gain": slope, "correlation": correlation, "status": status}
    if status == Status.TOO_FEW:
        return found | {"image": np.full(fine.shape, np.nan)}

    # The transform is linear, so the smooth part of coarse and the details of fine are fine plus
    # the smooth part of their difference. Taking that on the coarse grid keeps the blur of
    # interpolation out of all that the fine image explains.
    fine = slope * fine
    rest = _interpolated(filled(coarse - block_means(fine, ratio)), ratio)
    for smooth in smooths(rest, wavelet, levels):
        rest = smooth
    return found | {"image": np.where(gaps, np.nan, fine + rest)}


def _relation(coarse: np.ndarray, fine: np.ndarray) -> tuple[float, float, Status]:
    """The slope and correlation of the steps between neighbouring pixels of one grid."""
    y, x = (np.append(np.diff(plane, axis=0), np.diff(plane, axis=1)) for plane in (coarse, fine))
    known = ~np.isnan(x + y)
    if np.count_nonzero(known) < _FEWEST_STEPS:
        return math.nan, math.nan, Status.TOO_FEW
    x, y = x[known], y[known]
    if any(
        np.abs(s).max() <= _ROUNDING * np.nanmax(np.abs(p)) for s, p in [(x, fine), (y, coarse)]
    ):
        return 0.0, math.nan, Status.CONSTANT
    return x @ y / (x @ x), x @ y / math.sqrt(x @ x) / math.sqrt(y @ y), Status.OK


def _interpolated(coarse: np.ndarray, ratio: int) -> np.ndarray:
    """A smooth surface on the fine grid whose mean over each coarse pixel is that pixel's value."""
    for _ in range(2 if ratio > 1 else 0):
        # Means over pixels are the steps of the running sum, so a spline through that keeps them.
        size, mean = coarse.shape[0], coarse.mean(axis=0)
        running = np.cumsum(np.vstack([0 * mean, coarse - mean]), axis=0)
        spline = CubicSpline(np.arange(size + 1), running, bc_type="natural")
        coarse = (ratio * np.diff(spline(np.arange(size * ratio + 1) / ratio), axis=0) + mean).T
    return coarse
