"""The roughness of natural splines: the integral of their squared second derivatives."""

import math

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array
from gpukit.spatial._coordinates import Frame

# Dense splines take an eigendecomposition, whose time grows as the cube of this.
MAX_SPLINE_SITES = 5000


def radial_basis(distance: Array, dimensions: int) -> Array:
    """The function whose sums are natural splines: cubic on a line, thin-plate in the plane."""
    if dimensions == 1:
        return distance**3 / 12
    xp = array_namespace(distance)
    return distance**2 * xp.log(xp.where(distance > 0, distance, 1.0)) / (8 * math.pi)


def thin_plate_penalty(sites: np.ndarray) -> np.ndarray:
    """The (n, n) matrix K for which g'Kg is the roughness of the spline through g at `sites`.

    `sites` is (n, 2), or (n, 1) for a cubic spline. K is in their unit, and is zero on planes.
    """
    count, dimensions = sites.shape
    if count > MAX_SPLINE_SITES:
        raise ValueError(f"a dense penalty takes at most {MAX_SPLINE_SITES:,} sites; got {count:,}")
    if np.isnan(sites).any():
        raise ValueError("a thin-plate penalty needs finite coordinates for every site")
    frame = Frame.around(sites)
    places = frame.embed(sites)
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    first, second = np.nonzero(np.triu(distance < 1e-7, 1))
    if first.size:
        raise ValueError(f"sites {first[0]} and {second[0]} coincide; merge them or drop one")
    basis, sizes, _ = np.linalg.svd(frame.polynomial(sites, 1))
    if count <= dimensions or sizes[-1] < 1e-7 * sizes[0]:
        raise ValueError("the sites lie on one line, so they do not determine a surface")
    bends = basis[:, dimensions + 1 :]
    energy = bends.T @ radial_basis(distance, dimensions) @ bends
    penalty = bends @ np.linalg.solve(energy, bends.T)
    return (penalty + penalty.T) / (2 * frame.scale ** (4 - dimensions))
