"""Marginal models by estimating equations."""
