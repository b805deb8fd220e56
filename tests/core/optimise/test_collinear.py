"""Rounding error from nearly collinear columns is told apart from separation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs


def nearly_equal_columns(seed, gap):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=10)
    z = x + gap * rng.normal(size=10)
    return pd.DataFrame({"x": x, "z": z, "d": (z - x) / gap, "t": rng.exponential(size=10), "e": 1})


@pytest.mark.parametrize("gap", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 7])
def test_a_penalised_fit_agrees_with_its_well_conditioned_form(seed, gap):
    data = nearly_equal_columns(seed, gap)
    res = cs.CoxPH.from_formula("t + e ~ x + z", data, firth=True).fit()
    expected = cs.CoxPH.from_formula("t + e ~ x + d", data, firth=True).fit()
    assert res.converged
    assert_allclose([res.params.sum(), res.params["z"] * gap], expected.params, atol=1e-4)
    assert_allclose(res.bse["z"] * gap, expected.bse["d"], rtol=1e-3)


@pytest.mark.parametrize("gap", [1e-3, 1e-5])
@pytest.mark.parametrize("cause", ["x", "d", "w"])
def test_separation_is_still_found(cause, gap):
    data = nearly_equal_columns(0, gap).assign(w=np.arange(10) % 2)
    data["t"] += 100 * data[cause].rank()
    with pytest.warns(cs.SeparationWarning):
        res = cs.CoxPH.from_formula("t + e ~ x + z" + " + w" * (cause == "w"), data).fit()
    assert not res.converged


@pytest.mark.parametrize("seed", [29, 89, 116, 134, 188, 191, 242, 288])
def test_a_likelihood_that_rounds_to_one_is_no_maximum(seed):
    data = nearly_equal_columns(seed, 1e-5)
    data["t"] += 100 * data.x.rank()
    # Which warning it is depends on the rounding.
    with pytest.warns(Warning, match="no finite estimate|did not converge"):
        assert not cs.CoxPH.from_formula("t + e ~ x + z", data).fit().converged
