"""Plots. Each takes ``ax=`` and returns the figure; matplotlib is imported on first use."""

from .curves import plot_log_cumhaz, plot_survival

__all__ = ["plot_log_cumhaz", "plot_survival"]
