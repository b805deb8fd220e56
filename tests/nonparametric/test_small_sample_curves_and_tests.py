import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from support import clustered, ignoring, reference

STORED = reference("few_clusters")
LUNG = cs.datasets.load("lung").dropna(subset="inst")
DATA = clustered([4, 9, 20] * 4, seed=2).assign(three=lambda d: d.index % 3, s=lambda d: d.z > 0)
close = partial(assert_allclose, rtol=1e-7)
small_test = partial(cs.rank_test, cov_type="small_sample")
small_curve = partial(cs.kaplan_meier, cov_type="small_sample")
FUNCTIONS = [cs.rank_test, cs.kaplan_meier, cs.step_hazard]


def test_stored_rank_test():
    result = small_test(STORED["lung-rank"]["formula"], LUNG)
    close([result.statistic, *result.df, result.pvalue], [*STORED["lung-rank"]["values"].values()])
    close(2 * stats.t.cdf(result.z, result.df[1]), result.pvalue)
    assert "small-sample over 18 clusters" in repr(pickle.loads(pickle.dumps(result)))


def test_stored_curve():
    km, stored = small_curve(STORED["lung-curve"]["formula"], LUNG), STORED["lung-curve"]["values"]
    close(km.table[km.table.time.isin(stored["time"])][list(stored)], pd.DataFrame(stored))
    assert km.quantile().lower[0] == km.table.time[km.table.lower <= 0.5].min()
    text = repr(pickle.loads(pickle.dumps(km)))
    assert "small-sample, over 18 clusters" in text and "11.5" in text


@pytest.mark.parametrize("test", ["logrank", "gehan", "peto", "tarone_ware"])
def test_weights_splitting_and_the_order_of_groups_change_nothing(test):
    data, terms = DATA.assign(w=1 + DATA.index % 2), " ~ three + strata(s) | g"
    result = small_test("time + status" + terms, data, test, weights="w")
    repeated = data.loc[data.index.repeat(data.w)].assign(three=lambda d: -d.three)
    cut = data.time.median()
    early = repeated.assign(a=0.0, time=repeated.time.clip(upper=cut))
    early["status"] = repeated.status * (repeated.time <= cut)
    split = pd.concat([early, repeated[repeated.time > cut].assign(a=cut)], ignore_index=True)
    other = small_test("Surv(a, time, status)" + terms, split, test)
    close([other.statistic, *other.df], [result.statistic, *result.df])


@pytest.mark.parametrize("options", [{"test": "gehan"}, {"test": "peto"}, {"breaks": [0.5, 1, 3]}])
def test_many_clusters_agree_with_the_robust_test(options):
    data = clustered([3] * 1000).assign(arm=lambda d: d.g % 2)
    run = partial(cs.rank_test, "time + status ~ arm | g", data, **options)
    close(run(cov_type="small_sample").z, run().z, rtol=0.01)


@pytest.mark.parametrize(
    "estimate", [cs.kaplan_meier, cs.step_hazard, partial(cs.step_hazard, breaks=[0.5, 1, 2])]
)
def test_equal_clusters_give_the_usual_factor_and_degrees_of_freedom(estimate):
    data = clustered([8] * 12).assign(arm=lambda d: d.g < 5)
    with pytest.warns(cs.BiasWarning, match="cov_type='small_sample'"):
        plain = estimate("time + status ~ arm | g", data)
    small = estimate("time + status ~ arm | g", data, cov_type="small_sample")
    pairs = [(plain.table, small.table)]
    if estimate is cs.kaplan_meier:
        pairs.append((plain.restricted_mean(0.5), mean := small.restricted_mean(0.5)))
        close(mean.estimate - mean.lower, stats.t.isf(0.025, [6, 4]) * mean.se)
    for before, after in pairs:
        count = np.where(after.group, 5, 7)
        close(after.df, count - 1)
        close(after.se, before.se * np.sqrt(count / (count - 1)), rtol=1e-5)
        assert "df" not in before


@pytest.mark.parametrize("function", FUNCTIONS)
def test_cov_type_is_checked_and_the_default_warns(function):
    run = partial(function, "time + status ~ x | g", DATA)
    with pytest.warns(cs.BiasWarning, match="only 12 clusters.*cov_type='small_sample'"):
        assert "cov_type='small_sample'" in repr(run())
    plain = run(cov_type="nonrobust")
    pd.testing.assert_frame_equal(plain.table, function("time + status ~ x", DATA).table)
    assert "ignores the clusters" in repr(plain)
    assert "ignores" not in repr(function("time + status ~ x", DATA, cov_type="nonrobust"))
    assert "over 132 rows" in repr(function("time + status ~ x", DATA, cov_type="robust"))
    for wrong in ("jackknife", "small"):
        with pytest.raises(ValueError, match=wrong):
            run(cov_type=wrong)
    for count in (1, 2):
        with pytest.raises(cs.DataError, match="at least three clusters"):
            run(subset=DATA.g.between(1, count), cov_type="small_sample")
    with pytest.warns(cs.BiasWarning, match="Two clusters are too few"):
        run(subset=DATA.g.between(1, 2))


def test_a_curve_in_few_of_many_clusters_warns():
    data = clustered([4] * 80).assign(arm=lambda d: d.g < 10)
    with pytest.warns(cs.BiasWarning, match="group True rest on fewer than 30.*small_sample"):
        cs.kaplan_meier("time + status ~ arm | g", data)
    with pytest.warns(cs.BiasWarning, match="left missing for group True"):
        table = small_curve("time + status ~ arm | g", data.assign(arm=data.g < 2)).table
    assert table.se[table.group].isna().all() and table.se[~table.group].notna().any()


def test_tests_without_the_option_say_so():
    with pytest.warns(cs.BiasWarning, match="cov_type='small_sample' in rank_test"):
        cs.exponential_test("time + status ~ x | g", DATA)
    for test in ("zelen", "observed_expected"):
        with pytest.raises(cs.FormulaError, match=f"{test}.*small_sample"):
            small_test("time + status ~ x", DATA, test)


@pytest.mark.parametrize(
    ("arm", "cause"),
    [
        (DATA.g == 2, "lies in one cluster"),
        ((DATA.g == 2) & (DATA.x == 1), "lies in one cluster"),
        (DATA.index % 13, "12 clusters can compare 12 groups"),
    ],
)
def test_untestable_groups_have_no_p_value(arm, cause):
    run = partial(cs.rank_test, "time + status ~ arm | g", DATA.assign(arm=arm))
    with pytest.warns(cs.BiasWarning, match=cause):
        result = run(cov_type="small_sample")
    assert np.isnan(result.pvalue) and cause in result.notes[-1]
    with pytest.warns(cs.BiasWarning, match=cause), ignoring(cs.DataWarning):
        assert run().pvalue > 0.05


def test_identical_clusters_have_no_p_value():
    copies = pd.concat([DATA[DATA.g == 2].assign(g=g) for g in range(6)], ignore_index=True)
    with pytest.warns(cs.BiasWarning, match="same in every cluster"):
        assert np.isnan(small_test("time + status ~ x | g", copies).pvalue)


def test_a_group_that_is_never_at_risk_is_left_out():
    idle = pd.concat([DATA, DATA[3:5].assign(x=2, time=0, status=0)], ignore_index=True)
    with pytest.warns(cs.DataWarning, match="1 degrees"):
        result = small_test("time + status ~ x | g", idle)
    close(result.pvalue, small_test("time + status ~ x | g", DATA).pvalue)
