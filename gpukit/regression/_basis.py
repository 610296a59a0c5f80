"""An orthogonal basis for a design, so that fits do not depend on the units or origin of X."""

import math

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, identity, transpose
from gpukit._arrays import is_float, to_float, widest_float


def orthogonal_basis(design: Array, rows: Array) -> tuple[Array, Array]:
    """Z and T with Z = X T on `rows` and 0 elsewhere, and columns of unit mean square.

    A column that the earlier ones explain becomes 0, which the fit reports as SINGULAR.
    """
    xp = array_namespace(design)
    resolution = max(1e-13, 2 * float(xp.finfo(design.dtype).eps) if is_float(design) else 0.0)
    design = xp.where(rows[..., None], to_float(design, widest_float(design)), 0.0)
    *batch, length, terms = design.shape
    # Columns are stored as rows, each followed by its recipe: its column of T.
    recipes = xp.broadcast_to(identity(terms, design), (*batch, terms, terms))
    vectors = xp.concat([transpose(design), recipes], axis=-1)
    sizes = xp.sqrt(xp.sum(vectors[..., :length] ** 2, axis=-1))
    for j in range(terms):
        vector, earlier = vectors[..., j, :], vectors[..., :j, :]
        for _ in range(2 if j else 0):  # the second pass removes what rounding left
            overlap = apply_matrix(earlier[..., :length], vector[..., :length])
            vector = vector - apply_matrix(transpose(earlier), overlap)
        size = xp.sqrt(xp.sum(vector[..., :length] ** 2, axis=-1, keepdims=True))
        new = size > resolution * sizes[..., j : j + 1]
        vectors[..., j, :] = vector * xp.where(new, 1 / size, 0.0)
    vectors = transpose(vectors) * math.sqrt(length)
    return vectors[..., :length, :], vectors[..., length:, :]


def to_design_units(transform: Array, coef: Array, cov: Array) -> tuple[Array, Array]:
    """Coefficients (series, p) and covariances of the basis, as those of the design."""
    xp = array_namespace(coef)
    coef, cov = (xp.astype(values, transform.dtype, copy=False) for values in (coef, cov))
    if transform.ndim == 3:
        return apply_matrix(transform, coef), transform @ cov @ transpose(transform)
    # Two long products are far quicker than a small one for each series.
    shape, rows = cov.shape, (cov.shape[0] * cov.shape[1], cov.shape[2])
    for _ in range(2):
        cov = transpose(xp.reshape(apply_matrix(transform, xp.reshape(cov, rows)), shape))
    return apply_matrix(transform, coef), cov
