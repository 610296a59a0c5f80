"""Surveys of sensitive quantities, whose answers are scrambled for privacy."""

from gpukit.survey._scrambling import Scrambling
from gpukit.survey._totals import AreaTotals, area_totals
from gpukit.survey._variance import VarianceEstimate, scrambled_variance

__all__ = ["AreaTotals", "Scrambling", "VarianceEstimate", "area_totals", "scrambled_variance"]
