import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import case_data, clustered, ignoring, reference

KAY = reference("regression")["cirrhosis_stepwise"]


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_follows_kays_path(direction):
    formula = f"rank + status ~ {' + '.join(KAY['covariates'])}"
    found = cs.stepwise(cs.CoxPH, formula, case_data(KAY), direction, ties="breslow")
    assert found.selected == KAY[f"{direction}_selected"] == list(found.results.params.index)
    for (_, ours), expected in zip(found.candidates.groupby("step"), KAY[direction], strict=True):
        assert_allclose(ours.statistic, [expected["lr"][term] for term in ours.term], rtol=1e-6)
    assert_allclose(found.steps.llf, [step["llf"] for step in KAY[direction][1:]])
    assert "age + ascites + y4" in repr(found)


def test_rows_are_fixed_first_and_robust_errors_use_wald():
    lung = cs.datasets.load("lung")
    found = cs.stepwise(cs.CoxPH, "time + status ~ female + meal_cal | inst", lung, "backward")
    full = cs.CoxPH.from_formula("time + status ~ female + meal_cal | inst", lung).fit()
    assert found.selected == ["female"]
    assert found.results.nobs == full.nobs == 180
    assert_allclose(found.steps.statistic, full.tvalues["meal_cal"] ** 2)
    assert "48 dropped" in found.results.summary().as_text()


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
def test_an_interaction_needs_its_parts(direction):
    data = clustered([1] * 600, theta=0)
    data["time"] /= 1 + 3 * data.x * (data.arm == "b")
    found = cs.stepwise(cs.ParametricPH, "time + status ~ x * arm + o", data, direction, keep="x")
    assert found.selected == ["x", "arm", "x:arm"]
    assert set(found.candidates.df[found.candidates.term.str.contains("arm")]) == {2}
    first = found.candidates.query("step == 1").term
    assert set(first) == ({"x:arm", "o"} if direction == "backward" else {"arm", "o"})


def test_a_term_that_ceases_to_matter_leaves_again():
    data = clustered([1] * 3000, theta=0)
    data["proxy"] = 0.7 * data.x - 0.4 * data.z + data.o
    found = cs.stepwise(cs.CoxPH, "time + status ~ proxy + x + z", data)
    assert found.selected == ["x", "z"]
    assert list(found.steps.query("term == 'proxy'").action) == ["add", "drop"]


def test_a_term_absorbed_by_the_sets_follows_its_interaction():
    found = cs.stepwise(
        cs.MatchedCox, "time + status ~ z * site | g", clustered([4] * 60), "backward"
    )
    assert found.selected == ["z"]


def test_a_doubtful_candidate_is_reported():
    data = clustered([1] * 80)
    with ignoring(cs.SeparationWarning), pytest.warns(ConvergenceWarning, match="tested status"):
        cs.stepwise(cs.CoxPH, "time + status ~ z + status", data)
