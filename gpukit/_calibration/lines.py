"""Candidate calibrations, in standard units, with the candidates on the first axis."""

from typing import NamedTuple

from array_api_compat import array_namespace
from scipy import special

from cpu_fallback import linalg
from cpu_fallback.arrays import Array, diagonal, identity
from cpu_fallback.scene_pair import Lines
from gpukit._arrays import to_float
from gpukit._calibration.sample import Sample


class Candidates(NamedTuple):
    offset: Array  # (candidates, bands)
    gain: Array
    cov: Array  # (candidates, bands, bands), of the residuals of unchanged pixels
    correlation: Array  # (candidates, bands), between the scenes, on the pixels fitted
    weight: Array  # (candidates,), the total weight of those pixels

    def lines(self, width: str) -> Lines:
        return self._lines(linalg.whitening(self.cov), width)

    def independent_lines(self, width: str) -> Lines:
        """`lines`, for a diagonal `cov`."""
        return self._lines(diagonal_matrices(diagonal(self.cov) ** -0.5), width)

    def _lines(self, whitening: Array, width: str) -> Lines:
        return Lines(*(to_float(part, width) for part in (self.offset, self.gain, whitening)))

    def take(self, chosen: Array) -> "Candidates":
        xp = array_namespace(chosen)
        return Candidates(*(xp.take(part, chosen, axis=0) for part in self))


def chi_square_quantile(probability: float, bands: int) -> float:
    return float(special.chdtri(bands, 1 - probability))


def invariant_cutoff(bands: int) -> float:
    """The squared Mahalanobis residual up to which a pixel counts as unchanged."""
    return chi_square_quantile(0.975, bands)


def diagonal_matrices(diagonals: Array) -> Array:
    return diagonals[..., None] * identity(diagonals.shape[-1], diagonals)


def line_features(sample: Sample, pixels: Array) -> Array:
    """(pixels, 5 * bands): x, y, x², y² and xy, for `reduced_major_axes`."""
    xp, bands = array_namespace(pixels), len(sample.bands)
    pixels = xp.astype(xp.where(xp.isnan(pixels), 0.0, pixels), sample.centre.dtype)
    products = pixels[:bands, :] * pixels[bands:, :]
    return xp.matrix_transpose(xp.concat([pixels, pixels**2, products]))


def reduced_major_axes(sample: Sample, features: Array, weights: Array) -> tuple[Candidates, Array]:
    """The rising line of each band for each row of `weights`, and its unexplained share."""
    xp, bands = array_namespace(features), len(sample.bands)
    weights = xp.astype(weights, features.dtype)
    total = xp.sum(weights, axis=1)
    means = weights @ features / total[:, None]
    x, y, xx, yy, xy = (means[:, k * bands : (k + 1) * bands] for k in range(5))
    var_x = xp.maximum(xx - x * x, sample.resolution[:bands])
    var_y = xp.maximum(yy - y * y, sample.resolution[bands:])
    gain, correlation = xp.sqrt(var_y / var_x), (xy - x * y) / xp.sqrt(var_x * var_y)
    variance = 2 * var_y * (xp.abs(1 - correlation) + 1e-14) + sample.noise_floor(gain)
    fitted = Candidates(y - gain * x, gain, diagonal_matrices(variance), correlation, total)
    return fitted, variance / var_y
