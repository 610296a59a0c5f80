"""How Pettitt's statistic varies where nothing changed, estimated from the image."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, constant
from cpu_fallback.special import special

MIN_DATES = 5
_GROUP_SIZE, _MAX_GROUPS = 2000, 8
_CLEAR_CHANGE = 0.01  # p-values under this have no say in the null
_INFLATIONS = np.geomspace(0.2, 200, 57)


def tail(effect: Array, count: Array, inflation: Array) -> Array:
    """The chance of so large an |effect|, if autocorrelation inflates a mean's variance so much.

    In long series, effect √(count / inflation) / 2 has Kolmogorov's distribution. The logarithm
    allows for ranks being bounded. The other terms, for short series, were fitted to simulated
    AR(1) noise; bench/change.py checks them.
    """
    xp = array_namespace(effect)
    independent = count / (inflation * (1 + 8 * inflation**1.15 / count))
    square = xp.where(effect**2 > 0.98, 0.98, effect**2)
    k = xp.sqrt(-independent * xp.log1p(-square) / 4) + 0.72 * inflation**0.3 / xp.sqrt(count)
    far, near = xp.exp(-2 * k**2), xp.exp(-(math.pi**2) / (8 * k**2))
    return xp.where(k > 0.9, 2 * (far - far**4 + far**9), 1 - math.sqrt(2 * math.pi) / k * near)


@dataclass(frozen=True, eq=False)
class Null:
    inflation: np.ndarray  # for each count of dates, from 0 up; the last serves all higher counts

    @classmethod
    def fitted(cls, effect: np.ndarray, count: np.ndarray) -> Self:
        """One inflation for each group of similar counts, and straight lines between them."""
        shares = np.linspace(0, 1, 1 + np.clip(count.size // _GROUP_SIZE, 1, _MAX_GROUPS))
        edges = np.unique(np.quantile(count, shares[1:-1], method="lower"))
        group = np.searchsorted(edges, count)
        members = [group == k for k in range(edges.size + 1)]
        members = [m for m in members if m.sum() >= min(count.size, _GROUP_SIZE // 4)]
        centres = [count[m].mean() for m in members]
        logs = [_log_inflation(effect[m], count[m]) for m in members]
        return cls(np.exp(np.interp(np.arange(count.max() + 1), centres, logs)))

    def pvalue(self, effect: Array, count: Array) -> Array:
        xp, last = array_namespace(effect), self.inflation.size - 1
        row = xp.astype(xp.where((count >= 0) & (count < last), count, last), xp.int64)
        inflation = xp.take(constant(self.inflation, effect), xp.reshape(row, (-1,)))
        count = xp.where(count >= MIN_DATES, xp.astype(count, effect.dtype), xp.nan)
        return tail(effect, count, xp.reshape(inflation, row.shape))

    def deviate(self, effect: Array, count: Array) -> Array:
        """The effect as a standard normal deviate."""
        xp = array_namespace(effect)
        pvalue = self.pvalue(effect, count)
        return -xp.sign(effect) * special("ndtri", xp.where(pvalue < 1e-30, 1e-30, pvalue) / 2)


def _log_inflation(effect: np.ndarray, count: np.ndarray) -> float:
    """The least at which most p-values are not clear changes, and those have a uniform's mean.

    Changes too weak to be clear raise it a little, which errs on the side of flagging less.
    """
    cells, weights = np.unique(count * 1024 + np.round(np.abs(effect) * 500), return_counts=True)
    pvalues = tail(cells % 1024 / 500, cells // 1024, _INFLATIONS[:, None])
    kept = weights * (pvalues > _CLEAR_CHANGE)
    excess = np.sum(kept * (pvalues - (1 + _CLEAR_CHANGE) / 2), axis=1) / weights.sum()
    most = kept.sum(axis=1) >= weights.sum() / 2
    enough, logs = np.flatnonzero(most & (excess >= 0)), np.log(_INFLATIONS)
    if not enough.size:
        return float(logs[np.argmax(pvalues @ weights)])
    k = enough[0]
    if k == 0 or excess[k - 1] >= 0:
        return float(logs[k])
    return float(np.interp(0, excess[k - 1 : k + 1], logs[k - 1 : k + 1]))
