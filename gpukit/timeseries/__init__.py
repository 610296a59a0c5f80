"""Autoregressions of evenly spaced series: one at a time, as vectors, and as smooth fields."""

from gpukit.timeseries._ar import fit_ar, fit_var
from gpukit.timeseries._correlation import (
    Autocorrelation,
    CrossCorrelation,
    WhitenessTest,
    autocorrelation,
    cross_correlation,
    hosking,
    ljung_box,
)
from gpukit.timeseries._detrend import detrend
from gpukit.timeseries._field import ArField, fit_ar_field, fit_ar_image
from gpukit.timeseries._order import OrderChoice, select_ar_order, select_var_order
from gpukit.timeseries._result import ArFit, VarFit
from gpukit.timeseries._retina import RetinaLayout, RetinaRecording, retina_layout, simulate_retina

__all__ = [
    "ArField",
    "ArFit",
    "Autocorrelation",
    "CrossCorrelation",
    "OrderChoice",
    "RetinaLayout",
    "RetinaRecording",
    "VarFit",
    "WhitenessTest",
    "autocorrelation",
    "cross_correlation",
    "detrend",
    "fit_ar",
    "fit_ar_field",
    "fit_ar_image",
    "fit_var",
    "hosking",
    "ljung_box",
    "retina_layout",
    "select_ar_order",
    "select_var_order",
    "simulate_retina",
]
