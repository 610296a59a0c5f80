"""Generalised linear models and estimating equations, batched over any number of series."""

from gpukit.glm._glm import fit_glm
from gpukit.glm._result import GlmFit

__all__ = ["GlmFit", "fit_glm"]
