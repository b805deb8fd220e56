"""Plots. Each takes ``ax=`` and returns the figure; matplotlib is imported on first use."""

__all__: list[str] = []
