"""Laws of the standardised error in a model for log time: one small file each."""

from .distribution import ErrorLaw
from .extreme import ExtremeValue
from .logistic import Logistic
from .normal import Normal

#: By the name of the law that the error gives to time.
ERROR_LAWS: dict[str, type[ErrorLaw]] = {
    "lognormal": Normal,
    "weibull": ExtremeValue,
    "loglogistic": Logistic,
}

__all__ = ["ERROR_LAWS", "ErrorLaw", "ExtremeValue", "Logistic", "Normal"]
