"""Deciding which pixels changed: in a series of dates, or between two scenes."""

from gpukit.change._detect import Change, detect
from gpukit.change._mixture import Mixture, fit_mixture
from gpukit.change._pair import score_pair
from gpukit.change._scan import fit_baseline, scan

__all__ = ["Change", "Mixture", "detect", "fit_baseline", "fit_mixture", "scan", "score_pair"]
