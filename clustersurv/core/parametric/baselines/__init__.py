"""Baseline hazards for proportional-hazards models: one small file each."""

from .baseline import Baseline, KnottedBaseline, LogTerm
from .exponential import Exponential
from .gompertz import Gompertz
from .piecewise import Piecewise
from .spline import Spline
from .weibull import Weibull

BASELINES: dict[str, type[Baseline]] = {
    "weibull": Weibull,
    "exponential": Exponential,
    "gompertz": Gompertz,
}
#: Those that cannot be built without knots.
KNOTTED: dict[str, type[KnottedBaseline]] = {"piecewise": Piecewise, "spline": Spline}

__all__ = ["BASELINES", "KNOTTED", "Baseline", "Exponential", "LogTerm", "Piecewise", "Weibull"]
