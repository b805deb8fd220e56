"""Plots. Each takes ``ax=`` and returns the figure; matplotlib is imported on first use."""

from .cox_snell import plot_cox_snell
from .curves import plot_log_cumhaz, plot_survival
from .distributions import plot_distribution
from .effect import plot_effect
from .forest import plot_forest
from .histories import plot_histories
from .joint import plot_joint_survival
from .likelihood import plot_relative_likelihood
from .pairs import plot_pairs
from .power import plot_power
from .random_effects import plot_random_effects
from .schoenfeld import plot_schoenfeld

__all__ = [
    "plot_cox_snell",
    "plot_distribution",
    "plot_effect",
    "plot_forest",
    "plot_histories",
    "plot_joint_survival",
    "plot_log_cumhaz",
    "plot_pairs",
    "plot_power",
    "plot_random_effects",
    "plot_relative_likelihood",
    "plot_schoenfeld",
    "plot_survival",
]
