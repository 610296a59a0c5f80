"""Robust linear regression, batched over any number of series."""

from gpukit.regression._line import fit_line
from gpukit.regression._lts import fit_lts
from gpukit.regression._m import fit_m
from gpukit.regression._s import SFit, fit_mm, fit_s
from gpukit.regression._tuning import TunedFit

__all__ = ["SFit", "TunedFit", "fit_line", "fit_lts", "fit_m", "fit_mm", "fit_s"]
