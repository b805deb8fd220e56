"""Estimates and tests without a regression model."""
