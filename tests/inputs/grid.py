"""Which subjects a test runs over, and why it leaves the others out."""

import pytest
from numpy.testing import assert_allclose

from inputs.subjects import SUBJECTS

NAMES = {subject.name for subject in SUBJECTS}
# The default run has one model and one function. The rest of the grid is slow.
QUICK = {"CoxPH", "rank_test"}

MATCHED = {"MatchedCox", "MatchedPH", "MatchedAFT"}
FRAILTY = {"FrailtyCox", "FrailtyPH", "FrailtyAFT"}
PAIRS_ONLY = {"MatchedAFT", "BivariateBuckleyJames", "BivariateAFT", "joint_survival"}
LEAST_SQUARES = {"BuckleyJames", "BivariateBuckleyJames"}
CURVES = {"kaplan_meier", "cumulative_incidence", "step_hazard", "turnbull"}
TESTS = {"rank_test", "permutation_test", "exponential_test", "gray_test"}
CAUSES = {"CauseSpecificCox", "FineGray", "cumulative_incidence", "gray_test"}
NO_DESIGN = CURVES | TESTS | {"joint_survival", "curve_contrast"}
MODELS = NAMES - NO_DESIGN - {"compare", "stepwise"}
# stepwise is run with CoxPH.
COX = {"CauseSpecificCox", "FineGray", "MatchedCox", "FrailtyCox", "CoxPH", "stepwise"}
BAR_OPTIONAL = CURVES | TESTS | {"CoxPH", "ParametricPH", "ParametricAFT", "stepwise"}
BAR_OPTIONAL |= {"CauseSpecificCox", "FineGray", "LogisticExponential", "BuckleyJames"}
BAR_OPTIONAL |= {"curve_contrast"}
STRATIFIED = COX | {"FrailtyPH", "ParametricPH"}
INTERVALS = {"FrailtyPH", "FrailtyAFT", "ParametricPH", "ParametricAFT", "turnbull"}

#: What a test may need: the subjects for which it has no meaning, and the reason.
NO_MEANING = {
    "two values": (CAUSES, "any other value of the status is a cause"),
    "terms": ({"joint_survival"}, "it takes `~ 1` only"),
    "coefficients": (NO_DESIGN, "terms only label groups"),
    "weights argument": ({"joint_survival"}, "it has none"),
    "weights": ({"joint_survival", "BivariateBuckleyJames", "SurvivalGEE"}, "they are refused"),
    "strata": (
        NAMES - STRATIFIED - CURVES - (TESTS - {"exponential_test"}) - {"ParametricAFT", "compare"},
        "they are refused, with the default options",
    ),
    "baselines by stratum": (NAMES - STRATIFIED, "no stratum has a level of its own"),
    "intervals": (NAMES - INTERVALS - {"compare"}, "overlapping intervals are refused"),
    "no intercept": (NAMES - COX - MATCHED, "the model has one, or has no design"),
    "matching": (NAMES - MATCHED, "clusters absorb nothing"),
    "pairs": (NAMES - PAIRS_ONLY, "a row can do without its partner"),
    "any cluster size": (PAIRS_ONLY, "only pairs are taken"),
    "log time": (COX | NO_DESIGN | {"compare"}, "a time of zero is taken"),
    "zero time": (MODELS - COX, "a time of zero is refused"),
    "bar": (BAR_OPTIONAL, "rows may be independent"),
    "robust errors": (
        MATCHED | FRAILTY | PAIRS_ONLY | {"turnbull", "permutation_test", "compare"},
        "there are none, or one cluster is refused as not being a pair",
    ),
    "prediction": (NO_DESIGN | {"compare"}, "there is no one fit to predict from"),
    "rows in the output": (NAMES - MODELS, "the output is by group, time or term"),
    "finite estimates": (
        NO_DESIGN | LEAST_SQUARES | {"compare"},
        "no coefficient can diverge; least squares refuses, and compare gives notes only",
    ),
    "variance": (NAMES - FRAILTY - {"BivariateAFT"}, "no parameter has a boundary at zero"),
    "iterations": (NO_DESIGN - {"turnbull"} | {"compare"}, "nothing iterates under `maxiter`"),
    "units untested": (
        MODELS | {"curve_contrast"},
        "models/test_every_model.py and nonparametric/test_contrasts.py change their units",
    ),
}


def over(*needs, only=NAMES):
    """Run a test for each subject for which all its needs have a meaning."""
    names = set(only).difference(*(NO_MEANING[need][0] for need in needs))
    assert names
    assert names <= NAMES
    chosen = [
        pytest.param(s, id=s.name, marks=[] if s.name in QUICK else [pytest.mark.slow])
        for s in SUBJECTS
        if s.name in names
    ]
    return pytest.mark.parametrize("subject", chosen)


def each(**cases):
    """Run a test for each named case."""
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))


def assert_same(outcome, expected):
    """The two analyses see the same numbers, so only the order of sums can differ."""
    assert_allclose(outcome.numbers, expected.numbers, rtol=1e-7, atol=1e-9)
    assert [w.category for w in outcome.warned] == [w.category for w in expected.warned]
