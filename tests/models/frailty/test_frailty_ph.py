import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import clustersurv as cs
from support import clustered, female_rats, ignoring

KIDNEY = "time + status ~ female + age | id"


@pytest.fixture(scope="module")
def rats():
    return cs.FrailtyPH.from_formula("time + status ~ rx | litter", female_rats()).fit()


def fit_kidney(baseline):
    return cs.FrailtyPH.from_formula(KIDNEY, cs.datasets.load("kidney"), baseline=baseline).fit()


def test_matches_the_printed_parfm_fit():
    """Munda, Rotolo and Legrand's vignette prints three decimals."""
    res = fit_kidney("exponential")
    assert_allclose(res.llf, -333.248, atol=5e-4)
    assert_allclose(res.params[["female", "age", "theta"]], [-1.485, 0.005, 0.301], atol=5e-4)
    assert_allclose([np.exp(res.params["Intercept"]), res.kendall_tau], [0.025, 0.131], atol=5e-4)
    assert [round(res.aic), round(res.bic)] == [674, 684]
    assert [round(value) for value in (fit_kidney("weibull").aic, fit_kidney("weibull").bic)] == [
        674,
        686,
    ]
    assert_allclose(res.bse[["female", "age", "theta"]], [0.398, 0.011, 0.157], atol=5e-4)


@pytest.mark.parametrize(
    ("baseline", "llf", "four_decimals", "five_decimals"),
    [
        ("exponential", -333.2481, [0.3009, -1.4848], [0.02532, 0.00479, 1.0]),
        ("weibull", -332.1878, [0.5102, -1.9116], [0.01290, 0.00711, 1.21555]),
    ],
)
def test_matches_a_separate_likelihood_on_kidney(baseline, llf, four_decimals, five_decimals):
    res = fit_kidney(baseline)
    params = res.params
    assert_allclose([res.llf, params["theta"], params["female"]], [llf, *four_decimals], atol=5e-5)
    ours = [np.exp(params["Intercept"]), params["age"], params.get("shape", 1.0)]
    assert_allclose(ours, five_decimals, atol=5e-6)


def test_likelihood_of_one_pair_by_hand():
    model = cs.FrailtyPH([2.0, 3.0], np.ones((2, 1)), [1, 0], ["a", "a"])
    # Hazard 2 t exp(0) = 4 at the event; H = 4 + 9; E[u exp(-u H)] = (1 + theta H)^(-1/theta - 1).
    assert_allclose(model.loglike([0.0, 2.0, 0.5]), np.log(4) - 3 * np.log(7.5), rtol=1e-14)


def test_likelihood_is_smooth_into_theta_zero(rats):
    at = lambda theta: rats.params.where(rats.params.index != "theta", theta)  # noqa: E731
    model = rats.model
    slope = model.score(at(0.0))[-1]
    assert_allclose((model.loglike(at(1e-7)) - model.loglike(at(0.0))) / 1e-7, slope, rtol=1e-5)
    assert_allclose(model.hessian(at(1e-12)), model.hessian(at(0.0)), rtol=1e-9)


def test_theta_at_zero_gives_the_fit_without_frailty():
    skin = cs.datasets.load("skin_grafts")
    model = cs.FrailtyPH.from_formula(
        "time + status ~ poor | patient", skin, baseline="exponential"
    )
    with pytest.warns(cs.BoundaryWarning, match="theta"):
        res = model.fit()
    events, exposure = (skin.groupby("poor")[name].sum() for name in ("status", "time"))
    rates = np.log(events / exposure)
    assert_allclose(res.params, [rates[0], rates[1] - rates[0], 0], rtol=1e-9)
    assert_allclose(res.bse["poor"], np.sqrt((1 / events).sum()), rtol=1e-7)
    assert np.isnan(res.bse["theta"])
    assert res.pvalues["theta"] == 1
    assert not res.cov_params()["theta"].any()
    assert tuple(res.test_dependence()) == (0, 1, 1)
    lower, upper = res.conf_int().loc["theta"]
    assert lower == 0
    assert_allclose(
        2 * (res.llf - model.fit_constrained({"theta": upper}).llf), 3.8414588, rtol=1e-6
    )
    assert_allclose(res.random_effects, np.tile([1, 0, 1, 1], (16, 1)))
    assert "estimated at zero" in res.summary().as_text()
    assert res.wald_test("poor = 0").df == 1


@pytest.mark.slow
def test_posterior_and_predictions_match_direct_integration(rats):
    litter = female_rats().query("litter == 13")
    intercept, beta, shape, theta = rats.params
    prior = stats.gamma(1 / theta, scale=theta)
    total = (litter.time**shape * np.exp(intercept + beta * litter.rx)).sum()

    def mean(function, events=0, total=0.0, top=60):
        weight = lambda u: prior.pdf(u) * u**events * np.exp(-u * total)  # noqa: E731
        return (
            integrate.quad(lambda u: function(u) * weight(u), 0, top)[0]
            / integrate.quad(weight, 0, 60)[0]
        )

    seen = {"events": litter.status.sum(), "total": total}
    effect = rats.random_effects.loc[13]
    assert_allclose(effect.estimate, mean(lambda u: u, **seen))
    assert_allclose(effect.sd**2, mean(lambda u: (u - effect.estimate) ** 2, **seen))
    assert_allclose(mean(np.ones_like, top=effect.upper, **seen), 0.975)
    cumhaz = 90**shape * np.exp(intercept + beta)
    new = {"rx": [1], "litter": [13]}
    for conditional, known in (False, {}), (True, seen):
        survival = mean(lambda u: np.exp(-u * cumhaz), **known)
        density = mean(lambda u: u * cumhaz * shape / 90 * np.exp(-u * cumhaz), **known)
        for which, expected in ("survival", survival), ("hazard", density / survival):
            ours = rats.predict(new, which=which, times=90, conditional=conditional)
            assert_allclose(ours, expected, rtol=1e-7)


def test_an_unseen_cluster_cannot_be_conditioned_on(rats):
    with pytest.raises(cs.DataError, match="has not seen"):
        rats.predict({"rx": [1], "litter": [2]}, which="survival", times=90, conditional=True)


SIZES = {
    "singletons and pairs": [1, 2] * 150,
    "one to 3000": [1] * 30 + [2, 5, 20, 100] * 5 + [3000],
    "few and large": [3000, 1500, 400, 700, 50, 1000],
}


@pytest.mark.slow
@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("theta", [0, 0.05, 1, 10])
@pytest.mark.parametrize("censored", [0, 0.9])
@pytest.mark.parametrize("shape", [0.4, 6])
def test_default_start_reaches_the_maximum_on_hard_data(sizes, theta, censored, shape):
    data = clustered(SIZES[sizes], theta, shape, censored, seed=11)
    model = cs.FrailtyPH.from_formula("time + status ~ x + z | g", data)
    with ignoring(cs.BoundaryWarning):
        res = model.fit()
    assert res.converged
    for fixed in 0, 0.01, 0.3, 3, 20:
        assert model.fit_constrained({"theta": fixed}).llf <= res.llf + 1e-7
    assert abs(res.params["z"] + 0.4) < 4.5 * res.bse["z"]


def test_array_form_equals_the_formula(rats):
    data = female_rats()
    exog = np.column_stack([np.ones(len(data)), data.rx])
    res = cs.FrailtyPH(*(np.asarray(v) for v in (data.time, exog, data.status, data.litter))).fit()
    assert isinstance(res.params, np.ndarray)
    assert res.model.exog_names == ["const", "x1", "shape", "theta"]
    assert_allclose(res.params, rats.params)
    ours = res.predict([[1, 1]], which="survival", times=[90], conditional=True, groups=[13])
    new = pd.DataFrame({"rx": [1], "litter": [13]})
    assert_allclose(ours, rats.predict(new, which="survival", times=[90], conditional=True))


@pytest.mark.parametrize(
    ("formula", "arguments", "error", "message"),
    [
        ("time + status ~ rx", {}, cs.FormulaError, "needs clusters.*CoxPH"),
        ("Surv(time / 2, time, status) ~ rx | litter", {}, cs.FormulaError, "delayed entry"),
        ("time * rx + status ~ rx | litter", {}, cs.DataError, "is zero in rows"),
        ("time + (status > 1) ~ rx | litter", {}, cs.DataError, "no events"),
        ("time + status ~ rx | litter", {"weights": "time"}, cs.DataError, "constant within"),
        ("time + status ~ rx | litter", {"baseline": "Weibul"}, ValueError, "mean 'weibull'"),
    ],
)
def test_refusals(formula, arguments, error, message):
    with pytest.raises(error, match=message):
        cs.FrailtyPH.from_formula(formula, female_rats(), **arguments)


def test_a_row_that_says_nothing_adds_nothing(rats):
    data = female_rats().assign(upper=lambda d: d.time.where(d.status == 1))
    silent = data[:1].assign(time=0, upper=np.inf)
    formula = "Interval(time, upper) ~ rx | litter"
    assert_allclose(
        cs.FrailtyPH.from_formula(formula, pd.concat([data, silent])).fit().llf, rats.llf
    )
