"""Frailty laws: one small file each."""

from .gamma import Gamma
from .law import FrailtyLaw, LawTerms

FRAILTIES: dict[str, type[FrailtyLaw]] = {"gamma": Gamma}

__all__ = ["FRAILTIES", "FrailtyLaw", "Gamma", "LawTerms"]
