"""Frailty laws: one small file each."""

from .distribution import FrailtyLaw, LawTerms
from .gamma import Gamma
from .inverse_gaussian import InverseGaussian
from .lognormal import Lognormal
from .stable import PositiveStable

FRAILTIES: dict[str, type[FrailtyLaw]] = {
    "gamma": Gamma,
    "lognormal": Lognormal,
    "invgauss": InverseGaussian,
    "stable": PositiveStable,
}

__all__ = [
    "FRAILTIES",
    "FrailtyLaw",
    "Gamma",
    "InverseGaussian",
    "LawTerms",
    "Lognormal",
    "PositiveStable",
]
