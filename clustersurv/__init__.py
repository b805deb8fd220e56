"""Survival analysis for pairs, litters, twins, centres and repeated spells."""

from . import datasets, graphics, planning, simulate
from ._legacy import register_old_paths as _register_old_paths
from .base.saving.persistence import _restore as _restore
from .base.saving.persistence import load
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
from .histories.building import start_stop
from .histories.checking import check_spells
from .inference.comparison import compare
from .inference.imputation import pool_imputations
from .inference.selection import stepwise
from .inference.tables.table import table
from .inference.validation import cross_validate, validate
from .models.competing.cause_specific import CauseSpecificCox
from .models.competing.fine_gray import FineGray
from .models.competing.proportional_means import ProportionalMeans
from .models.copula.bivariate_aft import BivariateAFT
from .models.cox.cox_ph import CoxPH
from .models.cox.matched_cox import MatchedCox
from .models.frailty.frailty_aft import FrailtyAFT
from .models.frailty.frailty_cox import FrailtyCox
from .models.frailty.frailty_ph import FrailtyPH
from .models.gee.survival_gee import SurvivalGEE
from .models.interval.interval_cox import IntervalCox
from .models.joint.joint_frailty import JointFrailty
from .models.least_squares.bivariate_buckley_james import BivariateBuckleyJames
from .models.least_squares.buckley_james import BuckleyJames
from .models.mixed.kinship import kinship
from .models.mixed.mixed_aft import MixedAFT
from .models.mixed.mixed_cox import MixedCox
from .models.mixed.mixed_ph import MixedPH
from .models.parametric.logistic_exponential import LogisticExponential
from .models.parametric.matched_aft import MatchedAFT
from .models.parametric.matched_ph import MatchedPH
from .models.parametric.parametric_aft import ParametricAFT
from .models.parametric.parametric_ph import ParametricPH
from .nonparametric.contrast import curve_contrast
from .nonparametric.exponential import exponential_test
from .nonparametric.gray import gray_test
from .nonparametric.incidence import cumulative_incidence
from .nonparametric.joint import joint_survival
from .nonparametric.kaplan_meier import kaplan_meier
from .nonparametric.mean_count import mean_count
from .nonparametric.permutation import permutation_test
from .nonparametric.pseudo import pseudo_values
from .nonparametric.rank import rank_test
from .nonparametric.step_hazard import step_hazard
from .nonparametric.turnbull import turnbull

_register_old_paths()

__version__ = "0.2.0"

__all__ = [
    "BiasWarning",
    "BivariateAFT",
    "BivariateBuckleyJames",
    "BoundaryWarning",
    "BuckleyJames",
    "CauseSpecificCox",
    "ClusterSurvWarning",
    "CoxPH",
    "DataError",
    "DataWarning",
    "FineGray",
    "FormulaError",
    "FrailtyAFT",
    "FrailtyCox",
    "FrailtyPH",
    "IntervalCox",
    "JointFrailty",
    "LogisticExponential",
    "MatchedAFT",
    "MatchedCox",
    "MatchedPH",
    "MixedAFT",
    "MixedCox",
    "MixedPH",
    "ParametricAFT",
    "ParametricPH",
    "ProportionalMeans",
    "SeparationWarning",
    "SurvivalGEE",
    "check_spells",
    "compare",
    "cross_validate",
    "cumulative_incidence",
    "curve_contrast",
    "datasets",
    "exponential_test",
    "graphics",
    "gray_test",
    "joint_survival",
    "kaplan_meier",
    "kinship",
    "load",
    "mean_count",
    "permutation_test",
    "planning",
    "pool_imputations",
    "pseudo_values",
    "rank_test",
    "simulate",
    "split_times",
    "start_stop",
    "step_hazard",
    "stepwise",
    "table",
    "turnbull",
    "validate",
]
