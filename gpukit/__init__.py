"""Robust statistical models for millions of series at once, on GPUs and CPUs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from cpu_fallback.status import Status
    from gpukit import (
        change,
        datasets,
        extremes,
        glm,
        landcover,
        regression,
        resampling,
        smallarea,
        spatial,
        survey,
        timeseries,
        wavelets,
    )
    from gpukit._calibration import calibrate
    from gpukit._calibration.result import Calibration
    from gpukit._calibration.series import calibrate_series
    from gpukit._calibration.series_result import SeriesCalibration
    from gpukit._engines.base import EngineError
    from gpukit._fit import Fit
    from gpukit._kendall import MannKendall, mann_kendall
    from gpukit._pettitt import Pettitt, pettitt
    from gpukit._trend import Trend, trend

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "EngineError",
    "Fit",
    "MannKendall",
    "Pettitt",
    "SeriesCalibration",
    "Status",
    "Trend",
    "calibrate",
    "calibrate_series",
    "change",
    "datasets",
    "extremes",
    "glm",
    "landcover",
    "mann_kendall",
    "pettitt",
    "regression",
    "resampling",
    "smallarea",
    "spatial",
    "survey",
    "timeseries",
    "trend",
    "wavelets",
]

# Names load on first use, so that the command line starts at once.
_HOMES = {
    "Calibration": "gpukit._calibration.result",
    "EngineError": "gpukit._engines.base",
    "Fit": "gpukit._fit",
    "MannKendall": "gpukit._kendall",
    "Pettitt": "gpukit._pettitt",
    "SeriesCalibration": "gpukit._calibration.series_result",
    "Status": "cpu_fallback.status",
    "Trend": "gpukit._trend",
    "calibrate": "gpukit._calibration",
    "calibrate_series": "gpukit._calibration.series",
    "mann_kendall": "gpukit._kendall",
    "pettitt": "gpukit._pettitt",
    "trend": "gpukit._trend",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in __all__:
        return import_module(f"gpukit.{name}")
    raise AttributeError(f"module 'gpukit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


wrapt.register_post_import_hook("gpukit._accessor:register", "xarray")
