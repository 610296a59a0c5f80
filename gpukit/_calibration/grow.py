"""Growing a start over all the pixels that agree with it, and the bootstrap of that selection."""

import math
from functools import cache

import numpy as np
from array_api_compat import array_namespace
from scipy import special

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, diagonal, identity, indices, transpose
from cpu_fallback.scene_pair import tile_moments
from gpukit._calibration.lines import Candidates, chi_square_quantile, diagonal_matrices
from gpukit._calibration.sample import Sample
from gpukit._engines.base import Arrays, Engine

RELATED = 0.3  # the least correlation at which a band has a line
_TOLERANCE, _STEPS_PER_CHECK, _MAX_STEPS = 2e-5, 3, 201
# A leap needs two moves in nearly one direction that shrink, and must itself be short.
_ALIGNED, _SLOWEST_RATE, _LONGEST_LEAP = 0.9, 0.9, 0.02
# Where the other bands explain less of a band than this, they are too weak an instrument.
_WEAK_INSTRUMENT = 0.1
_RIDGE = 1e-5  # keeps covariances invertible when one band copies another


def grow(engine: Engine, sample: Sample, start: Candidates) -> tuple[Candidates, int, bool]:
    """Select pixels and refit until nothing moves. Returns the fit, the steps, and success.

    Steps that a leap has skipped are counted too, so that the count measures the rate.
    """
    xp = array_namespace(start.gain)
    fit, skipped, rate, moved = start, 0.0, 0.0, math.inf
    for steps in range(_STEPS_PER_CHECK, _MAX_STEPS + 1, _STEPS_PER_CHECK):
        path = [fit]
        for _ in range(_STEPS_PER_CHECK):
            path.append(_step(engine, sample, path[-1], None))
        fit, move = path[-1], _move(*path[-2:])
        size = xp.sum(xp.abs(move), axis=0)
        before, moved = (
            moved,
            float(xp.max(xp.where((size > 0) & (fit.correlation >= RELATED), size, 0.0))),
        )
        if rate and before > moved:
            worth = math.log(max(moved, _TOLERANCE / 2) / before, rate)
            skipped += max(worth - _STEPS_PER_CHECK, 0)
        if moved <= _TOLERANCE:
            return fit, steps + math.ceil(skipped), True
        if steps < _MAX_STEPS:
            fit, rate = _leap(path[-2], fit, _move(*path[-3:-1]), move)
    return fit, _MAX_STEPS, False


def _move(last: Candidates, fit: Candidates) -> Array:
    """(3, bands): how far one step took the gains, the offsets and the variances."""
    variances = 0.01 * (diagonal(fit.cov) / diagonal(last.cov) - 1)
    parts = [fit.gain / last.gain - 1, fit.offset - last.offset, variances]
    return array_namespace(fit.gain).concat(parts)


def _leap(
    last: Candidates, fit: Candidates, earlier: Array, move: Array
) -> tuple[Candidates, float]:
    """Aitken's limit of moves that shrink geometrically, and their rate; or else `fit` and 0."""
    xp = array_namespace(move)
    shared, length = xp.sum(earlier * move), xp.sum(move * move)
    rate = shared / xp.sum(earlier * earlier)
    reach = rate / (1 - rate)
    offset, gain, cov = (
        new + reach * (new - old) for old, new in zip(last[:3], fit[:3], strict=True)
    )
    safe = (rate > 0) & (rate < _SLOWEST_RATE) & (rate * shared > _ALIGNED**2 * length)
    safe = safe & (reach * xp.max(xp.abs(move)) < _LONGEST_LEAP)
    # No variance may fall by half, in any direction.
    if not bool(safe & xp.all(xp.isfinite(linalg.whitening(cov - fit.cov / 2)))):
        return fit, 0.0
    return fit._replace(offset=offset, gain=gain, cov=cov), float(rate)


def regrow(
    engine: Engine, sample: Sample, fit: Candidates, multipliers: Array, fit_steps: int
) -> Candidates:
    """The fit again under each row of tile weights, with its pixels selected anew."""
    # Convergence is geometric: a third of the steps that gave five digits gives nearly two.
    steps = min(max(fit_steps // 3, 6), 30)

    def replicate(span: slice) -> Arrays:
        replicas = fit.take(indices(span.stop - span.start, fit.gain) * 0)
        for _ in range(steps):
            replicas = _step(engine, sample, replicas, multipliers[span, :])
        return replicas._asdict()

    row_bytes = 16 * sample.tiles.shape[0] * (1 + 2 * len(sample.bands)) ** 2
    return Candidates(**engine.map_blocks(replicate, multipliers.shape[0], row_bytes, give=False))


def variance_floor(sample: Sample, gain: Array) -> Array:
    """What is added to the residual variance: enough to keep a residual of one whole number.

    Otherwise a start on the pixels where reference − subject is one value could never leave them.
    """
    return sample.noise_floor(gain) * max(1, 13 / _taper(gain.shape[1])[0])


@cache
def _taper(bands: int) -> tuple[float, float, float]:
    """Where weights start and finish falling, and the factor that undoes their trimming.

    A taper, unlike a cut, lets the fit move smoothly with the data, even with whole numbers.
    """
    begin, end = chi_square_quantile(0.95, bands), chi_square_quantile(0.99, bands)
    cuts = np.linspace(begin, end, 101)
    return (
        begin,
        end,
        float(special.chdtr(bands, cuts).sum() / special.chdtr(bands + 2, cuts).sum()),
    )


def _step(engine: Engine, sample: Sample, fit: Candidates, multipliers: Array | None) -> Candidates:
    xp, bands = array_namespace(fit.gain), len(sample.bands)
    begin, end, consistency = _taper(bands)
    lines = fit.lines(sample.width)
    sums = engine.run(tile_moments, sample.tiles, lines, keep_below=begin, drop_above=end)
    sums = xp.astype(sums, fit.gain.dtype, copy=False)
    if multipliers is not None:
        sums = sums * transpose(multipliers)[:, :, None]
    sums = linalg.unpack_symmetric(xp.sum(sums, axis=0), 1 + 2 * bands)

    # Moments of the subject x and the residual e, about the lines as the kernel had them.
    offset, gain = (xp.astype(part, sums.dtype) for part in lines[:2])
    weight = sums[:, 0, 0]
    mean = sums[:, 0, 1:] / weight[:, None]
    cov = sums[:, 1:, 1:] / weight[:, None, None] - mean[:, :, None] * mean[:, None, :]
    xx, xe, ee = cov[:, :bands, :bands], cov[:, :bands, bands:], cov[:, bands:, bands:]
    new_gain, correlation = _gains(gain, xx, xe, ee)

    change = new_gain - gain
    shift = change[:, :, None] * xe
    ee = ee - shift - transpose(shift) + change[:, :, None] * xx * change[:, None, :]
    floor = _RIDGE * xp.abs(diagonal(ee)) + variance_floor(sample, new_gain)
    offset = offset + mean[:, bands:] - change * mean[:, :bands]
    cov = consistency * ee + diagonal_matrices(floor)
    return Candidates(offset, new_gain, cov, correlation, weight)


def _gains(gain: Array, xx: Array, xe: Array, ee: Array) -> tuple[Array, Array]:
    """Gains that noise in neither scene biases, and the correlation between the scenes.

    The instrument for a band is its sum over both scenes, as the other bands predict it: it
    follows the ground, but not that band's noise. The gain leaves residuals uncorrelated with it.
    Where no band predicts it, the sum itself serves, which gives the reduced major axis.
    """
    xp = array_namespace(gain)
    double = 2 * gain[:, :, None]  # the sum of the calibrated scenes is m = 2 gain x + e
    mx, me = double * xx + transpose(xe), double * xe + ee
    mm = mx * transpose(double) + me
    var_m, unit = diagonal(mm), identity(gain.shape[1], gain)
    precision = linalg.inverse(mm + (_RIDGE * var_m + 1e-30)[:, :, None] * unit)
    own_precision = diagonal(precision)
    unpredicted = precision / own_precision[:, :, None]
    strength = ((1 - 1 / (own_precision * var_m)) / _WEAK_INSTRUMENT) ** 4
    trust = strength / (1 + strength)
    instrument = unit - trust[:, :, None] * unpredicted
    estimate = gain + diagonal(instrument @ me) / diagonal(instrument @ mx)

    var_x, cov_xe = diagonal(xx), diagonal(xe)
    cov_xy = gain * var_x + cov_xe
    var_y = gain * (cov_xy + cov_xe) + diagonal(ee)
    axis, correlation = xp.sqrt(var_y / var_x), cov_xy / xp.sqrt(var_x * var_y)
    varied = xp.isfinite(correlation) & (axis > 0)
    axis, correlation = xp.where(varied, axis, gain), xp.where(varied, correlation, 0.0)
    # The truth lies between the direct and the inverse regression, axis · r and axis / r.
    # As the relation fades, the range closes on the reduced major axis.
    reach = _within(correlation, 0.2, 1.0) ** _within(
        (correlation - 0.2) / (RELATED - 0.2), 0.0, 1.0
    )
    estimate = xp.where(xp.isnan(estimate), axis, estimate)
    return _within(estimate, axis * reach, axis / reach), correlation


def _within(values: Array, low: Array, high: Array) -> Array:
    xp = array_namespace(values)
    return xp.where(values < low, low, xp.where(values > high, high, values))
