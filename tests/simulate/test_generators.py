"""Tolerances are about four Monte Carlo errors, unless a test says otherwise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import clustersurv as cs
from clustersurv.simulate import copula_pairs, frailty_aft, frailty_ph

N = 20_000
GENERATORS = [
    (frailty_ph, {"treat": -1, "x": 0.8, "shape": 2, "theta": 1.5}),
    (frailty_aft, {"Intercept": 5, "x": 0.8, "sigma_cluster": 1, "sigma": 0.5}),
    (copula_pairs, {"1:Intercept": 1, "2:x": 0.8, "2:shape": 3, "theta": 2}),
]
each_generator = pytest.mark.parametrize(("generate", "params"), GENERATORS)


def both(data):
    return data.time.to_numpy().reshape(-1, 2).T


def lognormal_transform(s):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    return weights @ np.exp(-s * np.exp(np.sqrt(0.6) * z)) / weights.sum()


@pytest.mark.parametrize(
    ("frailty", "transform", "tau"),
    [
        ("gamma", lambda s: (1 + 0.6 * s) ** (-1 / 0.6), 0.6 / 2.6),
        ("lognormal", lognormal_transform, None),
        (
            "invgauss",
            lambda s: np.exp((1 - np.sqrt(1 + 1.2 * s)) / 0.6),
            0.5 - 1 / 0.6 + 2 / 0.36 * np.exp(2 / 0.6) * special.exp1(2 / 0.6),
        ),
        ("stable", lambda s: np.exp(-(s**0.4)), 0.6),
        (lambda rng, n: rng.choice([0.5, 2], n), lambda s: np.exp([-s / 2, -2 * s]).mean(), None),
    ],
)
def test_joint_survival_is_the_laplace_transform(frailty, transform, tau):
    first, second = both(frailty_ph(N, params={"theta": 0.6}, frailty=frailty, seed=1))
    for s, t in [(0.1, 0), (0, 1), (0.5, 0.5), (2, 1)]:
        assert abs(np.mean((first > s) & (second > t)) - transform(s + t)) < 0.014
    if tau is not None:
        assert abs(stats.kendalltau(first, second)[0] - tau) < 0.018


@pytest.mark.parametrize(
    ("family", "theta", "survival", "tau"),
    [
        ("clayton", 3, lambda a, b: (np.exp(3 * a) + np.exp(3 * b) - 1) ** (-1 / 3), 0.6),
        ("clayton", 0, lambda a, b: np.exp(-a - b), 0),
        ("gumbel1", 1, lambda a, b: np.exp(-a - b - a * b), -np.exp(2) * special.exp1(2)),
        ("gumbel2", -1, lambda a, b: np.exp(-a - b) * (1 - np.expm1(-a) * np.expm1(-b)), -2 / 9),
    ],
)
def test_copulas_have_their_joint_survival(family, theta, survival, tau):
    params = {"1:Intercept": 1, "shape": 2, "2:shape": 0.5, "theta": theta}
    first, second = both(copula_pairs(N, params=params, family=family, seed=2))
    a, b = (first / np.e) ** 2, second**0.5
    for s, t in [(1, 0), (0, 0.2), (0, 2), (0.5, 0.5), (0.2, 1.5)]:
        assert abs(np.mean((a > s) & (b > t)) - survival(s, t)) < 0.014
    assert abs(stats.kendalltau(a, b)[0] - tau) < 0.018


def piecewise_cdf(t):
    return -np.expm1(-np.minimum(t, 0.5) - np.maximum(t - 0.5, 0) * np.e)


@pytest.mark.parametrize(
    ("generate", "params", "options", "cdf"),
    [
        (frailty_ph, {"Intercept": -2, "shape": 2}, {}, stats.weibull_min(2, scale=np.e).cdf),
        (frailty_ph, {}, {"baseline": "exponential"}, stats.expon.cdf),
        (frailty_ph, {"slope": 2}, {"baseline": "gompertz"}, stats.gompertz(0.5, scale=0.5).cdf),
        (frailty_ph, {"baseline[1]": 1}, {"baseline": "piecewise", "knots": [0.5]}, piecewise_cdf),
        (
            frailty_ph,
            {"baseline[1]": 1},
            {"baseline": "spline", "knots": [1, np.e]},  # the hazard is t
            stats.rayleigh.cdf,
        ),
        (frailty_aft, {"sigma_cluster": 0.8, "sigma": 0.6}, {}, stats.lognorm(1).cdf),
        (frailty_aft, {"sigma": 0.5}, {"dist": "weibull"}, stats.weibull_min(2).cdf),
        (frailty_aft, {"sigma": 0.5}, {"dist": "loglogistic"}, stats.fisk(2).cdf),
    ],
)
def test_margins(generate, params, options, cdf):
    data = generate(4000, 1, params=params, seed=3, **options)
    assert stats.kstest(data.time, cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("generate", "model", "truth", "options"),
    [
        *(
            (frailty_ph, cs.FrailtyPH, {"shape": 1.5, "theta": 0.4}, {"frailty": law})
            for law in ("gamma", "lognormal", "invgauss", "stable")
        ),
        (frailty_aft, cs.FrailtyAFT, {"sigma_cluster": 0.7, "sigma": 0.5}, {"dist": "weibull"}),
    ],
)
def test_the_matching_model_recovers_the_parameters(generate, model, truth, options):
    truth = pd.Series({"Intercept": 1, "treat": -0.5, "x": 0.3, "treat:x": 0.4} | truth)
    data = generate(1000, 3, params=truth, censored=0.3, seed=4, **options)
    res = model.from_formula("time + status ~ treat * x | cluster", data, **options).fit()
    assert list(res.params.index) == list(truth.index)
    assert (abs(res.params - truth) < 3.5 * res.bse).all()


@pytest.mark.parametrize("family", ["clayton", "gumbel1", "gumbel2"])
def test_bivariate_aft_recovers_the_parameters(family):
    names = ["1:Intercept", "1:x", "2:Intercept", "2:x", "1:shape", "2:shape", "theta"]
    truth = pd.Series([1, 0.5, 0.5, -0.3, 2, 0.8, 0.6], names)
    data = copula_pairs(2000, params=truth, family=family, censored=0.3, seed=5)
    formula = "time + status ~ x | cluster"
    res = cs.BivariateAFT.from_formula(formula, data, member="member", family=family).fit()
    assert list(res.params.index) == names
    assert (abs(res.params - truth) < 3.5 * res.bse).all()


@each_generator
@pytest.mark.parametrize("share", [0.1, 0.7])
@pytest.mark.parametrize("censor_time", [None, "fixed"])
def test_the_censored_share(generate, params, share, censor_time):
    data = generate(N, params=params, censored=share, censor_time=censor_time, seed=6)
    assert abs(1 - data.status.mean() - share) < 0.012
    assert (data.time[data.status == 0].nunique() == 1) == (censor_time == "fixed")


def test_a_fixed_end_comes_from_the_model_and_not_from_the_times():
    arguments = {"params": {"treat": -1, "theta": 1}, "censored": 0.4, "censor_time": "fixed"}
    (end,) = {frailty_ph(20, seed=seed, **arguments).time.max() for seed in range(4)}
    # The error here is that of the calibration alone.
    assert abs((1 / (1 + end) + 1 / (1 + end / np.e)) / 2 - 0.4) < 0.004


def test_random_censoring_makes_up_what_a_fixed_end_leaves():
    data = frailty_ph(N, 1, params={}, censored=0.5, censor_time=1.5, seed=7)
    assert abs(data.status.mean() - 0.5) < 0.014
    rate = np.sum((data.status == 0) & (data.time < 1.5)) / data.time.sum()
    assert abs(integrate.quad(lambda t: np.exp(-t - rate * t), 0, 1.5)[0] - 0.5) < 0.014
    assert abs(data.status.sum() / data.time.sum() - 1) < 0.04


def test_those_who_never_fail_need_censoring():
    cured = {"params": {"slope": -1}, "baseline": "gompertz", "seed": 8}
    assert abs(frailty_ph(500, censor_time=50, **cured).status.mean() - (1 - 1 / np.e)) < 0.06
    with pytest.raises(ValueError, match="never fail"):
        frailty_ph(20, **cured)


@each_generator
def test_a_seed_fixes_the_event_times_under_any_follow_up(generate, params):
    full = generate(30, params=params, seed=9)
    reordered = dict(reversed(params.items()))
    pd.testing.assert_frame_equal(
        generate(30, params=reordered, seed=np.random.default_rng(9)), full
    )
    assert not np.isin(generate(30, params=params, seed=10).time, full.time).any()
    cut = generate(30, params=params, censored=0.5, seed=9)
    assert_array_equal(cut.time == full.time, cut.status == 1)
    assert (cut.time <= full.time).all()


def test_visits_bracket_the_time_and_the_end_of_follow_up_is_one():
    ends = np.tile([1.5, np.inf], 100)
    data = frailty_ph(100, params={"Intercept": -1}, visits=[2, 1], censor_time=ends, seed=1)
    assert set(zip(data.lower, data.upper, strict=True)) == {
        *[(0, 1), (1, 1.5), (1, 2), (1.5, np.inf), (2, np.inf)]
    }
    events = data[data.status == 1]
    assert ((events.lower < events.time) & (events.time <= events.upper)).all()
    assert_array_equal(np.isfinite(data.upper), data.status)


def test_each_row_can_have_its_own_visits_and_miss_some():
    def visits(rng, n):
        times = rng.uniform(0.2, 0.8, (n, 5)).cumsum(axis=1)
        times[:, 1:][rng.random((n, 4)) < 0.3] = np.nan
        return times

    data = frailty_ph(2000, 1, params={"x": 0.5, "shape": 1.5}, visits=visits, seed=2)
    res = cs.ParametricPH.from_formula("Interval(lower, upper) ~ x", data).fit()
    assert (abs(res.params - [0, 0.5, 1.5]) < 3.5 * res.bse).all()


def test_layout():
    covariates = {
        "arm": "between",
        "dose": [5, 6, 7],
        "flag": lambda rng, n: np.arange(n) > 3,
        "shape": "within",
    }
    params = {"treat": 1, "shape": 1, "shape_": 2}
    data = frailty_ph(3, lambda rng, n: [1, 3, 2], params=params, covariates=covariates)
    assert data.drop(columns="time").to_dict("list") == {
        "cluster": [1, 2, 2, 2, 3, 3],
        "member": [1, 1, 2, 3, 1, 2],
        "arm": [0, 1, 1, 1, 0, 0],
        "dose": [5, 6, 6, 6, 7, 7],
        "flag": [0, 0, 0, 0, 1, 1],
        "shape": [0, 0, 1, 0, 0, 1],
        "treat": [0, 0, 1, 0, 0, 1],
        "status": [1] * 6,
    }
    assert frailty_aft(4, 1, params={"treat": 1}).treat.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("frailty", "theta"), [("gamma", 200), ("invgauss", 1e9), ("stable", 0.99)]
)
def test_extreme_frailties_give_usable_times(frailty, theta):
    data = frailty_ph(2000, params={"theta": theta}, frailty=frailty, censored=0.5, seed=3)
    assert (np.isfinite(data.time) & (data.time > 0)).all()
    assert_allclose(data.status.mean(), 0.5, atol=0.045)


@pytest.mark.parametrize(
    ("generate", "arguments", "message"),
    [
        (frailty_ph, {"params": {"sigma": 1}}, "unknown name 'sigma'.*shape, theta"),
        (frailty_ph, {"params": {"thta": 1}}, "unknown name"),
        (frailty_ph, {"params": {"intercept": 1}}, "unknown name"),
        (frailty_ph, {"params": {"shape": 2}, "baseline": "exponential"}, "unknown name"),
        (frailty_ph, {"params": {"baseline[1]": 1}}, "unknown name"),
        (frailty_aft, {"params": {"theta": 1}}, "unknown name"),
        (copula_pairs, {"params": {"3:x": 1}}, "unknown name"),
        (copula_pairs, {"params": {"1:theta": 1}}, "unknown name"),
        (copula_pairs, {"params": {"theta": 2}, "family": "gumbel1"}, "from 0 to 1"),
        (frailty_ph, {"params": {"theta": 1}, "frailty": "stable"}, "below 1"),
        (frailty_ph, {"params": {"shape": 0}}, "positive"),
        (frailty_aft, {"params": {"sigma_cluster": -1}}, "at least 0"),
        (frailty_ph, {"params": {"x": np.nan}}, "finite numbers"),
        (frailty_ph, {"frailty": lambda rng, n: -np.ones(n)}, "not negative"),
        (frailty_ph, {"baseline": "spline"}, "needs `knots`"),
        (frailty_ph, {"size": [2, 2]}, "each of the 5 clusters"),
        (frailty_ph, {"size": 1.5}, "whole number"),
        (frailty_ph, {"covariates": {"time": "normal"}}, "cannot be called"),
        (frailty_ph, {"covariates": {"x": "binry"}}, "Did you mean 'binary'"),
        (frailty_ph, {"covariates": {"x": [1, 2]}}, "10 rows or of the 5 clusters"),
        (frailty_ph, {"censored": 30}, "must be a share"),
        (frailty_ph, {"censor_time": "fixed"}, "together with"),
        (frailty_ph, {"censor_time": 0}, "positive"),
        (frailty_ph, {"censor_time": 1, "censored": 0.1}, "36.8% of the rows outlast"),
        (frailty_ph, {"visits": 3}, "list of times"),
        (frailty_ph, {"visits": [0]}, "after time 0"),
    ],
)
def test_refusals(generate, arguments, message):
    with pytest.raises(ValueError, match=message):
        generate(5, **{"params": {}} | arguments)


@pytest.mark.parametrize("name", ["terminal:alpha", "death:treat", "treat:terminal", "Alpha"])
def test_a_misnamed_parameter_of_recurrences_is_no_covariate(name):
    with pytest.raises(ValueError, match=r"unknown name .* The parts are 'event:' and 'terminal:'"):
        cs.simulate.recurrent_events(5, params={name: 0.5})


def test_an_unknown_part_is_an_interaction_with_a_warning_unless_it_is_a_covariate():
    with pytest.warns(cs.DataWarning, match="interaction with a new covariate `stay`"):
        cs.simulate.recurrent_events(5, params={"stay:treat": 0.5}, seed=1)
    params = {"death:treat": 0.5, "depth": 0.1, "event:depth:treat": 0.2}
    data = cs.simulate.recurrent_events(5, params=params, covariates={"death": "binary"}, seed=1)
    assert {"death", "depth", "treat"} < set(data)
