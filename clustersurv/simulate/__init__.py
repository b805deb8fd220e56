"""Generators of synthetic data. Each takes ``seed=`` and returns a frame with a row per time."""

from .survey import synthetic_survey

__all__ = ["synthetic_survey"]
