"""Regression models for competing risks."""
