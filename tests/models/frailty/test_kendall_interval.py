"""Confidence limits of Kendall's tau."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import clustersurv as cs
from cases import parametrize
from support import clustered, ignoring

FORMULA = "time + status ~ x + z | g"


@pytest.mark.parametrize("cov_type", ["nonrobust", "small_sample"])
def test_gamma_limits_are_those_of_theta(cov_type):
    res = cs.FrailtyPH.from_formula(FORMULA, clustered((4,) * 40)).fit(cov_type=cov_type)
    theta = res.conf_int(0.1).loc["theta"].to_numpy()
    lower, upper = theta / (theta + 2)
    assert_allclose(res.kendall_tau_interval(0.1), [lower, upper])
    assert f"(90% limits {lower:.4f} to {upper:.4f})" in res.summary(alpha=0.1).as_text()


def test_a_ratio_of_scales_by_the_delta_method():
    res = cs.FrailtyAFT.from_formula(FORMULA, clustered((4,) * 20)).fit(cov_type="small_sample")
    between, within = res.params[["sigma_cluster", "sigma"]]
    test = res.t_test([0, 0, 0, 1 / between, -1 / within])
    margin = stats.t.isf(0.025, np.ravel(test.df_denom)[0]) * np.ravel(test.sd)[0]
    ratio = between / within * np.exp([-margin, margin])
    expected = 2 / np.pi * np.arcsin(ratio**2 / (1 + ratio**2))
    assert_allclose(res.kendall_tau_interval(), expected)


@pytest.mark.slow
def test_at_zero_the_scale_is_refitted():
    data = clustered((2,) * 30, theta=0)
    data["g"] = np.argsort(np.argsort(data.time))
    data["g"] = np.minimum(data.g, 59 - data.g)  # the shortest time is paired with the longest
    model = cs.FrailtyAFT.from_formula(FORMULA, data)
    with ignoring(cs.BoundaryWarning):
        res = model.fit()
    assert res.kendall_tau == 0
    at_limit = model.fit_constrained({"sigma_cluster": res.conf_int().loc["sigma_cluster", 1]})
    file = io.BytesIO()
    res.save(file, remove_data=True)
    saved = cs.load(io.BytesIO(file.getvalue()))
    assert_allclose(saved.kendall_tau_interval(), [0, at_limit.kendall_tau], rtol=1e-6)
    assert np.isnan(saved.kendall_tau_interval(0.2)[1])


@pytest.mark.slow
def test_two_random_intercepts_by_the_delta_method():
    data = clustered((6,) * 30, slope=1.0)
    formula = "time + status ~ x + (1 | g) + (1 | k)"
    res = cs.MixedAFT.from_formula(formula, data.assign(k=data.groupby("g").cumcount())).fit()

    def log_ratio(params):
        return np.log(np.hypot(*params[-2:]) / params[-3])

    params = res.params.to_numpy()
    gradient = optimize.approx_fprime(params, log_ratio, 1e-8)
    margin = stats.norm.isf(0.025) * np.sqrt(gradient @ res.cov_params() @ gradient)
    ratio = np.exp(log_ratio(params) + np.array([-margin, margin]))
    expected = 2 / np.pi * np.arcsin(ratio**2 / (1 + ratio**2))
    assert_allclose(res.kendall_tau_interval(), expected, rtol=1e-5)


def test_a_fixed_parameter_has_no_limits_in_the_summary():
    res = cs.FrailtyPH.from_formula(FORMULA, clustered((4,) * 20)).fit_constrained({"theta": 2})
    assert_allclose(res.kendall_tau_interval(), [0.5, 0.5])
    assert "% limits" not in res.summary().as_text()


@parametrize(
    lambda case: case.name.startswith(("Frailty", "Mixed", "BivariateAFT", "Joint")), costly=True
)
def test_every_model_with_a_tau_has_limits(case):
    res = case.fitted()
    try:
        tau = res.kendall_tau
    except ValueError:
        with pytest.raises(ValueError, match="Kendall's tau"):
            res.kendall_tau_interval()
        assert "Kendall" not in res.summary().as_text()
        return
    lower, upper = res.kendall_tau_interval()
    assert -1 <= lower <= tau <= upper <= 1
    assert (f"{lower:.4f} to {upper:.4f}" in res.summary().as_text()) == (lower < upper)
