"""Robust linear regression, batched over any number of series."""

from gpukit.regression._m import fit_m

__all__ = ["fit_m"]
