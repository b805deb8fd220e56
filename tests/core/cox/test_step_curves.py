import numpy as np
import pytest
from numpy.testing import assert_array_equal

import clustersurv as cs


@pytest.mark.parametrize("model", [cs.CoxPH, cs.FrailtyCox])
def test_the_share_failed_at_an_event_time_has_that_time_as_its_quantile(model):
    data = cs.simulate.frailty_ph(60, params={"treat": -0.5, "theta": 1}, censored=0.3, seed=1)
    res = model.from_formula("time + status ~ treat | cluster", data).fit()
    times = np.sort(data.time[data.status == 1])
    failed = 1 - np.ravel(res.predict(data[:1], which="survival", times=times))
    assert_array_equal(np.ravel(res.predict(data[:1], which="quantile", q=failed)), times)
