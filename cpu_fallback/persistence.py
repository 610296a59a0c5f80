"""How much a pixel's noise persists from one value to the next."""

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, indices

_FARTHEST = 2.0  # in mean absolute deviations, so that an outlier counts for little


def persistence(y: Array, after: Array, shift: Array) -> Array:
    """The lag-one correlation of each row's values, less its `shift` from the position `after`.

    `y` is (series, n) in order of time. The values on either side of a gap count as adjacent. It is
    NaN where `shift` is, or if nothing else varies.
    """
    xp = array_namespace(y)
    y = xp.where(indices(y.shape[1], y) >= after[:, None], y - shift[:, None], y)
    missing = xp.astype(~xp.isfinite(y), xp.int8)
    y = xp.take_along_axis(y, xp.argsort(missing, axis=1, stable=True), axis=1)
    present = xp.isfinite(y)
    count = xp.astype(xp.count_nonzero(present, axis=1, keepdims=True), y.dtype)

    def mean(values: Array) -> Array:
        return xp.sum(values, axis=1, keepdims=True) / count

    def centred(values: Array) -> Array:
        return xp.where(present, values - mean(values), 0.0)

    y = centred(xp.where(present, y, 0.0))
    y = y / (_FARTHEST * mean(xp.abs(y)))
    one = xp.ones_like(count)
    y = centred(xp.minimum(xp.maximum(y, -one), one))
    return xp.where(shift == shift, xp.vecdot(y[:, 1:], y[:, :-1]) / xp.vecdot(y, y), xp.nan)
