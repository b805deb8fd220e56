"""Times simulated from a fit follow that fit's own curves."""

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from support import clustered

DATA = clustered([2] * 1000, censored=0.1, seed=1)


def assert_frequency(happened, chances):
    """Hold a count of independent events within 3.5 standard deviations of its mean."""
    assert abs(np.sum(happened - chances)) < 3.5 * np.sqrt(np.sum(chances * (1 - chances)))


def survival(res, data, time):
    return res.predict(data, which="survival", times=time).to_numpy().ravel()


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
def test_late_entrants_are_drawn_given_that_they_lived_to_enter(model):
    data = DATA.assign(entry=6.0 * (DATA.k - 1)).query("time > entry")
    res = model.from_formula("Surv(entry, time, status) ~ x", data).fit()
    late = res.simulate(censor_time=np.inf, seed=1).query("entry > 0")
    assert_frequency(late.time > 10, survival(res, late, 10) / survival(res, late, 6))


def test_each_stratum_is_drawn_with_its_own_shape():
    data = DATA.assign(time=DATA.time ** (1 + DATA.g % 2))
    res = cs.ParametricPH.from_formula("time + status ~ x + strata(site)", data).fit()
    for _, rows in res.simulate(censor_time=np.inf, seed=1).groupby("site"):
        assert_frequency(rows.time > 20, survival(res, rows, 20))


def test_frailty_cox_draws_follow_the_population_averaged_curve():
    res = cs.FrailtyCox.from_formula("time + status ~ x | g", DATA).fit()
    first = res.simulate(censor_time=np.inf, seed=1).query("k == 1")
    for time in 4, 20:
        assert_frequency(first.time > time, survival(res, first, time))


def test_an_event_may_be_censored_at_its_own_time_as_often_as_the_weights_say():
    kinds = pd.DataFrame({"time": [1.0, 1.0, 2.0], "status": [1, 0, 0], "w": [1, 3, 1]})
    data = pd.concat([kinds] * 500, ignore_index=True)
    model = cs.ParametricPH.from_formula("time + status ~ 1", data, weights="w")
    # With almost no hazard, every row shows its censoring time.
    res = model.fit_constrained({"Intercept": -30, "shape": 1})
    with pytest.warns(cs.DataWarning, match="whatever its weight"):
        new = res.simulate(seed=1)
    assert_frequency(new.time[data.status == 1] == 1, np.full(500, 3 / 4))
