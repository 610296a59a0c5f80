"""The bootstrap of a fit."""

import math
from functools import partial
from typing import Any

from array_api_compat import array_namespace, is_dask_array

from cpu_fallback.arrays import transpose
from cpu_fallback.status import Status
from gpukit._arrays import bits, float_width, to_float, widest_float
from gpukit._checks import whole_number
from gpukit._engines.base import Arrays
from gpukit._estimates import in_width
from gpukit._fit import Fit
from gpukit._result import bare
from gpukit.resampling._refits import Block, map_fit
from gpukit.resampling._result import Bootstrap
from gpukit.resampling._schemes import Scheme

MOST_DRAW_BYTES = 8 * 10**9
_LEAST_SHARE = 0.5  # of the replicates that must give coefficients


def bootstrap(
    fit: Fit,
    *,
    scheme: str = "pairs",
    replicates: int = 1000,
    groups: Any = None,
    block_length: int | None = None,
    seed: int = 0,
    engine: str | None = None,
    memory: int | str | None = None,
) -> Bootstrap:
    """Repeat a fit, with all its options, on resampled data.

    Parameters
    ----------
    fit : Fit
        Any regression or trend, of one series or a batch.
    scheme : str
        "pairs" draws observations, and "multiplier" gives them random weights. "cluster" draws
        whole `groups`, and "block" runs of `block_length` observations, for dependent data.
        "residual" keeps X and swaps residuals, and "parametric" draws from the fitted model.
    groups : (n,) labels, or a column's name
        For "cluster", or for "multiplier" to give each group one weight.
    block_length : int
        By default the cube root of n. Runs follow the time coordinate if there is one.
    engine, memory
        The engine, by default the fit's, and the budget for working memory.

    Examples
    --------
    >>> import numpy as np
    >>> from gpukit.regression import fit_m
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> low, high = bootstrap(fit_m(3 * x + noise, x)).conf_int(method="bca")[1]
    >>> bool(2.5 < low < 3 < high < 3.5)
    True
    """
    plan = Scheme.checked(fit, scheme, groups, block_length, seed)
    replicates = whole_number("replicates", replicates, minimum=2, maximum=10**7)
    coef = bare(fit.coef)
    size = math.prod(coef.shape) * replicates * bits(coef) // 8
    if size > MOST_DRAW_BYTES and not is_dask_array(coef):
        raise ValueError(
            f"the replicates' coefficients would take {size / 1e9:.0f} GB, and the limit is "
            f"{MOST_DRAW_BYTES / 1e9:.0f} GB; use fewer replicates, or fit a Dask array"
        )
    values, name = map_fit(
        partial(_resample, plan, replicates),
        fit,
        (bare(fit.status)[..., None], 1),
        versions=replicates,
        length=plan.length,
        engine=engine,
        memory=memory,
    )
    return Bootstrap._build(
        fit._labels, **values, coef=coef, engine=name, _fit=fit, _scheme=plan, _memory=memory
    )


def _resample(plan: Scheme, replicates: int, block: Block, status: Any) -> Arrays:
    xp = array_namespace(block.y)
    draws = block.each_version(partial(plan.refit, block), replicates, plan.length)
    fitted = xp.all(xp.isfinite(block.coef), axis=1)
    good = xp.all(xp.isfinite(draws), axis=2, keepdims=True) & fitted[:, None, None]
    count = xp.sum(xp.astype(good[..., 0], xp.int64), axis=1)
    enough = xp.astype(count, draws.dtype) >= max(2, _LEAST_SHARE * replicates)
    status = xp.broadcast_to(xp.astype(status[..., 0], xp.uint8), count.shape)
    status = xp.where(fitted & ~enough, int(Status.TOO_FEW), status)
    # The replicates of an exact fit agree, which says nothing of its error.
    usable = enough & (status != int(Status.EXACT_FIT))
    total = xp.where(usable, xp.astype(count, draws.dtype), xp.nan)[:, None]

    # Wide, since float32 may hold a change but not its square.
    change = to_float(xp.where(good, draws - block.coef[:, None, :], 0.0), widest_float(draws))
    total = xp.astype(total, change.dtype)
    bias = xp.sum(change, axis=1) / total
    change = xp.where(good, change - bias[:, None, :], 0.0) * plan.error_factor
    cov = transpose(change) @ change / (total - 1)[..., None]
    values = {
        "draws": xp.where(good, draws, xp.nan),
        "bias": bias,
        "cov": cov,
        "se": xp.sqrt(xp.sum(change**2, axis=1) / (total - 1)),
        "count": count,
        "status": status,
    }
    return in_width(values, float_width(draws))
