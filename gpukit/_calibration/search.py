"""The global search for a first calibration: many starts, each trimmed to its best pixels."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant
from cpu_fallback.scene_pair import distances
from gpukit._calibration.lines import (
    Candidates,
    diagonal_matrices,
    line_features,
    reduced_major_axes,
)
from gpukit._calibration.sample import STARTS, Sample, uniforms
from gpukit._engines.base import Engine

_PIXELS, _STRATA = 4096, 8
_STARTS, _FINALISTS = 48, 6  # for each scene
_FIRST_STEPS, _FINAL_STEPS = 2, 6
_KEPT_SHARE, _KEPT_AT_LEAST = 0.1, 100


def find_start(engine: Engine, sample: Sample, seed: int) -> Candidates:
    """The lines that leave the least unexplained on the best tenth of each brightness stratum.

    Cloud can fill whole strata of either scene, so each scene takes a turn to define them.
    """
    xp, bands = array_namespace(sample.position), len(sample.bands)
    count = min(_PIXELS, sample.position.shape[0] // _STRATA * _STRATA)
    _, pixels = sample.thinned(count)
    picks = uniforms(seed, STARTS, 2, _STARTS) * (pixels.shape[1] // 3)
    dark, bright = (constant(row.astype(int), sample.position) for row in picks)
    finalists, scores = [], []
    for scene in (slice(0, bands), slice(bands, 2 * bands)):
        ordered = xp.take(pixels, xp.argsort(xp.sum(pixels[scene, :], axis=0)), axis=1)
        starts = _through(sample, ordered, dark, pixels.shape[1] - 1 - bright)
        features = line_features(sample, ordered)
        starts, score = _concentrate(engine, sample, ordered, features, starts, _FIRST_STEPS)
        best = starts.take(xp.argsort(score)[:_FINALISTS])
        best, score = _concentrate(engine, sample, ordered, features, best, _FINAL_STEPS)
        finalists.append(best)
        scores.append(score)
    joined = Candidates(*(xp.concat(parts) for parts in zip(*finalists, strict=True)))
    return joined.take(xp.argsort(xp.concat(scores))[:1])


def _through(sample: Sample, pixels: Array, dark: Array, bright: Array) -> Candidates:
    """Lines through one dark and one bright pixel; of standard slope where those do not rise."""
    xp, bands = array_namespace(pixels), len(sample.bands)
    table = xp.astype(xp.matrix_transpose(pixels), sample.centre.dtype)
    first, second = xp.take(table, dark, axis=0), xp.take(table, bright, axis=0)
    middle, change = (first + second) / 2, second - first
    run, rise = change[:, :bands], change[:, bands:]
    gain = xp.where(run * rise > 0, rise / run, 1.0)
    offset = middle[:, bands:] - gain * middle[:, :bands]
    return Candidates(offset, gain, diagonal_matrices(gain), xp.ones_like(gain), gain[:, 0] * 0)


def _concentrate(
    engine: Engine,
    sample: Sample,
    pixels: Array,
    features: Array,
    candidates: Candidates,
    steps: int,
) -> tuple[Candidates, Array]:
    xp, count = array_namespace(pixels), pixels.shape[1]
    share = max(_KEPT_SHARE, min(0.6, _KEPT_AT_LEAST / count))
    kept = round(share * count / _STRATA)
    for _ in range(steps):
        distance = engine.run(distances, pixels, candidates.independent_lines(sample.width))
        distance = xp.reshape(distance, (-1, _STRATA, count // _STRATA))
        best = distance <= xp.sort(distance, stable=False)[:, :, kept - 1 : kept]
        candidates, unexplained = reduced_major_axes(
            sample, features, xp.reshape(best, (-1, count))
        )
    score = xp.sum(xp.log(unexplained), axis=1)
    return candidates, xp.where(xp.isnan(score), xp.inf, score)
