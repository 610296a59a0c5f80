"""The bootstrap and cross-validation, for any fit, with replicates and folds as a batch."""

from gpukit.resampling._bootstrap import bootstrap
from gpukit.resampling._prediction import PredictionError, prediction_error
from gpukit.resampling._result import Bootstrap

__all__ = ["Bootstrap", "PredictionError", "bootstrap", "prediction_error"]
