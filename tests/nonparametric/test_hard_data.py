"""Small, tied and degenerate data end in an answer or in one of our errors."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import ignoring

few_clusters = pytest.mark.filterwarnings("ignore:With only .*small_sample")


def hard_data(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([6, 8, 12, 60])
    row = np.arange(n)
    times = [
        rng.integers(0, 3, n),
        np.full(n, 5),
        np.where(row % 2, 5 + rng.random(n), 5),
        np.exp(rng.normal(0, 12, n)),
        rng.choice([0.3, 0.1 + 0.2, 0.7], n),
    ]
    events = [row >= 0, row < 0, row == rng.integers(n), row % 2 == 0, rng.random(n) < 0.6]
    data = pd.DataFrame({"t": times[seed % 5], "s": events[seed // 5 % 5] * 1, "g": row // 2})
    return data.assign(
        x=rng.permutation(row % 2) if rng.random() < 0.5 else row % 2,
        member=row % 2,
        a=data.t * rng.choice([0, 0.5, 0.99], n),
        upper=np.where(data.s, data.t * rng.choice([1, 1.5], n), np.inf),
        w=[1, rng.integers(1, 4, n), rng.random(n) + 0.01][rng.integers(3)],
    )


@pytest.mark.parametrize(
    "seed", [*range(25), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(25, 100))]
)
def test_no_raw_error_or_numpy_warning(seed):
    data = hard_data(seed)
    formula = ["t + s ~ x", "t + s ~ x | g", "Surv(a, t, s) ~ x", "Surv(a, t, s) ~ x | g"][seed % 4]
    ours = cs.DataError, cs.FormulaError
    with ignoring(cs.ClusterSurvWarning):
        for function, text in [
            (cs.kaplan_meier, formula),
            (cs.step_hazard, formula),
            (cs.turnbull, "Interval(t, upper) ~ x"),
        ]:
            with suppress(*ours):
                curve = function(text, data, weights="w")
                values = curve.survival([0, 1, 5])
                assert repr(curve) and not ((values < 0) | (values > 1 + 1e-12)).any(axis=None)
        for function in cs.rank_test, cs.exponential_test, cs.permutation_test:
            with suppress(*ours):
                assert 0 <= function(formula, data, weights="w").pvalue <= 1
        with suppress(*ours):
            assert repr(cs.joint_survival("t + s ~ 1 | g", data, member="member"))


@pytest.mark.parametrize("weight", [1, 0.1, 1e6])
@few_clusters
def test_robust_errors_that_cancel_are_missing(weight):
    row = np.arange(60)
    data = pd.DataFrame({"t": np.where(row % 3, 5 + row, 5), "g": row // 3, "w": weight})
    with pytest.warns(cs.BiasWarning, match="robust error is zero at time 5"):
        km = cs.kaplan_meier("t ~ 1 | g", data, weights="w")
    errors = km.table[["se", "lower", "upper", "cumhaz_se"]]
    assert errors.iloc[0].isna().all() and (errors[1:-1] > 0).all(axis=None)
    assert km.restricted_mean(5.5).se.isna().all() and km.restricted_mean(4).se[0] == 0
    steps = cs.step_hazard("t ~ 1 | g", data, weights="w", breaks=[5.5])
    assert steps.table.se.isna().tolist() == [True, False] and "limits are missing" in repr(steps)


@few_clusters
def test_groups_alike_in_every_cluster_warn():
    data = pd.DataFrame({"t": np.repeat(np.arange(1, 13) / 7, 2), "x": [0, 1] * 12})
    data["g"] = data.index // 2
    with pytest.warns(cs.DataWarning, match="groups fare alike"):
        assert cs.rank_test("t ~ x | g", data).df == 0
    for function in cs.exponential_test, cs.permutation_test:
        with pytest.raises(cs.DataError, match="all alike"):
            function("t ~ x | g", data)


def test_curve_at_zero_can_be_started_later_as_advised():
    data = pd.DataFrame({"a": [40, 45, 45, 45, 45], "t": [45, 51, 52, 53, 54], "s": 1})
    with pytest.warns(cs.DataWarning, match="falls to zero at 45.*drop the rows that end by"):
        assert "falls to zero" in repr(cs.kaplan_meier("Surv(a, t, s) ~ 1", data))
    later = data[data.t > 45].assign(a=lambda d: d.a.clip(lower=45))
    assert_allclose(cs.kaplan_meier("Surv(a, t, s) ~ 1", later).survival(52), 0.5)
