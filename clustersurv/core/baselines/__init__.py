"""Baseline hazards for proportional-hazards models: one small file each."""

from .baseline import Baseline, LogTerm
from .exponential import Exponential
from .weibull import Weibull

BASELINES: dict[str, type[Baseline]] = {"weibull": Weibull, "exponential": Exponential}

__all__ = ["BASELINES", "Baseline", "Exponential", "LogTerm", "Weibull"]
