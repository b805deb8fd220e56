"""Tolerances are about four Monte Carlo errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from clustersurv.simulate import competing_risks

N = 20_000
each_model = pytest.mark.parametrize("model", ["cause_specific", "fine_gray"])


def test_cause_specific_incidence_is_the_integral_of_the_marginal_hazard():
    params = {"1:treat": 0.7, "1:shape": 2, "1:theta": 1, "2:Intercept": -0.5, "3:treat": -1}
    data = competing_risks(N, params=params, seed=1).query("treat == 1")
    ratio, rates = np.exp(0.7), np.exp([-0.5, -1])

    def survival(t):
        return np.exp(-rates.sum() * t) / (1 + ratio * t * t)

    hazards = [
        lambda t: 2 * ratio * t / (1 + ratio * t * t),
        lambda t: rates[0],
        lambda t: rates[1],
    ]
    for cause, hazard in enumerate(hazards, 1):
        expected = integrate.quad(lambda t, h=hazard: h(t) * survival(t), 0, 1)[0]
        assert abs(np.mean((data.time <= 1) & (data.cause == cause)) - expected) < 0.014


@pytest.mark.parametrize("theta", [0, 0.6])
@pytest.mark.parametrize("frailty", ["gamma", "lognormal", "invgauss", "stable"])
def test_fine_gray_incidence_does_not_depend_on_the_frailty(frailty, theta):
    params = {"treat": 0.7, "1:Intercept": -1, "1:shape": 2, "incidence": 0.3, "theta": theta}
    data = competing_risks(N, params=params, model="fine_gray", frailty=frailty, seed=1)
    for t in [1, 2, np.inf]:
        seen = ((data.time <= t) & (data.cause == 1)).groupby(data.treat).mean()
        expected = 1 - (1 + 0.3 * np.expm1(-t * t / np.e)) ** np.exp([0, 0.7])
        assert_allclose(seen, expected, atol=0.014)


def test_fine_gray_rows_are_joined_by_claytons_copula():
    data = competing_risks(N, params={"theta": 2}, model="fine_gray", seed=1)
    neither = (data.cause != 1).groupby(data.cluster).all().mean()
    assert abs(neither - (2 * 0.5**-2 - 1) ** -0.5) < 0.014


@each_model
@pytest.mark.parametrize("censor_time", [None, "fixed", 3])
def test_censoring_reaches_its_share_and_leaves_the_events(model, censor_time):
    options = {"params": {"x": 0.5, "theta": 0.5}, "model": model, "seed": 1}
    whole = competing_risks(N, **options)
    data = competing_risks(N, censored=0.4, censor_time=censor_time, **options)
    seen = data.cause > 0
    assert abs(seen.mean() - 0.6) < 0.018
    assert_array_equal(data[seen], whole[seen])
    assert (data.time < whole.time)[~seen].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"0:x": 1}}, "causes run from 1"),
        ({"params": {"2:shape": 0}}, "must be positive"),
        ({"params": {"1:thetta": 1}}, "unknown name"),
        ({"params": {"cause": 1}}, "cannot be called 'cause'"),
        ({"params": {"incidence": 0.2}}, "only model='fine_gray'"),
        ({"params": {"1:incidence": 0.2}, "model": "fine_gray"}, "takes no cause"),
        ({"params": {"incidence": 1}, "model": "fine_gray"}, "below 1"),
        ({"params": {}, "model": "fine_gray", "frailty": np.ones}, "not a function"),
        ({"params": {}, "model": "cox"}, "model"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        competing_risks(10, **options)
