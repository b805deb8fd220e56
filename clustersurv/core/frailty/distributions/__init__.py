"""Frailty distributions: one small file each."""

from .distribution import FrailtyDistribution, MarginalTerms
from .gamma import Gamma
from .inverse_gaussian import InverseGaussian
from .lognormal import Lognormal
from .stable import PositiveStable

FRAILTIES: dict[str, type[FrailtyDistribution]] = {
    "gamma": Gamma,
    "lognormal": Lognormal,
    "invgauss": InverseGaussian,
    "stable": PositiveStable,
}

__all__ = ["FRAILTIES", "FrailtyDistribution", "Gamma", "Lognormal", "MarginalTerms"]
