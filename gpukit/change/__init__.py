"""Deciding which pixels changed: in a series of dates, or between two scenes."""

from gpukit.change._detect import Change, detect
from gpukit.change._mixture import Mixture, fit_mixture

__all__ = ["Change", "Mixture", "detect", "fit_mixture"]
