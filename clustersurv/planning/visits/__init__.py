"""The precision and the optimal times of scheduled visits (extending Peng, 2009, chapter 4)."""

from .precision import visit_precision
from .schedule import best_visits
from .shortcuts import shortcut_bias

__all__ = ["best_visits", "shortcut_bias", "visit_precision"]
