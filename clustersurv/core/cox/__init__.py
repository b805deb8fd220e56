"""Partial likelihoods, their baselines and their checks."""
