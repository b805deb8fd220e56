"""Power and sample size of two-arm trials whose subjects come in clusters."""

from .plan import Plan
from .sizing import power, sample_size

__all__ = ["Plan", "power", "sample_size"]
