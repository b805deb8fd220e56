"""The values of ``cov_type``: a ``CovarianceEstimator`` for each."""

from . import resampling, sandwich
from .estimator import CovarianceEstimator, find_estimator, register

__all__ = ["CovarianceEstimator", "find_estimator", "register", "resampling", "sandwich"]
