"""Frailty fits end on the highest peak, whatever the sizes of the clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.core.optimise.newton import maximise
from support import clustered, numerical_gradient

LAWS = ["gamma", "lognormal", "invgauss"]


def two_peaks(copies=1):
    time = [int(t) for t in "4442341142111141111111422411"]
    status = [int(s) for s in "1110110110001010011101101111"]
    noise = np.random.default_rng(16).normal(size=28)
    data = pd.DataFrame({"time": time, "status": status, "x": np.arange(28) % 2, "z": noise})
    return pd.concat([data] * copies, ignore_index=True).assign(g=np.arange(28 * copies) // 2)


@pytest.mark.parametrize("copies", [1, 10])
def test_a_peak_at_zero_gives_way_to_a_higher_one(copies):
    model = cs.FrailtyPH.from_formula("time + status ~ x + z | g", two_peaks(copies))
    first, res = maximise(model._likelihood), model.fit()
    assert first.at_boundary
    assert res.converged
    assert res.llf > first.value + 2 * copies
    assert_allclose(res.params, model.fit([-3, 0, 0, 7, 6]).params, rtol=1e-6)


@pytest.mark.slow
def test_the_null_model_of_a_test_is_on_its_highest_peak():
    model = cs.FrailtyPH.from_formula("time + status ~ x + z | g", two_peaks())
    null = cs.FrailtyPH.from_formula("time + status ~ 1 | g", two_peaks()).fit()
    assert_allclose(model.fit().llnull, null.llf)
    assert_allclose(model.fit_constrained("x = 0, z = 0").llf, null.llf)


@pytest.mark.parametrize("frailty", LAWS)
def test_one_huge_cluster_among_single_rows_converges(frailty):
    data = clustered([10_001] + [1] * 9_999)
    res = cs.FrailtyPH.from_formula("time + status ~ x | g", data, frailty=frailty).fit()
    assert res.converged


@pytest.mark.parametrize("frailty", LAWS)
def test_the_hessian_is_right_when_every_cluster_has_one_row(frailty):
    model = cs.FrailtyPH.from_formula("time + status ~ z | g", clustered([1] * 60), frailty=frailty)
    params = np.array([-3.0, -0.4, 1.5, 0.8])
    expected = numerical_gradient(model.score, params, np.full(4, 1e-3))
    assert_allclose(model.hessian(params), expected, rtol=1e-6)
