from functools import partial

import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import case_data, clustered, few_clusters, ignoring, reference

KAY = reference("regression")["cirrhosis_stepwise"]


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_follows_kays_path(direction):
    formula = f"rank + status ~ {' + '.join(KAY['covariates'])}"
    found = cs.stepwise(cs.CoxPH, formula, case_data(KAY), direction, ties="breslow")
    assert found.selected == KAY[f"{direction}_selected"] == list(found.results.params.index)
    for (_, ours), expected in zip(found.candidates.groupby("step"), KAY[direction], strict=True):
        assert_allclose(ours.statistic, [expected["lr"][term] for term in ours.term], rtol=1e-6)
    assert_allclose(found.steps.llf, [step["llf"] for step in KAY[direction][1:]])
    assert "age + ascites + y4" in repr(found)


@few_clusters
def test_rows_are_fixed_first_and_robust_errors_use_wald():
    lung = cs.datasets.load("lung")
    found = cs.stepwise(cs.CoxPH, "time + status ~ female + meal_cal | inst", lung, "backward")
    full = cs.CoxPH.from_formula("time + status ~ female + meal_cal | inst", lung).fit()
    assert found.selected == ["female"]
    assert found.results.nobs == full.nobs == 180
    assert_allclose(found.steps.statistic, full.tvalues["meal_cal"] ** 2)
    assert "48 dropped" in found.results.summary().as_text()


@pytest.mark.slow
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


def test_a_cov_type_of_none_means_the_default():
    search = partial(cs.stepwise, cs.CoxPH, "time + status ~ female", cs.datasets.load("kidney"))
    assert_frame_equal(search(fit_kwds={"cov_type": None}).steps, search().steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "fit_kwds"), [(cs.SurvivalGEE, {}), (cs.BuckleyJames, {"cov_kwds": {"n_boot": 30}})]
)
def test_a_model_without_a_likelihood_can_take_a_step(model, fit_kwds):
    eyes = cs.datasets.load("retinopathy")
    found = cs.stepwise(model, "time + status ~ trt | id", eyes, fit_kwds=fit_kwds)
    assert found.selected == ["trt"]
    assert_allclose(found.steps.statistic, found.results.tvalues["trt"] ** 2)
    assert found.steps.llf.isna().all()
    assert "nan" not in repr(found)


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_term_is_tested_in_both_members_of_a_pair(direction):
    formula, eyes = "time + status ~ adult | id", cs.datasets.load("retinopathy")
    found = cs.stepwise(cs.BivariateAFT, formula, eyes, direction, member="member")
    full = cs.BivariateAFT.from_formula(formula, eyes, member="member").fit()
    both = full.wald_test("control:adult = 0, treated:adult = 0")
    assert found.selected == ["adult"]
    assert_allclose(found.candidates[["statistic", "df"]], [[both.statistic, 2]])


def test_a_term_that_stands_for_the_intercept_is_not_tested():
    formula, kidney = "time + status ~ 0 + C(female) + age", cs.datasets.load("kidney")
    with pytest.raises(cs.FormulaError, match="test of the overall level"):
        cs.stepwise(cs.ParametricPH, formula, kidney)
    assert cs.stepwise(cs.ParametricPH, formula, kidney, keep="C(female)").selected == ["C(female)"]
    assert cs.stepwise(cs.CoxPH, formula, kidney).selected == ["C(female)"]


def test_likelihood_ratios_that_ignore_the_clusters_warn():
    formula, kidney = "time + status ~ female | id", cs.datasets.load("kidney")
    with pytest.warns(cs.BiasWarning, match="may select too many"):
        found = cs.stepwise(cs.CoxPH, formula, kidney, fit_kwds={"cov_type": "nonrobust"})
    assert "cov_type='nonrobust'" in repr(found)
