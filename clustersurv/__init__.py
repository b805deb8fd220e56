"""Survival analysis for pairs, litters, twins, centres and repeated spells."""

from . import datasets, planning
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
from .formula.splitting import split_times
from .inference.comparison import compare
from .models.frailty_aft import FrailtyAFT
from .models.frailty_ph import FrailtyPH
from .models.matched_aft import MatchedAFT
from .models.matched_cox import MatchedCox
from .models.matched_ph import MatchedPH

__version__ = "0.1.0.dev0"

__all__ = [
    "BiasWarning",
    "BoundaryWarning",
    "ClusterSurvWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "FrailtyAFT",
    "FrailtyPH",
    "MatchedAFT",
    "MatchedCox",
    "MatchedPH",
    "SeparationWarning",
    "compare",
    "datasets",
    "load",
    "planning",
    "split_times",
]
