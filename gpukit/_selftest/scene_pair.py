"""Cases of calibration."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cpu_fallback.scene_pair import Lines, distances, tile_moments
from gpukit._selftest import Case, Inputs


def cases(width: str) -> Iterator[Case]:
    for bands, pixels in ((6, 0), (6, 1), (6, 127), (6, 128), (6, 129), (1, 50), (9, 300)):
        make = partial(_pixels, bands=bands, pixels=pixels)
        yield Case(distances, make, width, quick=pixels == 129 and width == "float32")
    for bands, pixels in ((1, 1), (3, 31), (4, 32), (6, 33), (7, 200), (6, 1100)):
        make = partial(_tiles, bands=bands, pixels=pixels)
        yield Case(tile_moments, make, width, quick=pixels == 1100 and width == "float32")


def _pixels(rng: np.random.Generator, width: str, *, bands: int, pixels: int) -> Inputs:
    subject = rng.normal(size=(bands, pixels))
    pair = np.concatenate([subject, subject + 0.3 * rng.normal(size=subject.shape)])
    pair[-1, 2::11] = np.nan
    whitening = 3 * np.eye(bands) + 0.2 * np.tril(rng.normal(size=(3, bands, bands)))
    lines = (rng.normal(0, 0.05, (3, bands)), rng.normal(1, 0.05, (3, bands)), whitening)
    return (pair.astype(width), Lines(*(part.astype(width) for part in lines))), {}


def _tiles(rng: np.random.Generator, width: str, *, bands: int, pixels: int) -> Inputs:
    (pair, lines), _ = _pixels(rng, width, bands=bands, pixels=2 * pixels)
    tiles = pair.reshape(2 * bands, 2, pixels).swapaxes(0, 1)
    return (tiles, lines), {"keep_below": 1.0 * bands, "drop_above": 2.0 * bands}
