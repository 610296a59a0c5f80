"""A simulated woodland with known cover."""

from dataclasses import dataclass

import numpy as np

from gpukit._checks import whole_number
from gpukit.datasets import _COVER, _checked, _field, _generator, _patches, _share

_TREES, _SOIL = _COVER[1], _COVER[3]


@dataclass(frozen=True, kw_only=True, eq=False)
class Woodland:
    """Simulated `images` (time, band, y, x) on the dates `time`, with NaN under cloud.

    `cover` (time, y, x) is the true percent cover, and `label` its class: 0 woody (20 or more),
    1 sparse (1 or more) or 2 bare. Pixels in `cleared` (y, x) become bare at some date.
    """

    images: np.ndarray
    time: np.ndarray
    cover: np.ndarray
    label: np.ndarray
    cleared: np.ndarray


def simulate_woodland(
    *,
    shape: tuple[int, int] = (128, 128),
    dates: int = 12,
    cleared: float = 0.1,
    gaps: float = 0.15,
    seed: int = 0,
) -> Woodland:
    """Simulate yearly six-band images of trees over soil whose colour varies from year to year.

    Clearing sweeps a share `cleared` of the area in patches, and cloud hides a share `gaps` of
    each date but the first.
    """
    rng, shape = _generator(seed), _checked(shape)
    dates = whole_number("dates", dates, minimum=2, maximum=1000)
    density = _field(rng, shape, 7) + 0.15 * _field(rng, shape, 1.5)
    start = np.clip(np.where(density > 0.1, 65 * density + 13.5, 25 * density + 17.5), 0, 100)
    felled = _patches(rng, shape, 5, _share("cleared", cleared)) > 0
    when = np.clip(np.round(dates * (0.5 + 0.2 * _field(rng, shape, 20))), 1, dates - 1)
    cover = np.where(felled & (np.arange(dates)[:, None, None] >= when), 0, start)
    images = np.empty((dates, _SOIL.size, *shape), np.float32)
    for date, share in enumerate(cover / 100):
        soil = np.multiply.outer(_SOIL, 1 + 0.04 * _field(rng, shape, 1))
        images[date] = np.multiply.outer(_TREES, share) + soil * (1 - share)
        images[date] += rng.normal(0, 4, soil.shape)
        cloud = _patches(rng, shape, 6, _share("gaps", gaps)) > 0
        images[date][:, cloud & (date > 0)] = np.nan
    return Woodland(
        images=images,
        time=(np.datetime64("2000") + np.arange(dates)).astype("datetime64[D]"),
        cover=cover,
        label=(cover < 20).astype(np.int8) + (cover < 1),
        cleared=felled & (start >= 1),
    )
