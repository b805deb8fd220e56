"""Baseline hazards for proportional-hazards models: one small file each."""

from .baseline import Baseline, LogTerm
from .exponential import Exponential
from .gompertz import Gompertz
from .weibull import Weibull

BASELINES: dict[str, type[Baseline]] = {
    "weibull": Weibull,
    "exponential": Exponential,
    "gompertz": Gompertz,
}

__all__ = ["BASELINES", "Baseline", "Exponential", "LogTerm", "Weibull"]
