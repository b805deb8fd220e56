"""Survival analysis for pairs, litters, twins, centres and repeated spells."""

from . import datasets
from .base.persistence import _restore as _restore
from .base.persistence import load
from .exceptions import (
    BiasWarning,
    BoundaryWarning,
    ClusterSurvWarning,
    DataError,
    DataWarning,
    FormulaError,
    SeparationWarning,
)
from .models.frailty_ph import FrailtyPH

__version__ = "0.1.0.dev0"

__all__ = [
    "BiasWarning",
    "BoundaryWarning",
    "ClusterSurvWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "FrailtyPH",
    "SeparationWarning",
    "datasets",
    "load",
]
