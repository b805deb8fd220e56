"""Marginal models by estimating equations."""

from . import covariances as covariances  # registers them
