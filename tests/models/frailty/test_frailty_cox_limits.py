"""Limits of FrailtyCox's restricted means, quantiles and standardized curves."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.base.results.predictions import predictor_of
from clustersurv.base.standardise.averaging import Standardization
from clustersurv.core.cox import frailty_errors
from clustersurv.graphics.predicted import predicted_outlines
from support import ignoring

KIDNEY = cs.datasets.load("kidney")
FORMULA = "time + status ~ age + female | id"
NEW = KIDNEY.iloc[[0, 2, 41]]
ASKED = [{"which": "rmst", "times": [0, 1, 100, 300, 900]}, {"which": "quantile", "q": [0.2, 0.9]}]


@pytest.fixture(scope="module")
def res():
    return cs.FrailtyCox.from_formula(FORMULA, KIDNEY).fit()


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("age + female", {}),
        ("age + strata(female)", {"ties": "breslow"}),
        ("age + female + female:I(time > 50)", {}),
    ],
)
def test_without_a_frailty_the_limits_are_those_of_cox(terms, options):
    data = cs.split_times(KIDNEY, "time", "status", at=[50])
    formula = f"Surv(start, time, status) ~ {terms}"
    model = cs.FrailtyCox.from_formula(f"{formula} | id", data, **options)
    at_zero = model.fit_constrained({"theta": 0})
    plain = cs.CoxPH.from_formula(formula, data, **options).fit()
    new = NEW[["age", "female", "id"]]
    for asked in ASKED:
        expected = plain.get_prediction(new, **asked).summary_frame()
        for conditional in (False, True):
            found = at_zero.get_prediction(new, conditional=conditional, **asked)
            assert_allclose(found.summary_frame(), expected, rtol=1e-5)


@pytest.mark.parametrize("conditional", [False, True])
def test_the_area_under_one_step_has_the_error_of_its_height(res, conditional):
    first, second = np.unique(KIDNEY.time[KIDNEY.status == 1])[:2]
    area = res.get_prediction(NEW, which="rmst", times=second, conditional=conditional)
    height = res.get_prediction(NEW, which="survival", times=first, conditional=conditional)
    assert_allclose(area.se, (second - first) * height.se, rtol=1e-5)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "small_sample"])
def test_quantile_limits_are_where_the_limits_of_the_curve_cross(res, conditional, cov_type):
    res, times = res.get_robustcov_results(cov_type), np.unique(KIDNEY.time[KIDNEY.status == 1])
    curve = res.get_prediction(NEW, which="survival", times=times, conditional=conditional)
    passed = curve.conf_int(0.2).reshape(len(NEW), -1, 2) <= 0.5
    found = res.get_prediction(NEW, which="quantile", conditional=conditional)
    expected = np.where(passed.any(axis=1), times[passed.argmax(axis=1)], np.nan)
    assert_allclose(pickle.loads(pickle.dumps(found)).conf_int(0.2), expected)


def test_the_search_on_large_data_finds_the_same_limits(res, monkeypatch):
    found = res.get_prediction(NEW, which="quantile", q=[0.4, 0.6])
    expected = found.conf_int()
    for work in (1, 300):
        monkeypatch.setattr(frailty_errors, "_SEARCH_WORK", work)
        assert_allclose(found.conf_int(), expected)


def test_the_curve_is_drawn_as_steps(res):
    outline = predicted_outlines(res, NEW[:1], None, {})[0][0]
    assert not (np.diff(outline["time"]) * np.diff(outline["survival"])).any()
    assert np.isin(KIDNEY.time[KIDNEY.status == 1], outline["time"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("age + female", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("female + female:I(time > 50)", {"frailty": "invgauss", "ties": "breslow"}),
                ("female + strata(age > 45)", {"frailty": "lognormal"}),
            ]
        ),
    ],
)
def test_standardized_influences_are_derivatives_in_the_cluster_weights(terms, options):
    data = cs.split_times(KIDNEY, "time", "status", at=[50])
    data["w"], formula = 1.0 + data.id % 3, f"Surv(start, time, status) ~ {terms} | id"
    times, people = [30, 150], KIDNEY[["age", "female"]]

    def fit(change):
        scaled = data.assign(w=data.w * (1 + change * (data.id == 7)))
        model = cs.FrailtyCox.from_formula(formula, scaled, weights="w", **options)
        with ignoring(cs.BiasWarning):
            return model.fit(cov_type="robust", tol=1e-14)

    res, above, below = fit(0), fit(1e-3), fit(-1e-3)
    assert res.params["theta"] > 0
    for which in ("survival", "rmst"):
        asked = predictor_of(res), "female", [1], which, times, people, None
        estimate, influence = next(Standardization.read(*asked).blocks())
        means = [
            r.predict(people.assign(female=1), which=which, times=times).mean()
            for r in (res, above, below)
        ]
        assert_allclose(estimate[0], means[0])
        assert_allclose(influence[0, :, 6], (means[1] - means[2]) / 2e-3, rtol=1e-4)


@pytest.mark.parametrize("which", ["risk", "rmst"])
def test_without_a_frailty_standardizing_is_that_of_cox(which):
    fits = [
        cs.FrailtyCox.from_formula(FORMULA, KIDNEY, ties="breslow").fit_constrained({"theta": 0}),
        cs.CoxPH.from_formula(FORMULA, KIDNEY, ties="breslow").fit(),
    ]
    with ignoring(cs.DataWarning):
        tables = [r.standardize("female", which=which, times=[0, 100, 900]).table for r in fits]
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize("asked", ASKED)
def test_a_row_with_a_missing_value_has_no_limits(res, asked):
    assert np.isnan(res.get_prediction({"age": [np.nan], "female": 1}, **asked).conf_int()).all()
