"""Which pixels of a series are stable, judged by their residuals on all dates together."""

from collections.abc import Iterator, Sequence

import numpy as np
from array_api_compat import array_namespace
from scipy import special

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, constant, diagonal, nanmedian, transpose
from cpu_fallback.status import Status
from gpukit._arrays import to_float, to_host, widest_float
from gpukit._calibration.lines import chi_square_quantile, diagonal_matrices
from gpukit._calibration.result import FAILURES, Calibration
from gpukit._calibration.screen import Pair, screen_pair

_FEWEST_DATES = 3  # on which a pixel must be seen for its scatter and drift to mean anything
_NEAR = 5.0  # in residual standard deviations; farther off is cloud or outright change
_SWITCH = 1.5  # a Brownian bridge passes it 2% of the time
_CONTRAST_KEPT = 0.8
_STRATA, _NOISIEST_STRATUM = 8, 3.0
_KEPT_BY_SCATTER, _KEPT_BY_DRIFT, _DRIFT_STEPS = 0.99, 0.9, 12


def stable_pixels(pairs: Sequence[Pair], fits: Sequence[Calibration], order: np.ndarray) -> Array:
    """(1, pixels): those that keep agreeing with the reference, scatter little and do not drift.

    Each pair is (band, 1, pixels) of one sample, and `order` is each date's place in time. A pixel
    is judged only on the dates when it can be seen, so cloud costs it nothing on the others.
    """
    reference = pairs[0].reference
    xp, real = array_namespace(reference), widest_float(reference)
    silent = (*FAILURES, Status.EXACT_FIT)  # the reference itself says nothing of stability
    good = [k for k in np.argsort(order).tolist() if fits[k].status not in silent]
    everywhere = xp.ones_like(reference[0, ...], dtype=xp.bool)
    if len(good) < _FEWEST_DATES:
        return everywhere
    scales = np.array([to_host(fits[k].scale) for k in good], float)
    bands = np.flatnonzero(np.isfinite(scales).mean(axis=0) > 0.5)
    scale = np.nanmedian(scales[:, bands], axis=0)
    bands, scale = bands[scale > 0], scale[scale > 0]
    if not bands.size:
        return everywhere
    level = xp.stack([to_float(reference[int(b), 0, :], real) for b in bands])
    times = np.linspace(-0.5, 0.5, len(good))

    def residuals(k: int) -> tuple[Array, Array]:
        calibrated = to_float(fits[k].apply(pairs[k].subject), real)
        error = xp.stack([calibrated[int(b), 0, :] for b in bands]) - level
        usable = screen_pair(pairs[k], fits[k].nodata)[1][0, :]
        return error / constant(scale[:, None], level), usable

    visible, agreeing = [], []
    steady, moving = _Sums(level), _Sums(level)
    for k, time, own in zip(good, times.tolist(), scales[:, bands], strict=True):
        z, usable = residuals(k)
        agrees = fits[k].invariant[0, :]
        visible.append(usable)
        agreeing.append(agrees)
        reach = constant(_NEAR * np.fmax(own / scale, 1)[:, None], level)
        steady.add(z, time, agrees)
        moving.add(z, time, usable & ~xp.any(xp.abs(z) > reach, axis=0))

    stable = _keeps_agreeing(visible, agreeing, level, real)
    stable = stable & _scatters_little(steady, stable, level, len(good))
    return (stable & _does_not_drift(moving, stable, level))[None, :]


def _keeps_agreeing(visible: list[Array], agreeing: list[Array], level: Array, real: str) -> Array:
    """Often enough, and not only before or after some date: cloud comes and goes, change stays."""
    xp = array_namespace(visible[0])
    seen, agreed = (sum(to_float(date, real) for date in dates) for dates in (visible, agreeing))
    share = xp.where(seen > 0, agreed / seen, xp.nan)
    usual = nanmedian(xp.where(share >= nanmedian(share), share, xp.nan))  # the upper quartile
    excess = farthest = xp.zeros_like(share)
    for usable, agrees in zip(visible, agreeing, strict=True):
        excess = excess + xp.where(usable, to_float(agrees, real) - share, 0.0)
        farthest = xp.maximum(farthest, excess**2)
    ever = (share > 0) & ~(farthest > _SWITCH**2 * agreed * (1 - share))
    often = ever & (share >= usual / 2)
    # In a uniform scene the few bright pixels are the noisiest, yet no line can do without them.
    kept = _variance(level, xp.where(often, agreed, 0.0)) / _variance(level, agreed)
    return ever if bool(xp.any(kept < _CONTRAST_KEPT)) else often


def _variance(level: Array, weight: Array) -> Array:
    xp = array_namespace(level)
    level, weight = xp.where(xp.isfinite(level), level, 0.0), weight / xp.sum(weight)
    return (level - (level @ weight)[:, None]) ** 2 @ weight


class _Sums:
    """Running sums for the line through each pixel's residuals over time, (band, pixels)."""

    def __init__(self, like: Array) -> None:
        zeros = array_namespace(like).zeros_like(like)
        self.n = self.t = self.tt = self.z = self.tz = self.zz = zeros

    def add(self, z: Array, time: float, counts: Array) -> None:
        xp = array_namespace(z)
        counts = counts & xp.isfinite(z)
        weight, z = xp.astype(counts, z.dtype), xp.where(counts, z, 0.0)
        self.n, self.t = self.n + weight, self.t + time * weight
        self.tt = self.tt + time**2 * weight
        self.z, self.tz, self.zz = self.z + z, self.tz + time * z, self.zz + z * z


def _scatters_little(sums: _Sums, among: Array, level: Array, dates: int) -> Array:
    """Scatter about the pixel's own mean, beside that of equally bright pixels.

    Noise grows with brightness, and a single limit would keep only water and shadow.
    """
    xp, bands = array_namespace(level), level.shape[0]
    squares = xp.sum(xp.where(sums.n > 0, sums.zz - sums.z**2 / sums.n, 0.0), axis=0)
    df = xp.astype(xp.sum(xp.where(sums.n > 0, sums.n - 1, 0.0), axis=0), xp.int64)
    middle, high = (
        xp.take(constant(special.chdtri(np.arange(bands * dates + 1), 1 - p), level), df)
        for p in (0.5, _KEPT_BY_SCATTER)
    )
    judged = among & (df >= bands * (_FEWEST_DATES - 1))
    variance = xp.where(judged, squares / middle, xp.nan)
    limit = xp.full_like(variance, xp.inf)
    ceiling = _NOISIEST_STRATUM * nanmedian(variance)
    for stratum in _strata(level):
        typical = xp.minimum(nanmedian(xp.where(stratum, variance, xp.nan)), ceiling)
        limit = xp.where(stratum, typical * high, limit)
    return ~(judged & (squares > limit))


def _strata(level: Array) -> Iterator[Array]:
    xp, count = array_namespace(level), level.shape[1]
    stratum = xp.argsort(xp.argsort(xp.sum(_standardised(level), axis=0))) * _STRATA // count
    return (stratum == k for k in range(_STRATA))


def _standardised(level: Array) -> Array:
    xp = array_namespace(level)
    centred = level - nanmedian(level)[:, None]
    spread = nanmedian(xp.abs(centred))[:, None]
    return xp.where(xp.isfinite(centred) & (spread > 0), centred / spread, 0.0)


def _does_not_drift(sums: _Sums, among: Array, level: Array) -> Array:
    """Slow change hides in the noise of any one date, but shows as a slope over them all.

    It has already pulled the first calibrations, so stable land has a slope too, which is linear
    in brightness. That line is found again at each step, from the pixels kept so far.
    """
    xp, bands = array_namespace(level), level.shape[0]
    leverage = sums.tt - sums.t**2 / sums.n
    judged = among & xp.all((sums.n >= _FEWEST_DATES) & (leverage > 0), axis=0)
    if int(xp.count_nonzero(judged)) < 8 * bands:
        return xp.ones_like(among)
    leverage = xp.where(judged, leverage, 0.0)
    slope = xp.where(judged, (sums.tz - sums.t * sums.z / sums.n) / leverage, 0.0)
    brightness, kept = _standardised(level), judged
    for step in range(_DRIFT_STEPS):
        weight = xp.where(kept, leverage, 0.0)
        x, y = (
            v - xp.sum(weight * v, axis=1, keepdims=True) / xp.sum(weight, axis=1, keepdims=True)
            for v in (brightness, slope)
        )
        tilt = xp.sum(weight * x * y, axis=1) / (xp.sum(weight * x * x, axis=1) + 1e-30)
        drift = (y - tilt[:, None] * x) * xp.sqrt(leverage)
        inside = xp.where(kept, drift, 0.0)
        cov = inside @ transpose(inside)
        whitening = linalg.whitening(cov + diagonal_matrices(1e-5 * diagonal(cov) + 1e-30))
        distance = xp.where(judged, xp.sum((whitening @ drift) ** 2, axis=0), xp.nan)
        # The best half finds the stable land; the limit is then widened to take nearly all of it.
        cutoff = nanmedian(distance)
        if step >= _DRIFT_STEPS - 3:
            widen = chi_square_quantile(_KEPT_BY_DRIFT, bands)
            cutoff = nanmedian(xp.where(distance <= 2 * cutoff, distance, xp.nan))
            cutoff = cutoff * widen / chi_square_quantile(0.5, bands)
        kept = distance <= cutoff
    return kept | ~judged
