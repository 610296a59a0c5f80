"""A sample reduced to per-area sums, which is all that the nested error model needs of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal, transpose
from cpu_fallback.status import Status
from gpukit._areas import Areas
from gpukit._arrays import is_float, to_float, widest_float
from gpukit.regression._basis import orthogonal_basis
from gpukit.smallarea._elimination import Elimination, eliminate


@dataclass(frozen=True)
class Sums:
    """Of the columns [X, y], for a batch of samples."""

    count: Array  # (..., areas)
    means: Array  # (..., areas, p + 1); 0 for an area without rows
    within: Array  # (..., p + 1, p + 1): cross products about the area means

    @property
    def terms(self) -> int:
        return self.within.shape[-1] - 1

    @cached_property
    def rows(self) -> Array:
        return array_namespace(self.count).sum(self.count, axis=-1)

    @cached_property
    def sampled(self) -> Array:
        """1 for the areas that have rows, else 0."""
        return array_namespace(self.count).astype(self.count > 0, self.count.dtype)

    @cached_property
    def largest_area(self) -> Array:
        return array_namespace(self.count).max(self.count, axis=-1)

    @cached_property
    def resolution(self) -> float:
        """The share of a sum of squares below which the rest of it is rounding."""
        return float(array_namespace(self.count).finfo(self.count.dtype).eps) ** (2 / 3)

    @cached_property
    def total(self) -> Array:
        """The cross products of ordinary least squares."""
        return self.within + self.between(self.count)

    @cached_property
    def floor(self) -> Array:
        return self.resolution * diagonal(self.total)[..., :-1]

    @cached_property
    def inside(self) -> Elimination:
        """The regression within areas, without the terms that vary only between them."""
        return eliminate(self.within, self.floor)

    @cached_property
    def within_df(self) -> Array:
        xp = array_namespace(self.count)
        return self.rows - xp.sum(self.sampled, axis=-1) - xp.sum(self.inside.used(), axis=-1)

    @property
    def between_df(self) -> Array:
        return self.rows - self.terms - self.within_df

    def between(self, weights: Array) -> Array:
        return transpose(self.means) @ (weights[..., None] * self.means)

    def weights(self, ratio: Array) -> Array:
        """The precision of each area's mean, in units of the error variance."""
        return self.count / (1 + self.count * ratio[..., None])

    def products(self, ratio: Array) -> Array:
        """The cross products of generalised least squares."""
        return self.within + self.between(self.weights(ratio))

    def residuals(self, coef: Array) -> Array:
        """Each area's mean residual."""
        return self.means[..., -1] - dot(self.means[..., :-1], coef)

    def mixed(self, matrix: Array) -> "Sums":
        """The sums of the columns [X, y] @ matrix."""
        return Sums(self.count, self.means @ matrix, transpose(matrix) @ self.within @ matrix)


class Sample(NamedTuple):
    """Sums of well-scaled columns: X @ transform, and (y − X @ transform @ start) / unit."""

    sums: Sums
    transform: Array  # (p, p) or (series, p, p)
    inverse: Array
    start: Array  # (series, p): least squares
    unit: Array
    status: Array


def dot(rows: Array, vector: Array) -> Array:
    """(..., k) from rows (..., k, p) and vectors (..., p)."""
    return (rows @ vector[..., None])[..., 0]


def quadratic(rows: Array, matrix: Array, others: Array | None = None) -> Array:
    """row' matrix other, for each of the rows (..., k, p)."""
    return array_namespace(rows).sum(
        (rows @ matrix) * (rows if others is None else others), axis=-1
    )


def sample_bytes(length: int, terms: int) -> int:
    """What `reduce` and a fit allocate for one series."""
    return 8 * (terms + 1) * (10 * length + 12 * (terms + 1))


def reduce(y: Array, design: Array, areas: Areas, *, alone: bool) -> Sample:
    """The sums of each row of `y`. `alone` says that the batch is a single series."""
    xp, wide = array_namespace(y), widest_float(y)
    precision = float(xp.finfo(y.dtype if is_float(y) else getattr(xp, wide)).eps)
    y = to_float(y, wide)
    if alone and design.ndim == 2:
        design = design[None, ...]  # so that rows without a response do not shape the basis
    rows = xp.all(xp.isfinite(to_float(design, wide)), axis=-1) & areas.labelled(y)
    used = rows & xp.isfinite(y)
    rows = used if design.ndim == 3 else rows
    basis, transform = orthogonal_basis(design, rows)
    basis = transpose(basis)
    inverse = basis @ xp.where(rows[..., None], to_float(design, wide), 0.0) / y.shape[-1]

    weight = xp.astype(used, y.dtype)
    x, y = basis * weight[:, None, :], xp.where(used, y, 0.0)
    del basis  # it is as large as the data
    products = x @ transpose(x)
    size, start = xp.max(xp.abs(y), axis=-1), xp.zeros_like(x[..., 0])
    for _ in range(2):  # the second pass removes what rounding left
        step = _least_squares(products, apply_matrix(x, y))
        y, start = y - apply_matrix(transpose(x), step), start + step
    unit = xp.max(xp.abs(y), axis=-1)
    exact = unit <= (precision + 32 * float(xp.finfo(y.dtype).eps)) * size
    unit = xp.where(unit > 0, unit, 1.0)

    columns = xp.concat([x, (y / unit[:, None])[:, None, :]], axis=1)
    del x, y
    count = areas.total(weight)
    totals = xp.stack([areas.total(column) for column in xp.unstack(columns, axis=1)], axis=1)
    means = totals / xp.where(count > 0, count, 1.0)[:, None, :]
    columns -= areas.spread(means)
    columns *= weight[:, None, :]
    sums = Sums(count, transpose(means), columns @ transpose(columns))
    return Sample(sums, transform, inverse, start, unit, _status(sums, exact, unit))


def _least_squares(products: Array, moments: Array) -> Array:
    xp = array_namespace(products)
    top = xp.concat([products, moments[..., None]], axis=-1)
    bordered = xp.concat([top, xp.zeros_like(top[:, :1, :])], axis=1)
    return eliminate(bordered, xp.finfo(products.dtype).eps * diagonal(products)).coef()


def _status(sums: Sums, exact: Array, unit: Array) -> Array:
    xp = array_namespace(exact)
    singular = xp.any(eliminate(sums.total, sums.floor).used() == 0, axis=-1)
    squares = sums.total[..., -1, -1] * unit**2
    overflowed = ~xp.isfinite(squares) | ((squares < xp.finfo(unit.dtype).smallest_normal) & ~exact)
    status = xp.where(exact, int(Status.EXACT_FIT), xp.zeros_like(exact, dtype=xp.uint8))
    status = xp.where((sums.within_df < 1) | (sums.between_df < 1), int(Status.TOO_FEW), status)
    status = xp.where(singular | overflowed, int(Status.SINGULAR), status)
    return xp.where(sums.rows <= sums.terms, int(Status.TOO_FEW), status)
