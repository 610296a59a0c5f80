"""Student's t, which PyTorch lacks: each library's own, or a portable form."""

import math

import numpy as np
from array_api_compat import array_namespace, is_cupy_array, is_dask_array
from scipy import special

from cpu_fallback.arrays import Array
from gpukit._arrays import move, to_float, to_host, widest_float

_FRACTION_TERMS = 64


def t_pvalue(statistic: Array, df: Array) -> Array:
    """The two-sided p-value of Student's t, on the device of `statistic`."""
    xp, width = array_namespace(statistic), widest_float(statistic)
    square, df = to_float(statistic, width) ** 2, to_float(df, width)
    df = xp.where(df > 0, df, xp.nan)
    if isinstance(square, np.ndarray | np.generic):
        pvalue = 2 * special.stdtr(df, -np.sqrt(square))
    elif is_cupy_array(square):
        from cupyx.scipy.special import betainc

        known = ~xp.isnan(square + df)
        a, x = xp.where(known, df / 2, 1.0), xp.where(known, df / (df + square), 1.0)
        pvalue = xp.where(known, betainc(a, xp.full_like(a, 0.5), x), xp.nan)
    else:
        pvalue = _portable_t_pvalue(square, df)
    return xp.astype(pvalue, statistic.dtype, copy=False)


def t_quantile(probability: float, df: Array) -> Array:
    """Student's t quantile. SciPy finds it on the host, once for each distinct `df`."""
    if is_dask_array(df):
        return df.map_blocks(lambda block: t_quantile(probability, block), dtype=df.dtype)
    host = to_host(df)
    distinct, position = np.unique(host, return_inverse=True)
    quantiles = special.stdtrit(distinct.astype(float), probability)[position]
    return move(np.asarray(quantiles, dtype=host.dtype).reshape(host.shape), df)


def _portable_t_pvalue(square: Array, df: Array) -> Array:
    """I_x(df/2, 1/2) at x = df / (df + t²), by the continued fraction of DLMF 8.17.22."""
    xp = array_namespace(square)
    half = df / 2
    x, rest = df / (df + square), 1 / (1 + df / square)
    log_front = -half * xp.log1p(square / df) + xp.log(rest) / 2 + _log_gamma_ratio(half)
    # The fraction converges on one side of the mean; the other side is its mirror image.
    direct = x < (half + 1) / (half + 2.5)
    a, b, x = xp.where(direct, half, 0.5), xp.where(direct, 0.5, half), xp.where(direct, x, rest)
    tail = xp.ones_like(x)
    for m in range(_FRACTION_TERMS, -1, -1):
        tail = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1) * tail)
        if m:
            tail = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m) * tail)
    area = xp.exp(log_front) / (math.sqrt(math.pi) * a * tail)
    return xp.where(direct, area, 1 - area)


def _log_gamma_ratio(a: Array) -> Array:
    """log Γ(a + 1/2) − log Γ(a): the asymptotic series at a + 16, stepped back down."""
    xp = array_namespace(a)
    z = a + 16
    total = xp.log(z) / 2 - 1 / (8 * z) + 1 / (192 * z**3) - 1 / (640 * z**5) + 17 / (14336 * z**7)
    for k in range(16):
        total = total - xp.log1p(0.5 / (a + k))
    return total
