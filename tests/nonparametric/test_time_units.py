"""Timedeltas beside a response whose unit is unknown."""

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs

DATA, FORMULA = cs.datasets.load("leukemia"), "time + status ~ treat"
CALLS = {
    "split_times": lambda d, t: cs.split_times(d, "time", "status", at=[t]),
    "step_hazard": lambda d, t: cs.step_hazard(FORMULA, d, breaks=[t]).table,
    "survival": lambda d, t: cs.kaplan_meier(FORMULA, d).survival(t),
    "summary": lambda d, t: cs.kaplan_meier(FORMULA, d).summary(np.array([t])).frame,
    "restricted_mean": lambda d, t: cs.kaplan_meier(FORMULA, d).restricted_mean(t),
    "curve_contrast": lambda d, t: cs.curve_contrast(FORMULA, d, times=t),
    "predict": lambda d, t: (
        cs.CoxPH.from_formula(FORMULA, d).fit().predict(d[:2], which="survival", times=t)
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_timedelta_is_read_in_days_with_a_warning_unless_the_response_is_one(call):
    expected, duration = call(DATA, 10), pd.Timedelta(days=10)
    with pytest.warns(cs.DataWarning, match="timedelta but `time` is a plain number") as caught:
        found = call(DATA, duration)
    assert len(caught) == 1
    pd.testing.assert_frame_equal(found, expected)
    in_days = DATA.assign(time=pd.to_timedelta(DATA.time, unit="D"))
    pd.testing.assert_frame_equal(call(in_days, duration), expected)
