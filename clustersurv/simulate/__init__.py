"""Generators of synthetic data. Each takes ``seed=`` and returns a frame with a row per time."""

from .processes import ExponentialProcess
from .studies import study
from .survey import synthetic_survey

__all__ = ["ExponentialProcess", "study", "synthetic_survey"]
