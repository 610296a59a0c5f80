"""Spatial fields: variograms, kriging, smoothing splines and median polish."""

from gpukit.spatial._fitting import fit_variogram
from gpukit.spatial._frk import FixedRankFit, fit_fixed_rank
from gpukit.spatial._frk_basis import BisquareBasis
from gpukit.spatial._krige import CrossValidation, krige, leave_one_out
from gpukit.spatial._models import (
    Exponential,
    Linear,
    Matern,
    Spherical,
    ThinPlate,
    VariogramModel,
)
from gpukit.spatial._polish import MedianPolish, median_polish
from gpukit.spatial._prediction import Kriging
from gpukit.spatial._splines import Spline, cubic_spline, thin_plate_spline
from gpukit.spatial._variogram import Variogram, variogram

__all__ = [
    "BisquareBasis",
    "CrossValidation",
    "Exponential",
    "FixedRankFit",
    "Kriging",
    "Linear",
    "Matern",
    "MedianPolish",
    "Spherical",
    "Spline",
    "ThinPlate",
    "Variogram",
    "VariogramModel",
    "cubic_spline",
    "fit_fixed_rank",
    "fit_variogram",
    "krige",
    "leave_one_out",
    "median_polish",
    "thin_plate_spline",
    "variogram",
]
