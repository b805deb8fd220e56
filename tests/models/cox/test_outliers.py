"""One extreme covariate value neither breaks a fit nor passes without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import clustersurv as cs
from cases import parametrize
from clustersurv.base.missing_codes import missing_code_caveats
from support import clustered, ignoring

COX_MODELS = {
    "efron": (cs.CoxPH, "day + status ~ z + x | g", {}),
    "breslow": (cs.CoxPH, "day + status ~ z + x + strata(site)", {"ties": "breslow"}),
    "entry": (cs.CoxPH, "Surv(entry, day, status) ~ z + x | g", {}),
    "firth": (cs.CoxPH, "day + status ~ z + x", {"firth": True}),
    "exact": (cs.CoxPH, "tied + status ~ z + x", {"ties": "exact"}),
    "marginal": (cs.CoxPH, "tied + status ~ z + x", {"ties": "marginal"}),
    "matched": (cs.MatchedCox, "day + status ~ z + x | g", {}),
    "frailty": (cs.FrailtyCox, "day + status ~ z + x | g", {}),
}


def with_outlier(value):
    """A low z fails early, and row 0 fails first. From about -100 on, that is a certainty."""
    data = clustered([4] * 50, theta=0.3)
    data.loc[0, ["z", "day", "entry", "status"]] = value, 0.5, 0.0, 1
    return data.assign(tied=np.ceil(data.day / 3))


def fit(name, value):
    model, formula, options = COX_MODELS[name]
    return model.from_formula(formula, with_outlier(value), **options).fit()


# Further out, the peak of Firth's penalty at the outlier's own scale is the higher one.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    [(name, -12_345) for name in COX_MODELS]
    + [(name, -12_345_678) for name in ("efron", "breslow", "frailty")],
)
def test_an_outlier_that_fails_first_leaves_the_fit_to_the_other_rows(name, value):
    res, moderate = fit(name, value), fit(name, -150)
    assert res.converged
    assert_allclose(res.params, moderate.params, rtol=1e-6)
    assert_allclose(res.bse, moderate.bse, rtol=1e-5)
    assert_allclose(res.llf, moderate.llf, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["efron", "breslow", "entry", "frailty"])
def test_curves_and_residuals_survive_an_outlier(name):
    res, moderate, new = fit(name, -123_456), fit(name, -150), with_outlier(0).iloc[1:3]
    for read in (
        lambda r: r.get_prediction(new, which="survival", times=[3, 9]).conf_int(),
        lambda r: r.baseline([3, 9]).cumhaz,
        lambda r: r.residuals("martingale"),
        lambda r: r.residuals("dfbeta"),
    ):
        assert_allclose(read(res), read(moderate), rtol=1e-5, atol=1e-7)


def test_robust_limits_keep_their_digits_beside_a_dominant_row():
    data, formula = with_outlier(-150), "day + status ~ z + x | g"
    limits = [
        cs.CoxPH.from_formula(formula, rows)
        .fit()
        .get_prediction(data.iloc[[1]], which="survival", times=[3, 9])
        .conf_int()
        for rows in (data, data.iloc[1:])
    ]
    assert_allclose(*limits, rtol=1e-6)


@pytest.mark.parametrize("beta", [-300.0, -0.4, 0.4, 300.0])
def test_loglike_is_exact_however_far_apart_the_risks_are(beta):
    data = with_outlier(9999)
    model = cs.CoxPH.from_formula("Surv(entry, day, status) ~ z", data, ties="breslow")
    eta, day, entry = beta * data.z.to_numpy(), data.day.to_numpy(), data.entry.to_numpy()
    terms = [
        eta[i] - logsumexp(eta[(entry < day[i]) & (day[i] <= day)])
        for i in np.flatnonzero(data.status)
    ]
    assert_allclose(model.loglike([beta]), sum(terms), rtol=1e-10)


@pytest.mark.parametrize("name", COX_MODELS)
def test_loglike_is_never_infinite_above(name):
    model, formula, options = COX_MODELS[name]
    model = model.from_formula(formula, with_outlier(9999), **options)
    for beta in (-0.4, 0.4):
        assert -np.inf < model.loglike([beta, 0.5, 0.5][: len(model.exog_names)]) < 0


@parametrize(lambda case: " z" in case.formula, costly=True)
def test_every_model_names_a_missing_value_code(case):
    data = case.data()
    data.loc[data.g == data.g[7], "z"] = -999
    assert "is -999 in row" in missing_code_caveats(case.build(data)._sample)[0].message


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.CoxPH, cs.FrailtyCox, cs.ParametricAFT, cs.SurvivalGEE])
def test_a_code_is_named_in_a_warning_and_in_the_summary(model):
    with pytest.warns(cs.DataWarning, match="`z` is -9999 in row 0,"):
        res = model.from_formula("day + status ~ z + x | g", with_outlier(-9999)).fit()
    assert "`z` is -9999" in " ".join(str(res.summary()).split())


def messages(values, terms="v"):
    data = clustered([1] * len(values)).assign(v=values)
    with ignoring(cs.DataWarning):
        model = cs.ParametricPH.from_formula(f"time + status ~ {terms}", data)
    return [caveat.message for caveat in missing_code_caveats(model._sample)]


AGES, BINARY = np.arange(30.0, 89.0), np.arange(40.0) % 2


@pytest.mark.parametrize(
    ("values", "codes", "text"),
    [
        (AGES, [999], "999"),
        (AGES, [-99] * 30, "-99"),
        (AGES, [-9], "-9"),
        (AGES, [998, 999, -999], "-999 or 998 or 999"),
        (AGES, [np.float32(999.9)], "999.9"),
        (BINARY, [99], "99"),
        (BINARY, [-9], "-9"),
    ],
)
def test_codes_are_recognised(values, codes, text):
    (message,) = messages(np.append(values, codes), "v * x")
    assert f"`v` is {text} in" in message


@pytest.mark.parametrize("terms", ["np.log(v)", "center(v)", "bs(v, df=3)", "x:I(v / 7)"])
def test_a_code_is_found_inside_a_function(terms):
    (message,) = messages(np.append(AGES, [999] * 5), terms)
    assert "`v` is 999 in" in message


@pytest.mark.parametrize("terms", ["v + I(v == 999)", "np.where(v == 999, 50, v)", "I(v > 60)"])
def test_a_code_that_the_formula_deals_with_is_not_named(terms):
    assert messages(np.append(AGES, [999] * 5), terms) == []


def test_ordinary_values_are_not_taken_for_codes():
    rng = np.random.default_rng(0)
    skewed = np.minimum(np.round(rng.lognormal(3, 1.5, 200)), 999)
    for values in (np.append(AGES, 99), skewed, 99 * BINARY, np.arange(-9.0, 9.0), -AGES):
        assert messages(pd.Series(values)) == []
