import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.models.copula.gumbel_estimators import _equations
from support import ignoring, numerical_gradient, reference

EYES = cs.datasets.load("retinopathy")
CASES = [case for name, case in reference("bivariate").items() if "_retinopathy_" in name]
SURVIVAL = {
    "clayton": lambda a, b, k: (np.exp(k * a) + np.exp(k * b) - 1) ** (-1 / k),
    "gumbel1": lambda a, b, k: np.exp(-a - b - k * a * b),
    "gumbel2": lambda a, b, k: np.exp(-a - b) * (1 + k * np.expm1(-a) * np.expm1(-b)),
}
TRUTH = np.array([1.0, 0.5, 2.0, -0.7, 1.5, 0.8])
FAMILIES = [("clayton", 2.0), ("gumbel1", 0.6), ("gumbel2", -0.5)]
BJ = {"family": "gumbel2", "estimator": "bj"}


def eyes(terms="adult", data=EYES, **options):
    formula = f"time + status ~ {terms} | id"
    return cs.BivariateAFT.from_formula(formula, data, member="member", **options)


@cache
def simulated(family, theta, n):
    """Draw b, and then a by bisection on P(A > a | b), from the joint survival function alone."""
    rng = np.random.default_rng(1)
    b, chance, x = rng.exponential(size=n), rng.random(n), rng.uniform(-1, 1, n)
    low, high = np.zeros(n), np.full(n, 30.0)
    for _ in range(40):
        a = (low + high) / 2
        beyond = -SURVIVAL[family](a, b + 1e-20j, theta).imag / 1e-20 * np.exp(b) > chance
        low, high = np.where(beyond, a, low), np.where(beyond, high, a)
    eta = TRUTH[:4].reshape(2, 2) @ [np.ones(n), x]
    time = (np.exp(eta) * np.array([a, b]) ** (1 / TRUTH[4:, None])).ravel()
    end = rng.exponential(15, 2 * n)
    columns = {"id": np.tile(np.arange(n), 2), "member": np.repeat([1, 2], n), "x": np.tile(x, 2)}
    return pd.DataFrame(columns | {"time": np.minimum(time, end), "status": time <= end})


def joint(family, params, x, s, t):
    a = (s * np.exp(-params[0] - params[1] * x)) ** params[4]
    b = (t * np.exp(-params[2] - params[3] * x)) ** params[5]
    return SURVIVAL[family](a, b, params[6])


@pytest.mark.parametrize("case", [c for c in CASES if "mle" in c["id"]], ids=lambda c: c["id"])
def test_maximum_likelihood_matches_the_reference(case):
    model = eyes("age + adult", **{name: case["options"][name] for name in ("family", "margins")})
    with pytest.warns(cs.BoundaryWarning, match="family='clayton'"):
        res = model.fit()
    logged = res.params.index.str.endswith("shape")
    params, unit = res.params.to_numpy(copy=True), np.where(logged, res.params, 1)
    params[logged] = np.log(params[logged])
    assert_allclose(params, list(case["params"].values()), rtol=0, atol=1e-4)
    assert_allclose(res.llf, case["other"]["llf_time_scale"], rtol=0, atol=1e-5)
    plain = res.get_robustcov_results("nonrobust")
    for fit, expected in (res, case["bse"]), (plain, case["other"]["bse_hessian"]):
        assert_allclose(fit.bse / unit, pd.Series(expected, dtype=float), rtol=1e-3)


@pytest.mark.parametrize("case", [c for c in CASES if "mle" not in c["id"]], ids=lambda c: c["id"])
def test_least_squares_match_the_reference(case):
    options = {name: case["options"][name] for name in ("family", "shape", "theta")}
    estimator = case["options"]["method"].replace("thesis", "bennett")
    model = eyes("age + adult", estimator=estimator, **options)
    with pytest.warns(cs.BiasWarning) as caught:
        res = model.fit(cov_type="bennett")
    assert any("iteration" in str(w.message) for w in caught) == (estimator == "bennett")
    names = list(case["params"])
    assert_allclose(res.params[names], pd.Series(case["params"]), rtol=0, atol=1e-5)
    assert_allclose(res.bse, [*case["bse"].values(), 0, 0, 0], rtol=0, atol=1e-5)
    params = res.params.to_numpy()
    moments = _equations(model, model._sample.rows, params).moments(params[:6])
    assert_allclose(moments, case["other"]["sigma"], rtol=0, atol=1e-5)
    assert res.summary().as_text().count("fixed") == 3


def test_clayton_on_retinopathy():
    res = eyes().fit(cov_type="nonrobust")
    expected = [4.4328, -0.4491, 4.9874, 0.5884, 0.8263, 0.8007, 1.0045]
    assert_allclose(res.params, expected, rtol=0, atol=5e-5)
    assert_allclose(res.bse["theta"], 0.3311, rtol=0, atol=5e-5)
    assert_allclose(res.llf, -825.23534, rtol=0, atol=5e-6)
    assert eyes().fit().cov_type == "robust"
    assert res.compare_lr_test(eyes(margins="exponential").fit()).df == 2


@pytest.mark.parametrize(("family", "theta"), FAMILIES)
def test_likelihood_is_the_differentiated_survival_function(family, theta):
    data, params = simulated(family, theta, 40), np.append(TRUTH, theta)
    times, events = data.time.to_numpy().reshape(2, -1), np.tile([[0, 0, 1, 1], [0, 1, 0, 1]], 10)
    data = data.assign(status=events.ravel())

    def survival(factors):
        return joint(family, params, data.x.to_numpy()[:40], *(times * factors[:, None]))

    def slopes(factors):
        return numerical_gradient(survival, factors, [1e-3, 1e-3])

    one = np.ones(2)
    density = numerical_gradient(slopes, one, [1e-3, 1e-3])[:, 0, 1] / times.prod(axis=0)
    chances = np.choose([1, 2] @ events, [survival(one), *(-slopes(one).T / times), density])
    loglike = eyes("x", data, family=family).loglike(params)
    assert_allclose(loglike, np.log(chances).sum(), rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "theta"), FAMILIES)
def test_recovers_known_parameters(family, theta):
    data, truth = simulated(family, theta, 9000), np.append(TRUTH, theta)
    res = eyes("x", data, family=family).fit()
    assert (np.abs(res.params - truth) < 3 * res.bse).all()
    assert_allclose(res.bse, res.get_robustcov_results("nonrobust").bse, rtol=0.06)
    if family == "clayton":
        return
    with ignoring(cs.BiasWarning):
        centred, raw = (
            eyes("x", data, family=family, estimator=name).fit(cov_type="bennett")
            for name in ("bj", "bennett")
        )
    assert (np.abs(centred.params - truth) < 3 * centred.bse).all()
    assert_allclose(centred.bse.iloc[4:], res.bse.iloc[4:])
    assert ((raw.params - truth).iloc[[0, 2]] < -0.35).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", SURVIVAL)
def test_independence_is_two_weibull_regressions(family):
    res = eyes("adult + risk", family=family).fit_constrained({"theta": 0}, cov_type="nonrobust")
    new, llf = EYES[:6], 0
    for member, rows in EYES.groupby("member"):
        alone = cs.ParametricAFT.from_formula("time + status ~ adult + risk", rows).fit()
        names = [f"{member}:{name}" for name in alone.params.index[:3]]
        assert_allclose(res.params[names], alone.params[:3], rtol=1e-7)
        assert_allclose(res.bse[names], alone.bse[:3], rtol=1e-6)
        assert_allclose(res.hazard_ratios().loc[names[1:]], alone.hazard_ratios(), rtol=1e-6)
        own = res.baseline().query("member == @member").drop(columns="member")
        assert_allclose(own, alone.baseline(), rtol=1e-6)
        asked = {"which": "survival", "times": [10, 50]}
        expected = alone.get_prediction(new, **asked).summary_frame()
        found = res.get_prediction(new, member=member, **asked).summary_frame()
        assert_allclose(found, expected, rtol=1e-6)
        llf += alone.llf
    assert_allclose(res.llf, llf)
    with ignoring(cs.BoundaryWarning):
        free = eyes("adult + risk", family=family).fit()
    test = free.test_dependence()
    assert_allclose(test.statistic, 2 * (free.llf - llf), atol=1e-8)
    tail = stats.chi2.sf(test.statistic, 1)
    assert_allclose(test.pvalue, {"clayton": tail / 2, "gumbel1": 1, "gumbel2": tail}[family])
    assert family == "gumbel1" or free.compare_lr_test(res).symbol == test.symbol


@pytest.mark.parametrize(
    ("family", "sign", "end"),
    [
        ("gumbel2", 1, 1),
        ("gumbel2", -1, -1),
        ("gumbel1", 1, 0),
        ("gumbel1", -1, 1),
        ("clayton", -1, 0),
    ],
)
def test_an_estimate_on_a_bound(family, sign, end):
    data = simulated("clayton", 6.0, 60).assign(status=1, x=0)
    u = np.linspace(0.01, 0.99, 60)
    data["time"] = -np.log(
        np.append(u, np.clip(u[::sign] + 0.1 * np.cos(np.arange(60)), 0.01, 0.99))
    )
    model = eyes("1", data, family=family)
    with pytest.warns(cs.BoundaryWarning, match=f"estimated at {end}, an end"):
        res = model.fit()
    assert res.converged
    assert res.params["theta"] == end
    assert np.isnan(res.bse["theta"])
    assert_allclose(res.pvalues["theta"], np.nan if end else 1)
    assert not res.cov_params()["theta"].any()
    held = model.fit_constrained({"theta": end})
    assert_allclose(res.cov_params(), held.cov_params(), atol=1e-9)
    assert res.compare_lr_test(held).symbol == "chibar2"
    limits = res.conf_int().loc["theta"].tolist()
    limits.remove(end)
    inner = model.fit_constrained({"theta": limits[0]})
    assert_allclose(2 * (res.llf - inner.llf), stats.chi2.isf(0.05, 1), rtol=1e-6)
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert "an end of its range" in loaded.summary().as_text()
    assert loaded.conf_int(0.2).loc["theta"].dropna().tolist() == [end]


def test_limits_near_a_bound_stay_in_range():
    res = eyes("x", simulated("gumbel2", 0.7, 60), family="gumbel2").fit()
    assert res.params["theta"] + 2 * res.bse["theta"] > 1
    assert res.conf_int().loc["theta", 1] == res.conf_int(method="profile").loc["theta", 1] == 1
    assert "cut to [-1, 1]" in " ".join(res.summary().as_text().split())
    assert res.relative_likelihood("theta", [1.01]).item() == 0
    assert_allclose(res.model.fit(method="bfgs").params, res.params, rtol=1e-6)


@pytest.mark.parametrize(("family", "theta"), FAMILIES)
def test_predictions_for_pairs(family, theta):
    data = simulated(family, theta, 300)
    res = eyes("x", data.sample(frac=1, random_state=0), family=family).fit()
    x, s, t = np.array([[-0.5], [np.nan], [0.8]]), np.array([0, 1, 4.0]), np.array([3, 0, 6.0])
    new, params = pd.DataFrame({"x": x[:, 0]}, index=list("abc")), res.params.to_numpy()
    with np.errstate(invalid="ignore"):
        assert_allclose(res.predict_joint(new, s=s, t=t), joint(family, params, x, s, t))
        slopes = [joint(family, params, x, 2 + 1e-20j, u).imag for u in (t, 0)]
        survived = joint(family, params, x, s, 2) / joint(family, params, x, 0, 2)
    failed = res.predict_given_partner(new, member=2, times=t, partner_time=2, partner_status=1)
    assert_allclose(failed, slopes[0] / slopes[1])
    assert failed.index.equals(new.index)
    seen = {"partner_time": pd.Series([9, 2, 2], list("bca")), "partner_status": [0, 0, 0]}
    assert_allclose(res.predict_given_partner(new, member=1, times=s, **seen), survived)
    assert_allclose(res.predict_joint(s=s, t=t), res.predict_joint(data[:300], s=s, t=t))


def test_members_with_their_own_covariates():
    res = eyes("risk + offset(age / 100)").fit()
    control, treated = (rows for _, rows in EYES.groupby("member"))
    found = res.predict_joint(control, partner=treated, s=20, t=[0, 30])
    assert_allclose(found, res.predict_joint(s=20, t=[0, 30]))
    asked = {"member": "treated", "times": 30, "partner_time": 20, "partner_status": 0}
    given = res.predict_given_partner(treated, partner=control, **asked)
    assert_allclose(given[30], found[20, 30] / found[20, 0])
    with pytest.raises(ValueError, match="differed in risk"):
        res.predict_joint(control, s=1, t=1)
    exog = np.column_stack([np.ones(len(EYES)), EYES.risk])
    time, status, ids, member, age = (
        EYES[name].to_numpy() for name in ("time", "status", "id", "member", "age")
    )
    arrays = cs.BivariateAFT(time, exog, status, ids, member=member, offset=age / 100).fit()
    offset = age[::2] / 100, age[1::2] / 100
    same = arrays.predict_joint(exog[::2], partner=exog[1::2], offset=offset, s=20, t=[0, 30])
    assert_allclose(same, found)


@pytest.mark.slow
def test_bootstrap_of_least_squares_estimates_afresh_what_was_not_given():
    with pytest.warns(cs.BoundaryWarning):
        res = eyes(**BJ).fit(cov_kwds={"n_boot": 12})
    assert (res.bootstrap_params.std() > 0.01).iloc[:6].all()
    assert_allclose(res.conf_int().loc["theta"], [np.nan, 1])
    assert "profile" not in res.summary().as_text()
    with pytest.raises(ValueError, match="wald_test"):
        res.test_dependence()
    shape = {"treated": 0.7, "control": 0.9}
    held = eyes(**BJ, shape=shape, theta=0.5).fit(cov_kwds={"n_boot": 12})
    assert_allclose(held.conf_int().iloc[4:].T, [[0.9, 0.7, 0.5]] * 2)


@pytest.mark.parametrize("given", [{}, {"shape": 1, "theta": 0.3}])
def test_a_group_without_events_is_not_convergence(given):
    data = EYES.assign(status=EYES.status * (1 - EYES.adult * EYES.trt))
    model = eyes(data=data, **BJ, **given)
    assert not model._solve(model._sample.rows, None, None, None).converged
    with pytest.warns(cs.SeparationWarning, match="treated:adult"):
        eyes(data=data).fit()
    with ignoring(cs.BiasWarning, cs.BoundaryWarning), pytest.warns(ConvergenceWarning):
        eyes(**BJ, **given).fit(maxiter=1, cov_type="bennett")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eyes(family="gumbel"), "Did you mean"),
        (lambda: eyes(estimator="bj"), "needs family='gumbel1'"),
        (lambda: eyes(theta=1), "fit_constrained"),
        (lambda: eyes(**BJ, theta=1.2), r"in \[-1, 1\]"),
        (lambda: eyes(**BJ, shape=[1, 2, 3]), "one for each"),
        (lambda: eyes(**BJ, shape=0), "positive"),
        (lambda: eyes(**BJ, shape=2, margins="exponential"), "shape 1"),
        (lambda: eyes("risk", **BJ), "differ in `risk`"),
        (lambda: eyes(**BJ, weights="age"), "weights"),
        (lambda: eyes(**BJ).fit(cov_type="robust"), "'bootstrap', 'bennett'"),
        (lambda: eyes().fit(cov_type="bennett"), "cov_type"),
        (lambda: eyes(data=EYES[1:]), "needs pairs"),
        (lambda: eyes("strata(laser)"), "strata"),
        (lambda: cs.BivariateAFT.from_formula("time + status ~ 1 | id", EYES), "member="),
        (lambda: eyes(family="gumbel1").fit_constrained({"theta": 2}), r"lie in \[0, 1\]"),
        (lambda: eyes("1", family="gumbel2").fit([4, 4, 1, 1, -2]), "start of `theta`"),
        (lambda: eyes().fit().predict_joint(s=[1, 2], t=[1, 2, 3]), "in pairs"),
        (lambda: eyes().fit().predict_joint(EYES, partner=EYES[:2], s=1, t=1), "every pair"),
        (lambda: eyes().fit().test_ph(), "CoxPH"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("family", "theta"), FAMILIES)
def test_errors_of_pair_predictions_follow_the_delta_method(family, theta):
    res = eyes("x", simulated(family, theta, 300), family=family).fit()
    params, covariance, new = res.params.to_numpy(), res.cov_params().to_numpy(), {"x": [0.3]}
    known = {"member": 1, "times": 2, "partner_time": 5}
    checks = [
        (res.get_prediction_joint(new, s=2, t=5), lambda p: joint(family, p, 0.3, 2, 5)),
        (
            res.get_prediction_given_partner(new, **known, partner_status=0),
            lambda p: joint(family, p, 0.3, 2, 5) / joint(family, p, 0.3, 0, 5),
        ),
        (
            res.get_prediction_given_partner(new, **known, partner_status=1),
            lambda p: np.divide(*(joint(family, p, 0.3, s, 5 + 1e-20j).imag for s in (2, 0))),
        ),
    ]
    for found, exact in checks:
        gradient = numerical_gradient(exact, params, np.full(len(params), 1e-4))
        expected = exact(params), np.sqrt(gradient @ covariance @ gradient)
        assert_allclose(found.summary_frame().iloc[0, :2], expected, rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["nonrobust", "small_sample"])
def test_joint_limits_with_one_time_at_zero_are_the_other_members(cov_type):
    res, new = eyes().fit(cov_type=cov_type), {"adult": [0, np.nan, 1]}
    with ignoring(cs.DataWarning):
        found = res.get_prediction_joint(new, s=0, t=[0, 0.01, 24])
        own = res.get_prediction(new, member="treated", which="survival", times=[0, 0.01, 24])
        pd.testing.assert_frame_equal(found.predicted, res.predict_joint(new, s=0, t=[0, 0.01, 24]))
    frame = pickle.loads(pickle.dumps(found)).summary_frame()
    assert frame.index.names == [None, "control", "treated"]
    assert_allclose(frame, own.summary_frame(), rtol=1e-5)
