"""Predictions averaged over a population, under each value of a column."""
