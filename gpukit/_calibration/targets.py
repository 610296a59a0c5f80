"""Stratified targets: the pixels of each brightness class that fit best, and the heavy trim."""

from dataclasses import dataclass
from typing import NamedTuple

from array_api_compat import array_namespace, device

from cpu_fallback.arrays import Array, constant, diagonal, indices, nanmedian
from cpu_fallback.scene_pair import Lines, distances
from gpukit._arrays import to_float
from gpukit._calibration.lines import (
    Candidates,
    chi_square_quantile,
    diagonal_matrices,
    invariant_cutoff,
    line_features,
    reduced_major_axes,
)
from gpukit._calibration.sample import Sample
from gpukit._engines.base import Arrays, Engine

_POOL_PER_TARGET = 32
_STEPS = 8
_LANDSAT_BANDS, _LANDSAT_BAND_5 = 6, 4


@dataclass(frozen=True)
class TargetOptions:
    count: int
    strata: int
    stratify_band: int | None
    band_weights: tuple[float, ...]


class Pool(NamedTuple):
    """Possible targets: of the pixels that a first fit accepts, the nearest in each stratum."""

    position: Array  # (strata, size)
    pixels: Array  # (2 * bands, strata * size), NaN as padding
    whitening: Array  # (1, bands, bands): the band weights over the noise of each band


class Selection(NamedTuple):
    weights: Array  # (candidates, strata * size), 0 off the targets
    cutoff: Array  # (candidates,), the greatest distance that counts as unchanged


def make_pool(
    engine: Engine,
    sample: Sample,
    fit: Candidates,
    position: Array,
    pixels: Array,
    options: TargetOptions,
) -> Pool:
    xp, bands = array_namespace(position), sample.bands
    agree = engine.run(distances, pixels, fit.lines(sample.width))[0, :] <= invariant_cutoff(
        len(bands)
    )
    agree = xp.nonzero(agree)[0]
    position, pixels = xp.take(position, agree), xp.take(pixels, agree, axis=1)
    weights = constant([options.band_weights[b] for b in bands], fit.gain)
    whitening = to_float(diagonal_matrices(xp.sqrt(weights / diagonal(fit.cov))), sample.width)
    distance = _ranking(engine, sample, pixels, fit, whitening)[0, :]

    band = options.stratify_band
    if band is None and len(options.band_weights) == _LANDSAT_BANDS:
        band = _LANDSAT_BAND_5
    row = bands.index(band) if band in bands else int(xp.argmax(fit.correlation[0, :]))
    order = xp.argsort(pixels[len(bands) + row, :])
    count = order.shape[0]
    strata = min(options.strata, count)
    # Padding points one past the last pixel, and is spread so that no stratum is empty.
    size = -(-count // strata)
    edges = indices(strata + 1, order) * count // strata
    slots = edges[:-1, None] + indices(size, order)
    members = _take(_padded(order, count), xp.where(slots < edges[1:, None], slots, count))
    nearest = xp.argsort(_take(_padded(distance, xp.inf), members))
    kept = min(size, _POOL_PER_TARGET * -(-options.count // strata))
    members = xp.take_along_axis(members, nearest[:, :kept], axis=1)
    pool = xp.take(_padded(pixels, xp.nan), xp.reshape(members, (-1,)), axis=1)
    return Pool(_take(_padded(position, 0), members), pool, whitening)


def select(
    engine: Engine, sample: Sample, pool: Pool, fit: Candidates, weights: Array, count: int
) -> Selection:
    """The best pixels of each stratum, up to an equal share of `count` in total weight.

    A stratum with no unchanged pixels must not be made to supply some. So a pick that fits far
    worse than the typical one is dropped, and the other strata take up its share.
    """
    xp, (strata, size) = array_namespace(weights), pool.position.shape
    distance = _ranking(engine, sample, pool.pixels, fit, pool.whitening)
    distance = xp.reshape(distance, (-1, strata, size))
    order = xp.argsort(distance)
    distance = xp.take_along_axis(distance, order, axis=2)
    ranked = xp.take_along_axis(xp.reshape(weights, distance.shape), order, axis=2)
    place = xp.cumulative_sum(ranked, axis=2) - ranked / 2
    share = min(count / strata, size / 2)

    first = (place < share) & xp.isfinite(distance)
    typical = nanmedian(xp.reshape(xp.where(first, distance, xp.nan), (-1, strata * size)))
    bands = fit.gain.shape[1]
    ratio = chi_square_quantile(0.999, bands) / chi_square_quantile(0.5, bands)
    cutoff = ratio * typical
    close = distance <= cutoff[:, None, None]
    found = xp.sum(xp.where(first & close, ranked, 0.0), axis=(1, 2), keepdims=True)
    chosen = close & (place + ranked / 2 <= share * share * strata / found + 1e-3)
    chosen = xp.where(chosen | (first & close), ranked, 0.0)
    restored = xp.take_along_axis(chosen, xp.argsort(order, stable=False), axis=2)
    return Selection(xp.reshape(restored, (-1, strata * size)), cutoff)


def trim(
    engine: Engine, sample: Sample, pool: Pool, fit: Candidates, weights: Array, count: int
) -> tuple[Candidates, Selection]:
    """Least heavily trimmed squares: select targets and refit to them, in turn."""
    features = line_features(sample, pool.pixels)
    for _ in range(_STEPS):
        selection = select(engine, sample, pool, fit, weights, count)
        fit, _ = reduced_major_axes(sample, features, selection.weights)
    return fit, selection


def retrim(
    engine: Engine, sample: Sample, pool: Pool, starts: Candidates, multipliers: Array, count: int
) -> Candidates:
    """The trim again from each bootstrap start, under its tile weights."""
    xp = array_namespace(multipliers)
    tile = sample.tile_of(xp.reshape(pool.position, (-1,)))

    def replicate(span: slice) -> Arrays:
        weights = to_float(xp.take(multipliers[span, :], tile, axis=1), sample.width)
        start = Candidates(*(part[span, ...] for part in starts))
        return trim(engine, sample, pool, start, weights, count)[0]._asdict()

    rows, row_bytes = multipliers.shape[0], 100 * tile.shape[0]
    return Candidates(**engine.map_blocks(replicate, rows, row_bytes, give=False))


def _ranking(
    engine: Engine, sample: Sample, pixels: Array, fit: Candidates, whitening: Array
) -> Array:
    """Pooled squared residuals (candidates, pixels), equal wherever rounding could explain them.

    Ranking by rounding error would draw a heavy trim of whole numbers to a gain of exactly 1.
    """
    xp = array_namespace(pixels)
    offset, gain = to_float(fit.offset, sample.width), to_float(fit.gain, sample.width)
    each = xp.broadcast_to(whitening, (gain.shape[0], *whitening.shape[1:]))
    distance = engine.run(distances, pixels, Lines(offset, gain, each))
    rounding = diagonal(whitening) ** 2 * to_float(sample.noise_floor(fit.gain), sample.width)
    floor = 3 * xp.sum(rounding, axis=1, keepdims=True)  # the largest error is √3 of the typical
    return xp.where(xp.isnan(distance), xp.inf, xp.maximum(distance, floor))


def _padded(values: Array, pad: float) -> Array:
    xp = array_namespace(values)
    last = xp.full((*values.shape[:-1], 1), pad, dtype=values.dtype, device=device(values))
    return xp.concat([values, last], axis=-1)


def _take(values: Array, chosen: Array) -> Array:
    xp = array_namespace(values)
    return xp.reshape(xp.take(values, xp.reshape(chosen, (-1,))), chosen.shape)
