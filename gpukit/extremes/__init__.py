"""Peaks over a threshold: their distribution, its trend, and return levels."""

from gpukit.extremes._exponential import ExponentialityTest, exponentiality_test
from gpukit.extremes._gpd import GpdFit, fit_gpd
from gpukit.extremes._peaks import Peaks, find_peaks
from gpukit.extremes._thresholds import ThresholdScan, scan_thresholds
from gpukit.extremes._trend_test import TrendTest, scale_trend_test, shape_trend_test

__all__ = [
    "ExponentialityTest",
    "GpdFit",
    "Peaks",
    "ThresholdScan",
    "TrendTest",
    "exponentiality_test",
    "find_peaks",
    "fit_gpd",
    "scale_trend_test",
    "scan_thresholds",
    "shape_trend_test",
]
