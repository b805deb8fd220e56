"""Recurrences and death in one model."""
