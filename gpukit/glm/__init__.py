"""Generalised linear models and estimating equations, batched over any number of series."""

from gpukit.glm._contrasts import all_pairs
from gpukit.glm._findings import SimultaneousTest
from gpukit.glm._glm import fit_glm
from gpukit.glm._result import GlmFit
from gpukit.glm._samples import library_sizes
from gpukit.glm._simultaneous import simultaneous_test

__all__ = [
    "GlmFit",
    "SimultaneousTest",
    "all_pairs",
    "fit_glm",
    "library_sizes",
    "simultaneous_test",
]
