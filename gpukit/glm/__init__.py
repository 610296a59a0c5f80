"""Generalised linear models and estimating equations, batched over any number of series."""

from gpukit.glm._choice import CovarianceChoice, choose_covariance
from gpukit.glm._contrasts import all_pairs
from gpukit.glm._findings import SimultaneousTest
from gpukit.glm._gee import GeeFit, fit_gee
from gpukit.glm._glm import fit_glm
from gpukit.glm._result import GlmFit
from gpukit.glm._samples import library_sizes
from gpukit.glm._simultaneous import simultaneous_test

__all__ = [
    "CovarianceChoice",
    "GeeFit",
    "GlmFit",
    "SimultaneousTest",
    "all_pairs",
    "choose_covariance",
    "fit_gee",
    "fit_glm",
    "library_sizes",
    "simultaneous_test",
]
