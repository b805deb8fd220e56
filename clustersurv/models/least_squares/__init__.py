"""Buckley-James models."""
