"""Jagger's likelihoods against values from separate code, and against the thesis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import assert_fit_matches, few_clusters, reference

CASES = reference("matched")
MODELS = {
    "rank": cs.MatchedCox,
    "ratio": cs.MatchedPH,
    "gamma": cs.FrailtyPH,
    "differences": cs.MatchedAFT,
    "normal": cs.FrailtyAFT,
}


def fit(case, **arguments):
    data = cs.datasets.load(case["data"].removesuffix(".csv"))
    if "replace_time" in case:
        data["time"] = data.time.replace(case["replace_time"]["old"], case["replace_time"]["new"])
    if "poor_burn" in case["covariates"]:
        data["poor_burn"] = data.poor * data.burn
    options = {"ties": case["options"]["ties"]} if "ties" in case["options"] else {}
    if not case["options"].get("weibull", True):
        options["baseline"] = "exponential"
    response = "Interval(lower, upper)" if "lower" in case["response"] else "time + status"
    formula = f"{response} ~ {' + '.join(case['covariates'])} | {case['cluster']}"
    data = data.query(case.get("subset", "time > 0"))
    model = MODELS[case["likelihood"]].from_formula(formula, data, **options)
    biased = case["likelihood"] in ("ratio", "differences")
    if not (biased or case.get("boundary")):
        return model.fit(**arguments)
    with pytest.warns(cs.BiasWarning if biased else cs.BoundaryWarning):
        return model.fit(**arguments)


def having(key):
    return pytest.mark.parametrize("name", [name for name, case in CASES.items() if key in case])


@few_clusters
@having("params")
def test_fit(name):
    case = CASES[name]
    res = fit(case)
    assert_fit_matches(res, case, in_se=1e-4, rtol_se=1e-4)
    assert (res.nobs, res.n_clusters) == (case["nobs"], case["n_clusters"])
    if "llf_no_cluster_effect" in case:
        expected = 2 * (case["llf"] - case["llf_no_cluster_effect"])
        assert_allclose(res.test_dependence().statistic, expected, atol=1e-5)


@pytest.mark.slow
@having("intervals")
def test_likelihood_intervals(name):
    res, expected = fit(CASES[name]), CASES[name]["intervals"]
    parameter = expected["parameter"]
    assert_allclose(
        res.conf_int(method="profile").loc[parameter], expected["profile_95"], atol=1e-5
    )
    for kind in "profile", "slice":
        limits = res.plausibility_interval(parameter, 0.05, profile=kind == "profile")
        assert_allclose(limits, expected[f"{kind}_relative_0_05"], atol=1e-5)
        heights = res.relative_likelihood(parameter, limits, profile=kind == "profile")
        assert_allclose(heights, 0.05, rtol=1e-5)


@having("time_ratio")
def test_time_ratio(name):
    expected = CASES[name]["time_ratio"]
    row = fit(CASES[name]).time_ratios().iloc[0]
    assert_allclose(row[:3], [expected["estimate"], *expected["ci95_log_scale"]], rtol=1e-4)


@pytest.mark.parametrize(
    "name",
    ["skin_rank", "skin_ratio_thesis", "skin_gamma_thesis", "rats_rank_thesis", "rats_gamma"],
)
def test_printed_plausibility_intervals(name):
    case = CASES[name]
    limits = np.array(fit(case).plausibility_interval(case["covariates"][0], 0.05, profile=False))
    assert_allclose(limits, case["published"]["plausibility"], atol=0.005)


@having("n_pairs_used")
def test_pairs_used(name):
    case = CASES[name]
    assert f"{case['n_pairs_used']} of the {case['n_clusters']} sets" in str(fit(case).summary())


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize("name", [n for n, case in CASES.items() if case["likelihood"] == "normal"])
def test_em_reaches_the_same_fit(name):
    assert_fit_matches(fit(CASES[name], method="em"), CASES[name], in_se=1e-4, rtol_se=1e-4)
