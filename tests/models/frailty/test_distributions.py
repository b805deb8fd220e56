from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import clustersurv as cs
from support import clustered

KIDNEY = "time + status ~ female + age | id"
LAWS = ["gamma", "invgauss", "stable", "lognormal"]
each_law = pytest.mark.parametrize("law", LAWS[1:])

# From a separate likelihood: llf, theta, female; then exp(Intercept), age and shape or slope.
SEPARATE = {
    ("exponential", "gamma"): (-333.2481, 0.3009, -1.4848, 0.02532, 0.00479),
    ("exponential", "invgauss"): (-333.8496, 0.3750, -1.3096, 0.02233, 0.00441),
    ("exponential", "stable"): (-336.1816, 0.1124, -0.9509, 0.01362, 0.00439),
    ("exponential", "lognormal"): (-333.7451, 0.3305, -1.3512, 0.01969, 0.00447),
    ("weibull", "gamma"): (-332.1878, 0.5102, -1.9116, 0.01290, 0.00711, 1.21555),
    ("weibull", "invgauss"): (-333.3137, 0.6774, -1.4809, 0.01347, 0.00559, 1.14507),
    ("weibull", "stable"): (-336.1575, 0.1389, -0.9734, 0.01130, 0.00473, 1.03868),
    ("weibull", "lognormal"): (-333.0302, 0.5926, -1.6285, 0.00989, 0.00596, 1.17756),
    ("gompertz", "gamma"): (-332.2853, 0.4968, -1.7351, 0.02425, 0.00737, 0.00240),
    ("gompertz", "invgauss"): (-333.4578, 0.5878, -1.3734, 0.02083, 0.00579, 0.00135),
    ("gompertz", "stable"): (-336.1779, 0.1049, -0.9500, 0.01391, 0.00422, -0.00014),
    ("gompertz", "lognormal"): (-333.2044, 0.5279, -1.4814, 0.01714, 0.00623, 0.00169),
}


@cache
def fit_kidney(baseline, law):
    kidney = cs.datasets.load("kidney")
    return cs.FrailtyPH.from_formula(KIDNEY, kidney, baseline=baseline, frailty=law).fit()


@pytest.mark.parametrize(("baseline", "law"), SEPARATE)
def test_matches_a_separate_likelihood_on_kidney(baseline, law):
    res, expected = fit_kidney(baseline, law), SEPARATE[baseline, law]
    intercept, female, age, *shape, theta = res.params
    assert_allclose([res.llf, theta, female], expected[:3], rtol=0, atol=5e-5)
    assert_allclose([np.exp(intercept), age, *shape], expected[3:], rtol=0, atol=5e-6)


@pytest.mark.parametrize(
    ("law", "estimates", "errors", "tau"),
    [
        ("invgauss", [0.022, -1.310, 0.004, 0.375], [0.013, 0.373, 0.011, 0.259], 0.125),
        ("stable", [0.014, -0.951, 0.004, 0.112], [0.008, 0.348, 0.011, 0.084], 0.112),
    ],
)
def test_matches_the_printed_parfm_fits(law, estimates, errors, tau):
    """Munda, Rotolo and Legrand's vignette prints the rate, exp(Intercept)."""
    res = fit_kidney("exponential", law)
    rate = np.exp(res.params["Intercept"])
    assert_allclose([rate, *res.params.iloc[1:], res.kendall_tau], [*estimates, tau], atol=5e-4)
    assert_allclose(res.bse * [rate, 1, 1, 1], errors, atol=5e-4)


def test_matches_the_printed_interval_and_rate_of_the_gamma_fit():
    res = fit_kidney("exponential", "gamma")
    assert res.hazard_ratios().loc["female", ["lower", "upper"]].round(3).tolist() == [0.104, 0.495]
    assert round(np.exp(res.params["Intercept"]) * res.bse["Intercept"], 3) == 0.015


def test_matches_the_printed_criteria():
    def criteria(baseline):
        return [(round(r.aic), round(r.bic)) for r in (fit_kidney(baseline, law) for law in LAWS)]

    # The vignette approximates the lognormal integral, and has 687 for the exact BIC of 687.7.
    assert criteria("weibull") == [(674, 686), (677, 688), (682, 694), (676, 688)]
    # For the stable law the vignette has 682 and 692, from a search that stuck at zero.
    assert criteria("exponential") == [(674, 684), (676, 685), (680, 690), (675, 685)]
    stuck = fit_kidney("exponential", "stable").model.fit_constrained({"theta": 0})
    assert_allclose([stuck.llf, stuck.params["female"]], [-337.132, -0.885], rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("law", "llf", "theta", "shape", "ratios"),
    [
        ("gamma", -98.006931, 0.6347, 1.27257, [0.1470075, 1.008569]),
        ("invgauss", -99.093527, 1.0364, 1.20933, [0.2331376, 1.006918]),
        ("lognormal", -98.743504, 0.8235, 1.24961, [0.1910556, 1.007329]),
    ],
)
def test_matches_a_separate_likelihood_on_catheter(law, llf, theta, shape, ratios):
    """Stata's version of the kidney data; its log-likelihood is that of the log times."""
    data = cs.datasets.load("kidney")
    data = data.assign(
        age=data.groupby("id").age.transform("mean"), time=data.time.replace(333, 33)
    )
    assert data.time.sum() == 7424
    res = cs.FrailtyPH.from_formula(KIDNEY, data, frailty=law).fit()
    assert_allclose(res.llf + data.status @ np.log(data.time), llf, rtol=0, atol=5e-7)
    assert_allclose(res.params["theta"], theta, rtol=0, atol=5e-5)
    assert_allclose(res.params["shape"], shape, rtol=0, atol=5e-6)
    assert_allclose(np.exp(res.params[["female", "age"]]), ratios, rtol=0, atol=5e-7)


@each_law
def test_theta_at_zero_gives_the_fit_without_frailty(law):
    data = clustered((3,) * 30, theta=0, seed=0)
    plain = cs.ParametricPH.from_formula("time + status ~ x", data).fit()
    model = cs.FrailtyPH.from_formula("time + status ~ x | g", data, frailty=law)
    with pytest.warns(cs.BoundaryWarning, match="theta"):
        res = model.fit()
    assert_allclose([*res.params, res.llf], [*plain.params, 0, plain.llf], rtol=1e-7)
    assert (res.kendall_tau, res.test_dependence().pvalue) == (0, 1)
    assert_allclose(res.random_effects, np.tile([1, 0, 1, 1], (30, 1)))
    lower, upper = res.conf_int().loc["theta"]
    assert lower == 0
    assert_allclose(2 * (res.llf - model.fit_constrained({"theta": upper}).llf), 3.841459, 1e-6)


@pytest.mark.slow
@each_law
def test_profile_limits_under_strong_dependence(law):
    data = clustered((4,) * 25, theta=6, censored=0, seed=1)
    model = cs.FrailtyPH.from_formula("time + status ~ x | g", data, frailty=law)
    res = model.fit()
    limits = res.conf_int(method="profile")
    finite = list(limits.loc["theta"])
    if law == "invgauss":
        # As theta and the intercept grow together, this law tends to the stable one with tau 1/2,
        # which these data do not reject.
        stable = cs.FrailtyPH.from_formula(model.formula, data, frailty="stable")
        limiting = stable.fit_constrained({"theta": 0.5}).llf
        assert_allclose(model.fit_constrained({"theta": 1e10}).llf, limiting, rtol=0, atol=1e-6)
        assert 2 * (res.llf - limiting) < 3.841459
        assert finite.pop() == limits.loc["Intercept"].iloc[1] == np.inf
    for limit in finite:
        assert_allclose(2 * (res.llf - model.fit_constrained({"theta": limit}).llf), 3.841459, 1e-6)
    plain = cs.ParametricPH.from_formula("time + status ~ x", data).fit()
    assert_allclose(res.test_dependence().statistic, 2 * (res.llf - plain.llf))


@each_law
def test_predictions_match_direct_integration(law):
    res = fit_kidney("weibull", law).model.fit_constrained({"theta": 0.5})
    priors = {
        "stable": stats.levy(scale=0.5),
        "invgauss": stats.invgauss(0.5, scale=2),
        "lognormal": stats.lognorm(np.sqrt(0.5)),
    }
    rows = cs.datasets.load("kidney").query("id == 21")
    intercept, female, age, shape, _ = res.params
    rates = np.exp(intercept + female * rows.female + age * rows.age).to_numpy()
    u, cumhaz = np.geomspace(1e-6, 1e30, 2000), rates[0] * 90**shape
    prior = priors[law].logpdf(u) + np.log(u)
    seen = special.softmax(prior + rows.status.sum() * np.log(u) - u * (rates @ rows.time**shape))
    assert_allclose(res.random_effects.estimate[21], seen @ u)
    for conditional, masses in (False, special.softmax(prior)), (True, seen):
        surviving = masses * np.exp(-u * cumhaz)
        hazard = surviving @ u / surviving.sum() * cumhaz * shape / 90
        for which, expected in ("survival", surviving.sum()), ("hazard", hazard):
            ours = res.predict(rows[:1], which=which, times=90, conditional=conditional)
            assert_allclose(ours, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["invgauss", "lognormal"])
def test_narrow_intervals_give_the_fit_to_exact_times(law):
    data, exact = cs.datasets.load("kidney"), fit_kidney("weibull", law)
    data["upper"] = (data.time * (1 + 1e-8)).where(data.status == 1)
    formula = "Interval(time, upper) ~ female + age | id"
    res = cs.FrailtyPH.from_formula(formula, data, frailty=law).fit()
    assert_allclose([res.params, res.bse], [exact.params, exact.bse], rtol=1e-5)
    assert_allclose(res.random_effects, exact.random_effects, rtol=1e-4)
