"""Small-area estimation: the nested error model, area means and totals, and model selection."""

from gpukit.smallarea._estimates import AreaEstimates, estimate_areas
from gpukit.smallarea._fence import Fence, adaptive_fence
from gpukit.smallarea._nested import NestedErrorFit, fit_nested_error
from gpukit.smallarea._selection import Selection, select_by_bic

__all__ = [
    "AreaEstimates",
    "Fence",
    "NestedErrorFit",
    "Selection",
    "adaptive_fence",
    "estimate_areas",
    "fit_nested_error",
    "select_by_bic",
]
