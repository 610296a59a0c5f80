"""The bias of least squares that smoothing does not average out.

With the mean estimated, the normal equation of lag k falls short by σ² Σ ψ(h − k) w(h), summed over
h ≥ k. Here ψ is the impulse response, and w(h) the share of the fitted times that have another one
h earlier. For a long series with no gaps that is σ² / (1 − Σ a).
"""

import math
from dataclasses import dataclass, replace

from array_api_compat import array_namespace

from cpu_fallback.arrays import Array, apply_matrix, diagonal
from gpukit._engines.base import Arrays
from gpukit.timeseries._smoothing import Estimates

COUNTED = 8  # w is counted up to this lag, and then falls linearly
_DIED_OUT, _EXPLOSIVE = 1e-3, 2.0  # sizes of the impulse response


def overlaps(rows: Array, order: int) -> Arrays:
    """w(1), ..., w(COUNTED) for series (batch, n)."""
    xp, times = array_namespace(rows), rows.shape[-1] - order
    known = xp.isfinite(rows)
    fitted = known[:, :times]
    for k in range(1, order + 1):
        fitted = fitted & known[:, k : k + times]
    lags = (min(h, times) for h in range(COUNTED + 1))
    pairs = [xp.count_nonzero(fitted[:, h:] & fitted[:, : times - h], axis=-1) for h in lags]
    counts = xp.astype(xp.stack(pairs, axis=-1), rows.dtype)
    return {"overlap": counts[:, 1:] / xp.clip(counts[:, :1], min=1.0)}


def distance(estimates: Estimates, change: Array) -> float:
    """The RMS of `change` in unsmoothed standard errors, at the lag that moved most."""
    xp, usable = array_namespace(change), estimates.usable[:, None]
    moved = xp.where(usable, change**2 / diagonal(estimates.cov), 0.0)
    return math.sqrt(float(xp.max(xp.sum(moved, axis=0))) / int(xp.count_nonzero(usable)))


@dataclass(frozen=True)
class Bias:
    overlap: Array  # (sites, COUNTED)
    times: int  # that a series with no gaps fits

    def removed(self, estimates: Estimates, coef: Array, share: float) -> Estimates:
        """The estimates less `share` of the bias that they would have if `coef` were true."""
        xp = array_namespace(coef)
        shortfall = self._shortfall(xp.where(estimates.usable[:, None], coef, 0.0))
        return replace(
            estimates, coef=estimates.coef + share * apply_matrix(estimates.cov, shortfall)
        )

    def _shortfall(self, coef: Array) -> Array:
        xp, order = array_namespace(coef), coef.shape[-1]
        zero = xp.zeros_like(coef[:, 0])
        recent, total = [zero + 1, *[zero] * (order - 1)], [zero] * order  # ψ(h − 1), ψ(h − 2), ...
        for h in range(1, self.times):
            fall = (self.times - h) / (self.times - COUNTED) if h > COUNTED else 1.0
            overlap = self.overlap[:, min(h, COUNTED) - 1] * fall
            total = [so_far + overlap * psi for so_far, psi in zip(total, recent, strict=True)]
            latest = sum(coef[:, k] * psi for k, psi in enumerate(recent))
            limit = _EXPLOSIVE * order**2
            recent = [xp.clip(latest, min=-limit, max=limit), *recent[:-1]]
            if h % COUNTED == 0 and float(xp.max(xp.abs(xp.stack(recent)))) < _DIED_OUT:
                break
        return xp.stack(total, axis=-1)
