"""Columns of any library's table, read as numbers, labels or dates."""
