"""Distributions of the standardised error in a model for log time: one small file each."""

from .distribution import ErrorDistribution
from .extreme import ExtremeValue
from .logistic import Logistic
from .normal import Normal

#: By the name of the resulting distribution of T.
ERROR_DISTRIBUTIONS: dict[str, type[ErrorDistribution]] = {
    "lognormal": Normal,
    "weibull": ExtremeValue,
    "loglogistic": Logistic,
}

__all__ = ["ERROR_DISTRIBUTIONS", "ErrorDistribution", "ExtremeValue", "Logistic", "Normal"]
