"""Copula models for pairs."""
