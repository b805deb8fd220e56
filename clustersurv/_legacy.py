"""The paths under which release 0.1.0 pickled classes and functions that have since moved.

Fits name only ``clustersurv._restore``. Curves, tests and predictions name their classes, and
plain ``pickle.load`` looks those up in ``sys.modules``. Moving such a class needs an entry here,
and renaming one of its attributes needs a ``__setstate__``.
"""

from __future__ import annotations

import sys
from types import ModuleType

from .base.prediction.prediction import Prediction
from .base.prediction.request import Request
from .base.results.checking import Concordance
from .base.saving.persistence import MODELS, load
from .core.nonparametric.joint_survival import JointEstimator
from .core.nonparametric.product_limit import ProductLimit
from .core.nonparametric.step_rates import StepRates
from .core.nonparametric.turnbull import Masses

_OLD_PATHS = {
    "base.checking.Concordance": Concordance,
    "base.persistence.load": load,
    "base.prediction.Prediction": Prediction,
    "base.prediction.Request": Request,
    "core.interval_masses.Masses": Masses,
    "core.joint_survival.JointEstimator": JointEstimator,
    "core.product_limit.ProductLimit": ProductLimit,
    "core.step_rates.StepRates": StepRates,
}
_OLD_MODEL_PATHS = """
    bivariate_aft.BivariateAFT bivariate_buckley_james.BivariateBuckleyJames
    buckley_james.BuckleyJames cox_ph.CoxPH frailty_aft.FrailtyAFT frailty_cox.FrailtyCox
    frailty_ph.FrailtyPH logistic_exponential.LogisticExponential matched_aft.MatchedAFT
    matched_cox.MatchedCox matched_ph.MatchedPH parametric_aft.ParametricAFT
    parametric_ph.ParametricPH survival_gee.SurvivalGEE
"""


def register_old_paths() -> None:
    """Make each old path importable. The models must have been defined."""
    models = {f"models.{path}": MODELS[path.split(".")[1]] for path in _OLD_MODEL_PATHS.split()}
    for path, value in (_OLD_PATHS | models).items():
        module, name = f"{__package__}.{path}".rsplit(".", 1)
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, value)
