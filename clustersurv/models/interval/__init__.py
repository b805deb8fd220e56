"""Regression for interval-censored times with an unspecified baseline."""
