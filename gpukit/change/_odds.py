"""The two-part mixture of a pixel's own deviate and its neighbours', fitted on a grid.

Unchanged pixels have a standard normal deviate, whatever their neighbours show. Changed pixels
have a mixture of normals that lie away from zero. The neighbours' deviate is free in both parts,
so the fit learns how much a changed neighbourhood says, and that a patch has unchanged ground on
its rim. Rises and falls share their weights.
"""

import numpy as np
from array_api_compat import array_namespace
from scipy import special

from cpu_fallback.arrays import Array, constant

_OWN, _AROUND = np.linspace(-7, 7, 57), np.linspace(-12, 12, 73)
# The narrow ones serve short records, where every large change has much the same ranks.
_CHANGED_MEANS = np.array([2, 2.6, 3.3, 4, 5, 6, 7, 2.2, 2.7, 3.2, 3.7, 4.2])
_CHANGED_SDS = np.repeat([0.75, 0.3], [7, 5])
_AROUND_MEANS = np.arange(-12, 12.1, 1.5)
_STEPS = 300
# Pixels' worth of weight that each part keeps, so that what the sample lacks is still possible.
_PRIOR_UNCHANGED, _PRIOR_CHANGED = 1.0, 0.003


def null_spread(own: np.ndarray, around: np.ndarray) -> tuple[float, float]:
    """The sd of the neighbours' deviate where nothing changed, and its correlation with `own`."""
    pair, cut = np.stack([own, around]), special.chdtri(2, 0.025)
    scale = np.maximum(np.median(np.abs(pair), axis=1) / special.ndtri(0.75), 0.5)
    cov = np.diag(scale**2)
    for _ in range(8):
        kept = pair[:, np.sum(pair * np.linalg.solve(cov, pair), axis=0) < cut]
        cov = kept @ kept.T / kept.shape[1] * 0.975 / special.chdtr(4, cut) + 1e-3 * np.eye(2)
    sd = np.sqrt(np.diag(cov))
    return max(float(sd[1]), 1.0), float(np.clip(cov[0, 1] / sd.prod(), 0, 0.9))


def fit_log_odds(own: np.ndarray, around: np.ndarray | None, correlation: float) -> np.ndarray:
    """The log odds of change on the grid, by EM. Both deviates have a null variance of 1."""
    grid, means = (np.zeros(1),) * 2 if around is None else (_AROUND, _AROUND_MEANS)
    z, s = (axis.reshape(-1, 1) for axis in np.meshgrid(_OWN, grid, indexing="ij"))
    unchanged = -(z**2 + (s - means - correlation * z) ** 2 / (1 - correlation**2)) / 2
    mean, mean_around = (axis.ravel() for axis in np.meshgrid(_CHANGED_MEANS, means))
    changed = -(((z - mean) / np.tile(_CHANGED_SDS, means.size)) ** 2 + (s - mean_around) ** 2) / 2
    density = np.exp(np.maximum(np.hstack([unchanged, changed]), -600))
    density += density[::-1]
    density /= density.sum(axis=0)

    cell = np.round(_position(own, _OWN)) * grid.size
    cell += 0 if around is None else np.round(_position(around, grid))
    cell = np.minimum(cell, z.size - 1 - cell)  # a cell and its mirror image are alike
    cells, counts = np.unique(cell.astype(int), return_counts=True)
    is_change = np.arange(density.shape[1]) >= means.size
    prior = np.where(is_change, _PRIOR_CHANGED, _PRIOR_UNCHANGED / means.size)
    weight, seen = np.where(is_change, 1.0, 10.0), density[cells]
    for _ in range(_STEPS):
        weight = weight * ((counts / (seen @ weight)) @ seen) + prior
    parts = (np.log(density[:, part] @ weight[part]) for part in (is_change, ~is_change))
    return np.subtract(*parts).reshape(_OWN.size, grid.size)


def probability(log_odds: np.ndarray, own: Array, around: Array | None) -> Array:
    """Reads the grid between its points. NaN where `own` is."""
    xp, known = array_namespace(own), own == own
    table = constant(log_odds.ravel(), own)

    def split(values: Array, grid: np.ndarray) -> tuple[Array, Array]:
        position = _position(xp.where(known, values, 0.0), grid)
        whole = xp.floor(xp.where(position > grid.size - 2, grid.size - 2.0, position))
        return xp.astype(whole, xp.int64), position - whole

    def at(index: Array) -> Array:
        return xp.reshape(xp.take(table, xp.reshape(index, (-1,))), index.shape)

    def along_own(index: Array) -> Array:
        return at(index) * (1 - down) + at(index + log_odds.shape[1]) * down

    row, down = split(own, _OWN)
    if around is None:
        odds = along_own(row)
    else:
        column, across = split(around, _AROUND)
        index = row * _AROUND.size + column
        odds = along_own(index) * (1 - across) + along_own(index + 1) * across
    return xp.where(known, 1 / (1 + xp.exp(-odds)), xp.nan)


def _position(values: Array, grid: np.ndarray) -> Array:
    position = (values - float(grid[0])) / float(grid[1] - grid[0])
    return array_namespace(values).clip(position, 0.0, grid.size - 1.0)
