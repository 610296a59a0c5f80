"""Robust linear regression, batched over any number of series."""

from gpukit.regression._aft import AftFit, fit_aft
from gpukit.regression._line import fit_line
from gpukit.regression._losses import gehan_loss, quantile_loss, rank_loss
from gpukit.regression._lts import fit_lts
from gpukit.regression._m import fit_m
from gpukit.regression._quantile import QuantileFit, fit_quantile
from gpukit.regression._rank import fit_rank
from gpukit.regression._s import SFit, fit_mm, fit_s
from gpukit.regression._tuning import TunedFit

__all__ = [
    "AftFit",
    "QuantileFit",
    "SFit",
    "TunedFit",
    "fit_aft",
    "fit_line",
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
