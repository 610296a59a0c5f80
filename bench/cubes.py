"""Simulated cubes with autocorrelated noise and cleared patches."""

import numpy as np
from scipy import ndimage, special


def _field(rng: np.random.Generator, shape: tuple[int, ...], smoothing: float) -> np.ndarray:
    """Noise of unit variance, smoothed over its last two axes."""
    values = rng.standard_normal(shape, dtype=np.float32)
    if smoothing:
        values = ndimage.gaussian_filter(values, smoothing, mode="wrap", axes=(-2, -1))
    return values / values.std()


def cleared_cube(
    *,
    seed: int,
    side: int = 128,
    dates: int = 120,
    drop: float = 1.0,
    cleared: float = 0.05,
    patch: float = 3.0,
    gaps: float = 0.3,
    cloud: float = 0.0,
    ar: float = 0.5,
    ar_range: float = 0.0,
    noise_range: float = 0.0,
    common: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A cube (time, y, x) of AR(1) noise with unit variance, and the map of what was cleared.

    Each patch falls by `drop` on a date of its own, in the middle half of the record. `patch`,
    `cloud` and `noise_range` smooth the patches, gaps and noise over so many pixels. The AR
    coefficient varies over the image by ± `ar_range`. The whole image shares the part `common` of
    the noise's variance.
    """
    rng, shape = np.random.default_rng(seed), (dates, side, side)
    cube = _field(rng, shape, noise_range) * np.float32(np.sqrt(1 - common))
    cube += np.sqrt(common) * rng.normal(size=(dates, 1, 1))
    phi = ar + ar_range * (2 * special.ndtr(_field(rng, shape[1:], 6)) - 1)
    for t in range(1, dates):
        cube[t] = phi * cube[t - 1] + np.sqrt(1 - phi**2) * cube[t]
    pattern = _field(rng, shape[1:], patch)
    truth = pattern > np.quantile(pattern, 1 - cleared)
    patches, count = ndimage.label(truth)
    when = rng.integers(dates // 4, 3 * dates // 4, count + 1)[patches]
    cube -= drop * (truth & (np.arange(dates)[:, None, None] >= when))
    cube[_field(rng, shape, cloud) < special.ndtri(gaps)] = np.nan
    return cube, truth
