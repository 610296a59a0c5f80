"""Spatial fields: variograms, kriging, smoothing splines and median polish."""

from gpukit.spatial._prediction import Kriging

__all__ = ["Kriging"]
