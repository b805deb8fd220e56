"""Maximising a likelihood: Newton's method, constraints and profiles."""
