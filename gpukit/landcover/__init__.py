"""Land cover: classes and percent cover from sites, and maps carried over space and time."""

from gpukit.landcover._cover import CoverFit, fit_cover
from gpukit.landcover._sequential import SequentialLogit, fit_sequential_logit
from gpukit.landcover._smooth import SmoothedClasses, smooth_classes
from gpukit.landcover._transition import estimate_transition
from gpukit.landcover._update import MapUpdate, update_map

__all__ = [
    "CoverFit",
    "MapUpdate",
    "SequentialLogit",
    "SmoothedClasses",
    "estimate_transition",
    "fit_cover",
    "fit_sequential_logit",
    "smooth_classes",
    "update_map",
]
