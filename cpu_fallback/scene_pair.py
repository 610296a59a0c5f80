"""A scene pair against candidate calibrations.

The band axis of a pair holds the subject's bands, then the reference's. A pixel with NaN in any
band is missing.
"""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, transpose
from cpu_fallback.linalg import pack_lower


class Lines(NamedTuple):
    """Candidates for reference = offset + gain * subject."""

    offset: Array  # (candidates, bands)
    gain: Array  # (candidates, bands)
    whitening: Array  # (candidates, bands, bands), lower triangular: standardises the residuals


def distances(pixels: Array, lines: Lines) -> Array:
    """Squared Mahalanobis residuals, (candidates, pixels), of `pixels` (2 * bands, pixels)."""
    xp = array_namespace(pixels)
    each = [_residuals(pixels, lines, k)[1] for k in range(lines.gain.shape[0])]
    return xp.stack(each)


def tile_moments(tiles: Array, lines: Lines, *, keep_below: float, drop_above: float) -> Array:
    """Σ w z z' for z = (1, subject, residual), packed: (tiles, candidates, triangle).

    `tiles` is (tiles, 2 * bands, pixels). The weight w falls linearly from 1 to 0 as the
    distance goes from `keep_below` to `drop_above`.
    """
    xp = array_namespace(tiles)
    subject = tiles[:, : lines.gain.shape[1], :]
    known = xp.concat([xp.ones_like(tiles[:, :1, :]), _finite(subject)], axis=1)
    moments = []
    for k in range(lines.gain.shape[0]):
        residual, distance = _residuals(tiles, lines, k)
        ramp = (drop_above - distance) / (drop_above - keep_below)
        weight = xp.where(ramp > 0, xp.where(ramp < 1, ramp, 1.0), 0.0)
        z = xp.concat([known, _finite(residual)], axis=1)
        moments.append(pack_lower((z * weight[:, None, :]) @ transpose(z)))
    return xp.stack(moments, axis=1)


def _finite(values: Array) -> Array:
    xp = array_namespace(values)
    return xp.where(xp.isfinite(values), values, 0.0)


def _residuals(pixels: Array, lines: Lines, k: int) -> tuple[Array, Array]:
    xp = array_namespace(pixels)
    bands = lines.gain.shape[1]
    offset, gain = lines.offset[k, :, None], lines.gain[k, :, None]
    residual = pixels[..., bands:, :] - offset - gain * pixels[..., :bands, :]
    return residual, xp.sum((lines.whitening[k, ...] @ residual) ** 2, axis=-2)
