"""Least squares for censored times."""
