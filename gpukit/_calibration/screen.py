"""Which pixels and bands of a scene pair may take part in a calibration."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from cpu_fallback.status import Status
from gpukit._arrays import is_float
from gpukit._calibration.fill import value_range

# A band with fewer of its pixels than this between its extremes has no line to offer.
_VARIED_SHARE = 0.02


class Pair(NamedTuple):
    subject: Array  # (band, y, x)
    reference: Array
    mask: Array | None  # (y, x), True where a pixel is left out

    def window(self, rows: slice, columns: slice = slice(None)) -> "Pair":
        return Pair(*(None if a is None else a[..., rows, columns] for a in self))

    def planes(self, bands: list[int]) -> Iterator[Array]:
        """These bands of the subject, then of the reference, each flattened."""
        xp = array_namespace(self.subject)
        return (xp.reshape(image[b, ...], (-1,)) for image in self[:2] for b in bands)


@dataclass(frozen=True)
class Screen:
    """The rule for usable pixels.

    A band's lowest and highest value are never used: that is where a sensor saturates, whatever
    the units.
    """

    fills: tuple[float | None, float | None]  # subject, reference
    limits: dict[int, list[tuple[float, float]]]  # of each band in use, in both scenes
    band_status: list[Status]

    @property
    def bands(self) -> list[int]:
        return list(self.limits)

    def usable(self, pair: Pair) -> Array:
        xp = array_namespace(pair.subject)
        usable = xp.ones_like(pair.subject[0, ...], dtype=xp.bool)
        for b, limits in self.limits.items():
            for image, fill, (low, high) in zip(pair[:2], self.fills, limits, strict=True):
                band = image[b, ...]
                usable &= (band > low) & (band < high)
                if fill is not None and low < fill < high:
                    usable &= ~equals(band, fill)
        return usable if pair.mask is None else usable & ~pair.mask


def equals(values: Array, number: float) -> Array:
    """`values == number`, also where their type cannot hold the number."""
    xp = array_namespace(values)
    if is_float(values):
        return values == float(number)
    info = xp.iinfo(values.dtype)
    if number == int(number) and info.min <= number <= info.max:
        return values == int(number)
    return xp.zeros_like(values, dtype=xp.bool)


def screen_pair(
    pair: Pair, fills: tuple[float | None, float | None]
) -> tuple[Screen, Array, dict[str, int]]:
    """The screen for a pair, its usable pixels, and the count of pixels by reason."""
    xp = array_namespace(pair.subject)
    everywhere = xp.ones_like(pair.subject[0, ...], dtype=xp.bool)
    unmasked = everywhere if pair.mask is None else ~pair.mask
    limits, band_status, present, present_in_all = {}, [], unmasked, unmasked
    usable = unmasked

    for b in range(pair.subject.shape[0]):
        bands = [image[b, ...] for image in pair[:2]]
        known = [_known(band, fill, unmasked) for band, fill in zip(bands, fills, strict=True)]
        ranges = [value_range(*each) for each in zip(bands, known, strict=True)]
        status = Status.TOO_FEW
        if all(low <= high for low, high in ranges):
            inner = list(map(_between, bands, known, ranges))
            varied = all(map(_varies, inner, known))
            status = Status.OK if varied else Status.CONSTANT
        elif any(_is_all(band, fill) for band, fill in zip(bands, fills, strict=True)):
            status = Status.CONSTANT
        band_status.append(status)
        present_in_all = present_in_all & known[0] & known[1]
        if status is Status.OK:
            limits[b], present = ranges, present & known[0] & known[1]
            usable = usable & inner[0] & inner[1]

    screen = Screen(fills, limits, band_status)
    usable = usable if limits else ~everywhere
    stages = (everywhere, unmasked, present if limits else present_in_all, usable)
    total, *left = (int(xp.count_nonzero(stage)) for stage in stages)
    counts = {"total": total, "masked": total - left[0], "missing": left[0] - left[1]}
    return screen, usable, counts | {"saturated": left[1] - left[2], "usable": left[2]}


def _known(band: Array, fill: float | None, unmasked: Array) -> Array:
    known = unmasked & array_namespace(band).isfinite(band) if is_float(band) else unmasked
    return known if fill is None else known & ~equals(band, fill)


def _is_all(band: Array, fill: float | None) -> bool:
    return fill is not None and bool(array_namespace(band).all(equals(band, fill)))


def _between(band: Array, known: Array, limits: tuple[float, float]) -> Array:
    return known & (band > limits[0]) & (band < limits[1])


def _varies(inner: Array, known: Array) -> bool:
    xp = array_namespace(inner)
    return int(xp.count_nonzero(inner)) > _VARIED_SHARE * int(xp.count_nonzero(known))
