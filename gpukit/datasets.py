"""Simulated scenes and series with known truth."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpukit._checks import between, whole_number

__all__ = [
    "LandscapeCube",
    "ScenePair",
    "SceneSeries",
    "landscape_cube",
    "scene_pair",
    "scene_series",
]

# Water, forest, crops, soil and town, in six Landsat-like bands of 8-bit numbers.
_COVER = np.array(
    [
        [52, 36, 28, 22, 18, 16],
        [56, 48, 38, 105, 68, 34],
        [64, 62, 54, 135, 100, 54],
        [84, 82, 98, 102, 150, 112],
        [112, 104, 112, 92, 118, 100],
    ]
)
_GAINS = (1.2, 1.12, 1.06, 0.95, 0.9, 0.85)
_OFFSETS = (-9.0, -6.0, -3.0, 2.0, 4.0, 3.0)
_RED, _NIR, _FOREST, _SOIL = 2, 3, 1, 3


@dataclass(frozen=True, kw_only=True, eq=False)
class ScenePair:
    """Simulated scenes (band, y, x), where reference ≈ offset + gain * subject.

    That holds wherever the (y, x) masks `changed` and `cloud` are false.
    """

    subject: np.ndarray
    reference: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    changed: np.ndarray
    cloud: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class LandscapeCube:
    """A simulated vegetation index `values` (time, y, x), on the dates `time`.

    `slope` (y, x) is the planted change per year. Pixels in `cleared` also drop suddenly, on the
    date with index `cleared_at`.
    """

    values: np.ndarray
    time: np.ndarray
    slope: np.ndarray
    cleared: np.ndarray
    cleared_at: int


@dataclass(frozen=True, kw_only=True, eq=False)
class SceneSeries:
    """Simulated raw `scenes` (time, band, y, x) on the dates `time`, and a clear `reference`.

    On land that has not changed, reference ≈ offset + gain * scene, with both (time, band), except
    under `cloud` (time, y, x). The bands are blue, green, red, nir, swir1 and swir2. `slope` (y, x)
    is the planted change in NDVI per year, before any clearing. Pixels in `cleared` lose their
    vegetation from the date with index `cleared_at` (y, x), which is -1 elsewhere.
    """

    scenes: np.ndarray
    reference: np.ndarray
    time: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    cloud: np.ndarray
    slope: np.ndarray
    cleared: np.ndarray
    cleared_at: np.ndarray


def scene_pair(
    *,
    shape: tuple[int, int] = (256, 256),
    bands: int = 6,
    changed: float = 0.2,
    cloud: float = 0.1,
    noise: float = 1.0,
    noise_range: float = 0.0,
    seed: int = 0,
) -> ScenePair:
    """Simulate two dates of a landscape as uint8, with cloud over the subject.

    `changed` and `cloud` are shares of the area. `noise` is the standard deviation in both scenes,
    in the reference's units, and `noise_range` the distance in pixels over which it is smoothed.
    """
    rng, shape = _generator(seed), _checked(shape)
    bands = whole_number("bands", bands, minimum=1)
    gain, offset = np.resize(_GAINS, bands), np.resize(_OFFSETS, bands)
    ground = _ground(rng, shape, bands)
    is_changed = _patches(rng, shape, 5, _share("changed", changed)) > 0
    later = np.where(is_changed, _ground(rng, shape, bands), ground)

    def sensed(surface: np.ndarray) -> np.ndarray:
        return surface + noise * np.stack([_field(rng, shape, noise_range) for _ in range(bands)])

    subject = (sensed(later) - offset[:, None, None]) / gain[:, None, None]
    clouded = _add_cloud(rng, subject, _share("cloud", cloud))
    return ScenePair(
        subject=_as_bytes(subject),
        reference=_as_bytes(sensed(ground)),
        gain=gain,
        offset=offset,
        changed=is_changed,
        cloud=clouded,
    )


def scene_series(
    *,
    shape: tuple[int, int] = (128, 128),
    dates: int = 20,
    cleared: float = 0.05,
    greening: float = 0.1,
    cloud: float = 0.15,
    noise: float = 1.0,
    noise_range: float = 0.0,
    seed: int = 0,
) -> SceneSeries:
    """Simulate a summer scene a year as uint8, each with its own gains, offsets and cloud.

    `cleared` and `greening` are the shares of the area that are cleared, patch by patch, and that
    slowly gain vegetation. `cloud` is the mean share under cloud. The reference shows the land as
    it was on the first date. `noise` and `noise_range` are as in `scene_pair`.
    """
    rng, shape, bands = _generator(seed), _checked(shape), _COVER.shape[1]
    dates = whole_number("dates", dates, minimum=2, maximum=90)
    summers = (np.datetime64("2000") + np.arange(dates)).astype("datetime64[D]")
    time = summers + rng.integers(180, 215, dates)
    years = (time - time[0]).astype(float) / 365.25
    ground = _ground(rng, shape, bands)
    leaves = (_COVER[_FOREST] - _COVER[_SOIL])[:, None, None]

    # Only land with vegetation can be cleared, and only land with room for more can green.
    green = _ndvi(ground)
    is_cleared = _patches(rng, shape, 4, _share("cleared", cleared), green > 0.2) > 0
    patch, patches = ndimage.label(is_cleared)
    when = rng.integers(max(1, dates // 4), max(2, dates - dates // 4), patches + 1)
    cleared_at = np.where(is_cleared, when[patch], -1)
    room = (green < 0.2) & (ground[_NIR] > 70) & ~is_cleared
    depth = _patches(rng, shape, 9, _share("greening", greening), room)
    growth = leaves * np.where(depth > 0, np.minimum(0.05 + 0.1 * depth, 0.2), 0)
    bare = ground + 0.6 * (_COVER[_SOIL][:, None, None] - ground)

    def sensed(surface: np.ndarray) -> np.ndarray:
        return surface + noise * np.stack([_field(rng, shape, noise_range) for _ in range(bands)])

    # Haze, and a sensor that ages: left in, they look like a trend.
    haze, age = rng.normal(size=(dates, 1)), years[:, None] / years[-1]
    gain = 1 + (np.array(_GAINS) - 1) * (0.3 * haze + age) + rng.normal(0, 0.02, (dates, bands))
    offset = np.array(_OFFSETS) * (0.5 + 0.3 * haze) + rng.normal(0, 1, (dates, bands))
    scenes, clouded = np.empty((dates, bands, *shape), np.uint8), np.empty((dates, *shape), bool)
    covers = np.minimum(_share("cloud", cloud) * rng.uniform(0, 2, dates), 0.95)
    for k in range(dates):
        land = np.where(is_cleared & (cleared_at <= k), bare, ground + age[k] * growth)
        scene = (sensed(land) - offset[k, :, None, None]) / gain[k, :, None, None]
        clouded[k] = _add_cloud(rng, scene, covers[k])
        scenes[k] = _as_bytes(scene)
    return SceneSeries(
        scenes=scenes,
        reference=_as_bytes(sensed(ground)),
        time=time,
        gain=gain,
        offset=offset,
        cloud=clouded,
        slope=(_ndvi(ground + growth) - green) / years[-1],
        cleared=is_cleared,
        cleared_at=cleared_at,
    )


def landscape_cube(
    *,
    shape: tuple[int, int] = (96, 96),
    dates: int = 120,
    gaps: float = 0.2,
    outliers: float = 0.05,
    cleared: float = 0.05,
    noise: float = 0.03,
    seed: int = 0,
) -> LandscapeCube:
    """Simulate twenty years of a vegetation index with seasons, trends, cloud and clearing.

    `gaps` is the share of values that cloud hides (NaN), `outliers` the share that it darkens
    unnoticed, and `cleared` the share of the area that is cleared.
    """
    rng, shape = _generator(seed), _checked(shape)
    dates = whole_number("dates", dates, minimum=2, maximum=7305)
    days = np.sort(rng.choice(7305, dates, replace=False))
    years = (days / 365.25 - 10)[:, None, None]
    pattern = _field(rng, shape, 8)
    slope = 0.006 * np.sign(pattern) * np.clip(np.abs(pattern) - 0.7, 0, 1.5)
    values = 0.62 + 0.05 * _field(rng, shape, 4) + slope * years + 0.08 * np.sin(2 * np.pi * years)
    is_cleared, cleared_at = _patches(rng, shape, 3, _share("cleared", cleared)) > 0, dates * 3 // 5
    values[cleared_at:, is_cleared] -= 0.3
    values += rng.normal(0, noise, values.shape)
    darkened = rng.random(values.shape) < _share("outliers", outliers)
    values[darkened] *= rng.uniform(0, 0.6, np.count_nonzero(darkened))
    for image in values:
        image[_patches(rng, shape, 6, _share("gaps", gaps)) > 0] = np.nan
    return LandscapeCube(
        values=values.astype(np.float32),
        time=np.datetime64("2000-01-01") + days,
        slope=slope,
        cleared=is_cleared,
        cleared_at=cleared_at,
    )


def _generator(seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(whole_number("seed", seed)))


def _checked(shape: tuple[int, int]) -> tuple[int, int]:
    if len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns); got {shape!r}")
    return whole_number("rows", shape[0], minimum=2), whole_number("columns", shape[1], minimum=2)


def _share(name: str, value: float) -> float:
    return 0.0 if value == 0 else between(name, value, 0, 1)


def _field(rng: np.random.Generator, shape: tuple[int, int], smoothing: float) -> np.ndarray:
    """Gaussian noise of unit variance, smoothed over about `smoothing` pixels."""
    values = ndimage.gaussian_filter(rng.normal(size=shape), smoothing, mode="wrap")
    return (values - values.mean()) / values.std()


def _patches(
    rng: np.random.Generator,
    shape: tuple[int, int],
    size: float,
    share: float,
    within: np.ndarray | bool = True,
) -> np.ndarray:
    """A smooth field that is positive on `share` of the area, or on as much as `within` allows."""
    values = np.where(within, _field(rng, shape, size), -10)
    return values - np.quantile(values, 1 - share)


def _add_cloud(rng: np.random.Generator, scene: np.ndarray, share: float) -> np.ndarray:
    """Brightens `scene` in place, and returns where."""
    depth = _patches(rng, scene.shape[1:], 12, share)
    opacity = np.where(depth > 0, np.minimum(0.3 + depth, 1), 0)
    scene += opacity * (rng.normal(235, 8, depth.shape) + rng.normal(0, 2, scene.shape) - scene)
    return depth > 0


def _as_bytes(scene: np.ndarray) -> np.ndarray:
    return scene.round().clip(1, 255).astype(np.uint8)


def _ndvi(ground: np.ndarray) -> np.ndarray:
    return (ground[_NIR] - ground[_RED]) / (ground[_NIR] + ground[_RED])


def _ground(rng: np.random.Generator, shape: tuple[int, int], bands: int) -> np.ndarray:
    suitability = np.exp(3 * np.stack([_field(rng, shape, 6) for _ in _COVER]))
    spectra = _COVER.T[np.arange(bands) % _COVER.shape[1]]
    ground = np.tensordot(spectra, suitability / suitability.sum(axis=0), axes=1)
    texture = np.stack([_field(rng, shape, 1) for _ in range(bands)])
    return ground * (1 + 0.05 * _field(rng, shape, 1)) + 1.5 * texture
