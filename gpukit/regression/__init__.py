"""Robust linear regression, batched over any number of series."""

from gpukit.regression._aft import AftFit, fit_aft
from gpukit.regression._losses import gehan_loss, quantile_loss, rank_loss
from gpukit.regression._lts import fit_lts
from gpukit.regression._m import fit_m
from gpukit.regression._quantile import QuantileFit, fit_quantile
from gpukit.regression._rank import fit_rank
from gpukit.regression._s import fit_mm, fit_s

__all__ = [
    "AftFit",
    "QuantileFit",
    "fit_aft",
    "fit_lts",
    "fit_m",
    "fit_mm",
    "fit_quantile",
    "fit_rank",
    "fit_s",
    "gehan_loss",
    "quantile_loss",
    "rank_loss",
]
