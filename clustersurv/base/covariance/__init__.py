"""The values of ``cov_type``: a ``CovarianceEstimator`` for each."""

from . import few_clusters, resampling, sandwich
from .estimator import CovarianceEstimator, find_estimator, register

__all__ = [
    "CovarianceEstimator",
    "few_clusters",
    "find_estimator",
    "register",
    "resampling",
    "sandwich",
]
