"""Generalised estimating equations for series of times."""
