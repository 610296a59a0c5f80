"""From a sample to gains, offsets, errors and a verdict."""

import math
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, diagonal
from cpu_fallback.draws import Draw, variance_shortfall
from cpu_fallback.scene_pair import Lines
from cpu_fallback.status import Status
from gpukit._arrays import to_host
from gpukit._calibration import targets
from gpukit._calibration.grow import RELATED, grow, regrow, variance_floor
from gpukit._calibration.lines import Candidates, invariant_cutoff
from gpukit._calibration.sample import Sample
from gpukit._calibration.search import find_start
from gpukit._engines.base import Engine

STRONGLY_RELATED = 0.5  # the correlation that a pair's best band must reach
_SIGNIFICANT = 4.0  # in standard errors of Fisher's z; selection alone gives some correlation
_TARGET_CANDIDATES = 2**15


@dataclass(frozen=True)
class Estimate:
    """On the host, in the scenes' units, for the bands of the sample."""

    status: Status
    correlation: np.ndarray
    columns: dict[str, np.ndarray]  # gain, offset, their errors and the scale; empty on failure
    target_position: np.ndarray
    lines: Lines | None = None  # pixels within `cutoff` of these are invariant
    cutoff: float = 0.0
    df: int = 0
    band_status: np.ndarray | None = None  # if not all are `status`


def estimate(
    engine: Engine,
    sample: Sample,
    usable: Array,
    *,
    heavy_trim: bool,
    options: targets.TargetOptions,
    replicates: int,
    seed: int,
) -> Estimate:
    xp, bands = array_namespace(usable), len(sample.bands)
    grown, steps, converged = grow(engine, sample, find_start(engine, sample, seed))
    correlation = np.nan_to_num(to_host(grown.correlation[0, :]))
    if not related(correlation, float(grown.weight[0])):
        return Estimate(Status.NO_RELATION, correlation, {}, np.zeros(0, np.int64))

    # True targets may be a few hundred among millions, so a heavy trim looks at every pixel.
    if heavy_trim:
        position = xp.nonzero(xp.reshape(usable, (-1,)))[0]
        searched = position, sample.standardised(position)
    else:
        searched = sample.thinned(_TARGET_CANDIDATES)
    pool = targets.make_pool(engine, sample, grown, *searched, options)
    ones = xp.ones_like(pool.pixels[:1, :])
    if heavy_trim:
        fit, selection = targets.trim(engine, sample, pool, grown, ones, options.count)
        whitening, cutoff = pool.whitening, float(selection.cutoff[0])
    else:
        fit, selection = grown, targets.select(engine, sample, pool, grown, ones, options.count)
        whitening, cutoff = linalg.whitening(grown.cov), invariant_cutoff(bands)

    offset, gain = sample.in_scene_units(fit.offset, fit.gain)
    floor = sample.noise_floor(fit.gain) if heavy_trim else variance_floor(sample, fit.gain)
    scale = xp.sqrt(xp.abs(diagonal(fit.cov) - floor)) * sample.spread[bands:]
    columns = {"offset": to_host(offset)[0], "gain": to_host(gain)[0], "scale": to_host(scale)[0]}
    columns |= dict.fromkeys(("offset_se", "gain_se"), np.full(bands, np.nan))
    if replicates:
        multipliers = sample.multipliers(engine, seed, replicates)
        replicas = regrow(engine, sample, grown, multipliers, steps)
        if heavy_trim:
            replicas = targets.retrim(engine, sample, pool, replicas, multipliers, options.count)
        columns["offset_se"], columns["gain_se"] = _errors(sample, replicas)

    status = Status.OK if converged else Status.NOT_CONVERGED
    if bool(xp.all(diagonal(grown.cov) <= 1.01 * variance_floor(sample, grown.gain))):
        status = Status.EXACT_FIT
    whitening = xp.astype(whitening, gain.dtype) / sample.spread[bands:]
    lines = Lines(*(to_host(part).astype(sample.width) for part in (offset, gain, whitening)))
    # Errors are uncertain from having few tiles, and again from having few replicates.
    df = round(1 / (1 / (sample.tiles.shape[0] - 1) + 1 / (replicates - 1))) if replicates else 0
    chosen = xp.reshape(pool.position, (-1,))[selection.weights[0, :] > 0]
    return Estimate(status, correlation, columns, to_host(chosen), lines, cutoff, df)


def related(correlation: np.ndarray, pixels: float) -> bool:
    best = float(correlation.max())
    significant = pixels > 3 and best > math.tanh(_SIGNIFICANT / math.sqrt(pixels - 3))
    return (
        significant and best >= STRONGLY_RELATED and float(np.mean(correlation >= RELATED)) >= 0.5
    )


def _errors(sample: Sample, replicas: Candidates) -> list[np.ndarray]:
    xp, tiles = array_namespace(replicas.gain), sample.tiles.shape[0]
    correction = variance_shortfall(Draw.EXPONENTIAL, tiles) ** -0.5
    draws = sample.in_scene_units(replicas.offset, replicas.gain)
    return [correction * to_host(xp.std(values, axis=0, correction=1)) for values in draws]
