"""Least squares from cross products, on any subset of the columns.

A batch lies along the last axes, so that each step is one long elementwise operation.
"""

from typing import NamedTuple

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array


class Elimination(NamedTuple):
    pivots: list[Array]  # infinite for a column that was left out
    multipliers: list[Array]
    rss: Array

    def coef(self) -> Array:
        """(..., p), with 0 for the columns left out."""
        solved: list[Array] = []
        for row in reversed(self.multipliers):
            value = row[-1, ...]
            for k, later in enumerate(solved):
                value = value - row[k, ...] * later
            solved.insert(0, value)
        return array_namespace(self.rss).stack(solved, axis=-1)

    def used(self) -> Array:
        """(..., p): 1 for the columns that took part, else 0."""
        xp = array_namespace(self.rss)
        return xp.astype(xp.isfinite(xp.stack(self.pivots, axis=-1)), self.rss.dtype)

    def root(self) -> Array:
        """The upper triangular R (..., p, p) with R'R = X'X."""
        xp, rows = array_namespace(self.rss), []
        for j, (pivot, row) in enumerate(zip(self.pivots, self.multipliers, strict=True)):
            length = xp.sqrt(xp.where(xp.isfinite(pivot), pivot, 0.0))
            rest = [length * row[k, ...] for k in range(row.shape[0] - 1)]
            rows.append(xp.stack([*[xp.zeros_like(length)] * j, length, *rest], axis=-1))
        return xp.stack(rows, axis=-2)


def eliminate(products: Array, floor: Array | None = None) -> Elimination:
    """Regress the last column on the others, given their cross products (..., p + 1, p + 1).

    Only the upper triangle is read. A column is left out where its pivot is not above its
    `floor` (..., p).
    """
    xp, batch, size = array_namespace(products), products.shape[:-2], products.shape[-1]
    square = xp.permute_dims(products, (len(batch), len(batch) + 1, *range(len(batch))))
    square = xp.reshape(xp.reshape(square, (-1,)), square.shape)  # flattening makes it contiguous
    rows = [square[j, j:, ...] for j in range(size)]
    pivots, multipliers = [], []
    for j in range(size - 1):
        top, *rows = rows
        pivot = top[0, ...]
        if floor is not None:
            pivot = xp.where(pivot > floor[..., j], pivot, xp.inf)
        factors = top[1:, ...] / pivot
        rows = [row - factors[k, ...] * top[k + 1 :, ...] for k, row in enumerate(rows)]
        pivots.append(pivot)
        multipliers.append(factors)
    return Elimination(pivots, multipliers, rows[0][0, ...])
