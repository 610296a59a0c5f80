"""The real scene pairs in the folder GPUKIT_DATA, and simulated changes to them."""

import os
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

PLANTED_GAIN = np.array([1.2, 0.85, 1.1, 0.9, 1.25, 0.8])
PLANTED_OFFSET = np.array([-6.0, 4.0, -3.0, 5.0, -8.0, 3.0])


def _read(name: str, role: str) -> np.ndarray:
    if "GPUKIT_DATA" not in os.environ:
        raise SystemExit("set GPUKIT_DATA to the folder of real data")
    with rasterio.open(Path(os.environ["GPUKIT_DATA"]) / "pairs" / name / f"{role}.tif") as file:
        return file.read()


def read_pair(name: str) -> tuple[np.ndarray, np.ndarray]:
    return _read(name, "subject"), _read(name, "reference")


def error_on_unchanged(name: str, offset: np.ndarray, gain: np.ndarray) -> float:
    """Root mean square error on the pixels that the data's authors labelled unchanged."""
    subject, reference = (scene[:, _read(name, "truth")[0] == 1] for scene in read_pair(name))
    return float(np.sqrt(np.mean((reference - offset[:, None] - gain[:, None] * subject) ** 2)))


def _as_bytes(values: np.ndarray) -> np.ndarray:
    return values.round().clip(0, 255).astype(np.uint8)


def _patches(
    shape: tuple[int, ...], size: float, share: float, rng: np.random.Generator
) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return (field - np.quantile(field, 1 - share)) / field.std()


def with_cloud(scene: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Bright patches, 30% opaque at their edges, that do not saturate."""
    depth = _patches(scene.shape[1:], 12, share, rng)
    opacity = np.where(depth > 0, np.minimum(0.3 + depth, 1), 0)
    cloud = rng.normal(215, 6, scene.shape[1:]) + rng.normal(0, 2, scene.shape)
    return _as_bytes(scene + opacity * (cloud - scene))


def planted(
    ground: np.ndarray, changed: float, cloud: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A subject and a reference with 1 DN of noise each, and the gains between them.

    Changed patches take the cover of another part of the scene.
    """
    gain, offset = (values[: len(ground), None, None] for values in (PLANTED_GAIN, PLANTED_OFFSET))
    elsewhere = np.roll(ground, (137, 91), axis=(1, 2))
    later = np.where(_patches(ground.shape[1:], 5, changed, rng) > 0, elsewhere, ground)
    subject = with_cloud((later - offset) / gain + rng.normal(size=ground.shape), cloud, rng)
    return subject, _as_bytes(ground + rng.normal(size=ground.shape)), gain.ravel()


def rescaled(scene: np.ndarray) -> np.ndarray:
    """Bands 1-3 times 0.95 plus 5, and bands 4-6 times 1.05 minus 5."""
    gain, offset = (np.repeat(pair, 3)[:, None, None] for pair in ([0.95, 1.05], [5, -5]))
    return _as_bytes(offset + gain * scene)


def with_rare_targets(scene: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The scene rescaled, with noise of 10 DN on all but 250 pixels; and the mask of those."""
    targets = np.zeros(scene.shape[1:], bool)
    targets.flat[rng.choice(targets.size, 250, replace=False)] = True
    return rescaled(scene + rng.normal(0, 10, scene.shape) * ~targets), targets
