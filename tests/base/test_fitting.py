import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import female_rats, few_clusters, ignoring

FORMULA = "time + status ~ rx | litter"


@pytest.fixture(scope="module")
def model():
    return cs.FrailtyPH.from_formula(FORMULA, female_rats())


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "minimize"])
def test_other_optimisers_end_at_the_same_maximum(model, method):
    res = model.fit(method=method)
    assert res.mle_settings["optimizer"] == method
    assert_allclose(res.params, model.fit().params, rtol=1e-7)


@pytest.mark.parametrize(
    "start", [[1, 1, 1, 1], [-1, -1, 0.01, 50], [-300, 40, 2, 0], [900, 0, 1, 1]]
)
def test_poor_starts_end_at_the_same_maximum(model, start):
    assert_allclose(model.fit(start).params, model.fit().params, rtol=1e-7)


def test_a_start_is_matched_by_name(model):
    params = model.fit().params
    assert model.fit(params[::-1]).mle_retvals["iterations"] == 0


def test_running_out_of_iterations_is_never_silent(model):
    with pytest.warns(ConvergenceWarning, match="`shape`|`theta`") as caught:
        res = model.fit(maxiter=1)
    assert caught[0].filename == __file__
    assert not res.converged
    assert "did not converge" in res.summary().as_text()


def test_identical_times_have_no_finite_shape():
    with ignoring(cs.BoundaryWarning), pytest.warns(ConvergenceWarning, match="shape"):
        res = cs.FrailtyPH.from_formula(FORMULA, female_rats().assign(time=5.0, status=1)).fit()
    assert not res.converged


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize(
    ("reference", "infinite"),
    [("rest", {"group[T.spared]": -1}), ("spared", {"Intercept": -1, "group[T.rest]": 1})],
)
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_a_level_without_events_is_named(reference, infinite, cov_type):
    data = female_rats()
    spared = (data.status == 0) & (data.litter % 5 == 0)
    data["group"] = np.where(spared, "spared", "rest")
    data["group"] = data.group.astype("category").cat.reorder_categories(
        sorted({"rest", "spared"}, key=lambda level: level != reference)
    )
    with pytest.warns(cs.SeparationWarning, match=r"`group\[T"):
        res = cs.FrailtyPH.from_formula("time + status ~ rx + group | litter", data).fit(
            cov_type=cov_type
        )
    assert not res.converged
    assert set(res.bse.index[res.bse.isna()]) == set(infinite)
    term = res.params.index[1]
    limits = res.conf_int().loc[term] * infinite[term]
    assert limits.max() == np.inf
    assert 0 < limits.min() < 5
    assert res.hazard_ratios().estimate[term] == np.exp(np.inf * infinite[term])
    with pytest.warns(cs.SeparationWarning, match="can miss any effect"):
        assert res.t_test(f"{term} = 0").pvalue > 0.99
    # The spared rows drop out in the limit, and leave the rest as if they had never been there.
    rest = cs.FrailtyPH.from_formula(FORMULA, data[~spared]).fit(cov_type=cov_type)
    assert_allclose(
        [res.params["rx"], res.bse["rx"]], [rest.params["rx"], rest.bse["rx"]], rtol=1e-4
    )
    assert "no finite estimate" in res.summary().as_text()


def test_fixing_a_coefficient_is_an_offset(model):
    fixed = model.fit_constrained("rx = 0.5")
    offset = cs.FrailtyPH.from_formula(
        "time + status ~ offset(0.5 * rx) | litter", female_rats()
    ).fit()
    assert (fixed.params["rx"], fixed.bse["rx"]) == (0.5, 0)
    assert_allclose(fixed.params.drop("rx"), offset.params, rtol=1e-8)
    assert_allclose(fixed.bse.drop("rx"), offset.bse, rtol=1e-6)
    assert_allclose(fixed.aic, offset.aic)
    assert "fixed" in fixed.summary().as_text()


@pytest.mark.parametrize(
    "constraint", ["Intercept = -15", "rx = theta", "shape = 2 * theta, rx = 1"]
)
def test_a_constrained_fit_is_stationary_along_what_is_free(model, constraint):
    res = model.fit_constrained(constraint)
    rows, values = model._read_constraints(constraint)
    assert_allclose(rows @ res.params, values, atol=1e-12)
    assert_allclose(res.cov_params() @ model.score(res.params), 0, atol=1e-7)
    assert res.llf < model.fit().llf


@pytest.mark.parametrize(
    ("constraint", "message"),
    [("rx = 0, rx = 1", "contradict"), ({"shape": 0}, "positive"), ("dose = 0", "parameters are")],
)
def test_impossible_constraints_are_refused(model, constraint, message):
    with pytest.raises(ValueError, match=message):
        model.fit_constrained(constraint)


def test_one_coefficient_per_level_is_the_same_model(model):
    res = cs.FrailtyPH.from_formula("time + status ~ 0 + C(rx) | litter", female_rats()).fit()
    expected = model.fit()
    assert_allclose(np.diff(res.params[:2]), expected.params["rx"])
    assert_allclose([res.llf, res.llnull, res.df_model], [expected.llf, expected.llnull, 1])


def test_a_covariate_called_shape_keeps_its_name(model):
    data = female_rats().rename(columns={"rx": "shape"})
    res = cs.FrailtyPH.from_formula("time + status ~ shape | litter", data).fit()
    assert list(res.params.index) == ["Intercept", "shape", "shape_", "theta"]
    assert_allclose(res.time_ratios(), model.fit().time_ratios())


@pytest.mark.parametrize(
    "constraint", [{"theta": np.inf}, {"rx": np.nan}, "rx = 1e999", ([0, np.inf, 0, 0], 0)]
)
def test_a_constraint_must_be_finite(model, constraint):
    for call in model.fit_constrained, model.fit().wald_test:
        with pytest.raises(ValueError, match="infinite or missing"):
            call(constraint)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("model_class", [cs.FrailtyPH, cs.SurvivalGEE])
def test_a_start_must_be_finite(model_class, value):
    model = model_class.from_formula(FORMULA, female_rats())
    start = dict.fromkeys(model.exog_names, 1.0) | {"rx": value}
    with pytest.raises(ValueError, match="`start_params` must be finite, but `rx` is"):
        model.fit(start)


def test_a_relative_likelihood_needs_finite_values(model):
    with pytest.raises(ValueError, match="infinite or missing"):
        model.fit().relative_likelihood("rx", [0, np.nan])
