import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import clustersurv as cs
from support import reference

CASES = reference("regression")
efficiency = cs.planning.cox_efficiency


def design_of(case):
    strata = case["options"]["design"]
    return {
        "exog": np.vstack([stratum["points"] for stratum in strata]),
        "weights": np.hstack([stratum["q"] * np.array(stratum["prob"]) for stratum in strata]),
        "strata": np.repeat(range(len(strata)), [len(stratum["prob"]) for stratum in strata]),
    }


@pytest.mark.parametrize("name", [name for name, c in CASES.items() if c["kind"] == "efficiency"])
def test_stored_efficiencies(name):
    case = CASES[name]
    for method, suffix in ("approximate", ""), ("exact", "_exact"):
        found = efficiency(case["options"]["beta"], **design_of(case), method=method).iloc[0]
        for column, value in found.items():
            stored = case[column + suffix * column.startswith("cox")]
            assert_allclose(value, stored, rtol=1e-9)
            if case["published"] and method == "approximate":
                assert round(value, 3) == case["published"][column]


def test_small_sample_factor():
    case = CASES["efficiency_small_sample"]
    large = efficiency(case["options"]["beta"], [-1, 1], method="approximate").cox_vs_exponential
    found = large.item() * cs.planning.cox_small_sample_factor(case["options"]["n"])
    assert_allclose(found, case["efficiency"], rtol=1e-10)
    assert_allclose(found.round(3), case["published"]["efficiency"])


@pytest.mark.parametrize(("censored", "cox"), [(0.3, 0.922), (0.6, 0.987)])
def test_censoring_against_the_full_information_matrix(censored, cox):
    x, rates = np.array([0, 1]), np.exp([0, 1])
    end = optimize.brentq(lambda c: np.mean(-np.expm1(-rates * c) / (rates * c)) - censored, 0.1, 9)

    def integrand(t):
        columns = np.array([x, np.ones(2), np.full(2, np.log(t))])
        return (columns * rates * np.exp(-rates * t) * (1 - t / end)) @ columns.T

    information = integrate.quad_vec(integrand, 0, end, epsrel=1e-10)[0]
    weibull = np.linalg.inv(information[:2, :2])[0, 0] / np.linalg.inv(information)[0, 0]
    found = efficiency(1.0, x, censored=censored).iloc[0]
    assert_allclose(found.weibull_vs_exponential, weibull, rtol=1e-8)
    assert round(found.cox_vs_exponential, 3) == cox


def test_units_order_and_names_do_not_matter():
    design = design_of(CASES["efficiency_strata_two"])
    expected = efficiency([0.3, -0.2], **design, censored=0.4)
    exog = pd.DataFrame(design["exog"] * [1e6, 1] + [0, 2000], columns=["a", "b"])[::-1]
    weights, strata = pd.Series(7 * design["weights"]), pd.Series(design["strata"]).astype(str)
    found = efficiency({"b": -0.2, "a": 3e-7}, exog, weights=weights, strata=strata, censored=0.4)
    assert list(found.index) == ["a", "b"]
    assert_allclose(found, expected, rtol=1e-9)
    assert_allclose(efficiency([0, 0], **design, censored=0.4), 1)


@pytest.mark.parametrize(
    ("params", "exog", "options", "message"),
    [
        ([1, 2], [0, 1], {}, "one finite number"),
        ({"b": 1}, {"a": [0, 1]}, {}, "one finite number for each of a"),
        ([1, 1], [[0.1, 0], [0.1, 1], [0.1, 2]], {}, "intercept"),
        (1, [0, 0, 1, 1], {"strata": [0, 0, 1, 1]}, "constant"),
        (1, [0, 1, np.nan], {}, "missing"),
        (1, [0, 500], {}, "log hazard"),
        (1, [0, 1], {"censored": 30}, "share"),
        (1, [0, 1], {"censored": 0.3, "method": "approximate"}, "uncensored"),
    ],
)
def test_refusals(params, exog, options, message):
    with pytest.raises(ValueError, match=message):
        efficiency(params, exog, **options)


def test_one_subject_is_no_sample():
    with pytest.raises(ValueError, match="at least 2"):
        cs.planning.cox_small_sample_factor(1)
