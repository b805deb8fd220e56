"""Parametric models without a random effect."""
