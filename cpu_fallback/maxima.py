"""The rank statistic that compares sums of three values with maxima of three others."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices

TIED_WITHIN = 1e-5  # so that rounding does not break the ties of rounded data


def maxima_score(y: Array, splits: Array, *, summed: bool) -> Array:
    """The Mann-Whitney count of each row of `y`, averaged over `splits` (splits, 6m).

    A split names the members of six groups, U V W X Y Z. The count is of the pairs in which
    U + V/2 + W/3, or max(U, V) + W/3 unless `summed`, exceeds max(X, Y, Z). A tie counts a half.
    """
    xp, size = array_namespace(y), splits.shape[1] // 6
    total, places = xp.zeros_like(y[:, 0]), indices(3 * size, y)
    for k in range(splits.shape[0]):
        groups = xp.reshape(xp.take(y, splits[k, :], axis=1), (y.shape[0], 6, size))
        u, v, w = (groups[:, j, :] for j in range(3))
        left = (u + v / 2 if summed else xp.maximum(u, v)) + w / 3
        right = xp.max(groups[:, 3:, :], axis=1)
        pooled = xp.concat([left, right * (1 - TIED_WITHIN), right * (1 + TIED_WITHIN)], axis=1)
        ranks = xp.sum(xp.where(xp.argsort(pooled, axis=1) < size, places, 0), axis=1)
        total = total + xp.astype(ranks - size * (size - 1) // 2, y.dtype)
    return total / (2 * splits.shape[0])
