"""A score of change between two scenes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace
from scipy import special

from cpu_fallback.arrays import Array, apply_matrix
from cpu_fallback.status import Status
from gpukit._arrays import float_width, to_float, to_host, widest_float
from gpukit._calibration import calibrate
from gpukit._calibration.inputs import as_pair
from gpukit._calibration.result import FAILURES
from gpukit._calibration.screen import Pair, equals
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays, Engine
from gpukit._result import bare
from gpukit._series import map_series
from gpukit.change._neighbours import MAX_RADIUS, window_mean, with_halo
from gpukit.change._sample import sample_tiles

_SAMPLE_PIXELS, _TILE = 2**17, 32
_ROUNDS, _TRIMMED = 8, 0.025
_NEGLIGIBLE = 1e-10  # of a variance


def score_pair(
    subject: Any,
    reference: Any,
    *,
    mask: Any = None,
    radius: int = 1,
    nodata: Any = "auto",
    seed: int = 0,
    dim: Hashable | None = None,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Array:
    """How much each pixel changed between two uncalibrated scenes: (y, x), about 1 for no change.

    From the pixels that `gpukit.calibrate` finds unchanged, it learns the combinations of all
    bands that agree best between the scenes: their canonical variates. The score is the root mean
    square of their standardised differences, averaged over neighbours. It ranks pixels, and is no
    probability. Masked, missing and fill pixels get NaN; cloud that is not masked counts as change.

    Parameters
    ----------
    subject, reference : array (band, y, x) or (y, x)
        Scenes with no linear relation are refused.
    radius : int
        How far the score is averaged, in pixels; 0 for not at all.
    mask, nodata, seed, dim, engine, memory
        As in `gpukit.calibrate`.

    Examples
    --------
    >>> from gpukit.datasets import scene_pair
    >>> pair = scene_pair(shape=(64, 64), cloud=0)
    >>> score = score_pair(pair.subject, pair.reference)
    >>> round(float(np.median(score[~pair.changed]))), bool(np.median(score[pair.changed]) > 3)
    (1, True)
    """
    radius = whole_number("radius", radius, maximum=MAX_RADIUS)
    resources: dict[str, Any] = {"engine": engine, "memory": memory}
    found = calibrate(
        subject, reference, mask=mask, replicates=0, seed=seed, nodata=nodata, dim=dim, **resources
    )
    if found.status in FAILURES:
        raise ValueError(f"the scenes cannot be compared: {found.message}")
    pair, labels = as_pair(subject, reference, mask, dim)
    bands = np.flatnonzero(~np.isin(to_host(found.band_status), [Status.CONSTANT, Status.TOO_FEW]))
    centre, contrasts = _contrasts(*_sample(pair, bare(found.invariant), bands, found.nodata))
    distance = _Distance(bands, found.nodata, centre, contrasts, float_width(pair.subject))

    first, second = (array_namespace(a).permute_dims(a, (1, 2, 0)) for a in pair[:2])
    companions = [(second, 1)] + ([] if pair.mask is None else [(pair.mask[..., None], 1)])
    values, _ = map_series(distance, first, companions, row_bytes=96 * first.shape[2], **resources)
    score = with_halo(partial(window_mean, radius=radius), radius, values["distance"])
    return labels.wrap("score", score, long_name="score of change")


def _stacked(images: Any, bands: Array, fills: tuple[float | None, ...], width: str) -> Array:
    """Rows of the subject's bands and then the reference's, with NaN for what is missing."""
    xp, parts = array_namespace(*images), []
    for image, fill in zip(images, fills, strict=True):
        image = xp.take(xp.reshape(image, (-1, image.shape[-1])), bands, axis=1)
        values = to_float(image, width)
        known = xp.isfinite(values) if fill is None else xp.isfinite(values) & ~equals(image, fill)
        parts.append(xp.where(known, values, xp.nan))
    return xp.concat(parts, axis=1)


def _sample(
    pair: Pair, invariant: Array, bands: np.ndarray, fills: tuple[float | None, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Complete pixels as rows, and which of them the calibration found unchanged."""
    pixels, unchanged = [], []
    images = [invariant, *(image for image in pair if image is not None)]
    for tiles in sample_tiles(images, _SAMPLE_PIXELS, _TILE):
        for _, (agrees, subject, reference, *mask) in tiles:
            scenes = [scene.reshape(len(scene), -1).T for scene in (subject, reference)]
            rows = _stacked(scenes, bands, fills, "float64")
            complete = ~(np.isnan(rows).any(axis=1) | np.any(mask, axis=0).ravel())
            pixels.append(rows[complete])
            unchanged.append(agrees.ravel()[complete])
        if sum(map(np.count_nonzero, unchanged)) >= _SAMPLE_PIXELS / 8:
            break
    if (found := sum(map(np.count_nonzero, unchanged))) <= 4 * bands.size:
        raise ValueError(f"the scenes cannot be compared: found only {found} unchanged pixels")
    return np.concatenate(pixels), np.concatenate(unchanged)


def _contrasts(pixels: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the unchanged pixels, and the rows that give their standardised differences."""
    bands = pixels.shape[1] // 2
    for _ in range(_ROUNDS):
        centre, cov = pixels[kept].mean(axis=0), np.cov(pixels[kept].T)
        first, second = _whitening(cov[:bands, :bands]), _whitening(cov[bands:, bands:])
        left, correlation, right = np.linalg.svd(first @ cov[:bands, bands:] @ second.T, False)
        rank, cut = correlation.size, special.chdtri(correlation.size, _TRIMMED)
        # Trimming leaves less variance than there is.
        variance = 2 * (1 - correlation) * (1 - _TRIMMED) / special.chdtr(rank + 2, cut)
        contrasts = np.hstack([left.T @ first, -right @ second])
        contrasts /= np.sqrt(np.maximum(variance, _NEGLIGIBLE))[:, None]
        kept = np.sum(((pixels - centre) @ contrasts.T) ** 2, axis=1) < cut
    return centre, contrasts / math.sqrt(rank)


def _whitening(cov: np.ndarray) -> np.ndarray:
    """Rows that make the bands independent; fewer rows than bands if some repeat others."""
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    variance, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    real = variance > _NEGLIGIBLE
    return (axes[:, real] / np.sqrt(variance[real])).T / sd


@dataclass(frozen=True)
class _Distance:
    bands: np.ndarray
    fills: tuple[float | None, ...]
    centre: np.ndarray
    contrasts: np.ndarray
    width: str

    def __call__(self, engine: Engine, subject: Array, reference: Array, *mask: Array) -> Arrays:
        xp, wide = array_namespace(subject), widest_float(subject)
        centre, contrasts = (engine.put(a.astype(wide)) for a in (self.centre, self.contrasts))
        pixels = _stacked((subject, reference), engine.put(self.bands), self.fills, wide)
        distance = xp.linalg.vector_norm(apply_matrix(contrasts, pixels - centre), axis=1)
        for left_out in mask:
            distance = xp.where(left_out[..., 0], xp.nan, distance)
        return {"distance": to_float(distance, self.width)}
