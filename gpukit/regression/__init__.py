"""Robust linear regression, batched over any number of series."""

from gpukit.regression._lts import fit_lts
from gpukit.regression._m import fit_m
from gpukit.regression._s import fit_mm, fit_s

__all__ = ["fit_lts", "fit_m", "fit_mm", "fit_s"]
