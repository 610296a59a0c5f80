"""The Matérn variogram as a table, since neither kernels nor PyTorch have Bessel's K."""

import math
from functools import lru_cache

import numpy as np

from cpu_fallback.kriging import TABLE_ROWS, TABLE_START, TABLE_STEP, TABLE_TERMS

_STEP = 0.2


@lru_cache(maxsize=32)
def matern_table(smoothness: float) -> np.ndarray:
    """The table of `cpu_fallback.kriging.semivariance` for this smoothness."""
    nodes = (1 + np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)) / 2
    log_lag = TABLE_START + TABLE_STEP * (np.arange(TABLE_ROWS) + nodes[:, None])
    # The correlation is the mean of exp(-lag² / 4t) over a gamma variable t. Summed over log t,
    # one minus it keeps its digits at short lags, where the Bessel form cancels.
    log_t = -65 + _STEP * np.arange(350)
    weights = np.exp(smoothness * log_t - np.exp(log_t))
    below = weights[0] / math.expm1(smoothness * _STEP)
    values = below - np.expm1(-np.exp(2 * log_lag[..., None]) / (4 * np.exp(log_t))) @ weights
    log_values = np.log(values / (below + weights.sum()))
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes), log_values).T)
