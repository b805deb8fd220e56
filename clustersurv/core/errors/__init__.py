"""Laws of the standardised error in a model for log time: one small file each."""

from .extreme import ExtremeValue
from .law import ErrorLaw
from .logistic import Logistic
from .normal import Normal

__all__ = ["ErrorLaw", "ExtremeValue", "Logistic", "Normal"]
