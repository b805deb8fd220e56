"""Input that is refused, with its cause."""

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from inputs.grid import MATCHED, assert_same, each, over
from inputs.subjects import ROW, pairs, put


def refused(message):
    return pytest.raises((cs.DataError, cs.FormulaError), match=message)


def cells(**values):
    return lambda data: put(data, [4, 7], **values)


STATUS_FAULTS = {
    "one_and_two": (lambda d: d.assign(status=d.status + 1), "1, 2 .*if it is 1, or .*if it is 2"),
    "words": (
        lambda d: d.assign(status=np.where(d.status, "dead", "alive")),
        "if it is 'alive', or .*if it is 'dead'",
    ),
}
RESPONSE_FAULTS = {
    "dates": (
        lambda d: d.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.day, unit="D")),
        "`time` holds dates, but a duration is expected",
    ),
    "negative": (cells(time=-1), "`time` .* rows 4, 7"),
    "infinite": (cells(time=np.inf), "`time` .*finite .*rows 4, 7"),
    "decimal_comma": (cells(time="3,5"), r"'3,5' \(rows 4, 7\).*decimal"),
    "unit": (cells(time="12 days"), r"'12 days' \(rows 4, 7\)"),
    "bound": (cells(time=">30"), "'>30'.*censored"),
    "swapped": (
        lambda d: d.assign(time=d.status, status=d.time),
        "`time` looks like a status and `status` like a time",
    ),
}


@over()
@each(
    **RESPONSE_FAULTS,
    no_events=(lambda d: d.assign(status=0), "no events"),
    no_rows=(lambda d: d[:0], "no rows"),
    no_rows_left=(lambda d: d.assign(time=np.nan), "No rows are left .*`time`"),
)
def test_faults_in_the_response(subject, case):
    change, message = case
    with refused(message):
        subject(change(pairs()))


@over("two values")
@each(**STATUS_FAULTS)
def test_a_status_with_other_values(subject, case):
    change, message = case
    with refused(message):
        subject(change(pairs()))


@each(**STATUS_FAULTS, **RESPONSE_FAULTS)
def test_split_times_refuses_the_same_faults(case):
    change, message = case
    with refused(message):
        cs.split_times(change(pairs()), "time", "status", at=[5])


@over()
@each(
    entry=("Surv(other, time, status)", 100, "not before the exit `time` in rows 4, 7"),
    interval=("Interval(other, time)", 100, "`time` is below `other` in rows 4, 7"),
)
def test_ends_in_the_wrong_order(subject, case):
    response, value, message = case
    with refused(message):
        subject(put(pairs().assign(other=0.0), [4, 7], other=value), response)


@over("log time")
def test_zero_time_in_a_model_for_log_time(subject):
    with refused("`time` is zero in row 4.*zeros"):
        subject(put(pairs(), [4], time=0))


@over("zero time")
def test_zero_time_elsewhere(subject):
    assert np.isfinite(subject(put(pairs(), [4], time=0)).numbers).any()


@over("terms")
@each(
    mark=("n/a", r"mostly numbers, but also 'n/a'.*`C\(x\)`"),
    comma=("3,5", r"mostly numbers, but also '3,5'.*`C\(x\)`"),
    infinite=(np.inf, "`x` is infinite in rows 4, 7"),
)
def test_stray_values_in_a_term(subject, case):
    with refused(case[1]):
        subject(put(pairs(), [4, 7], x=case[0]), terms="x")


@over("terms")
def test_c_insists_on_levels(subject):
    outcome = subject(put(pairs(), ROW[::7], x="n/a"), terms="C(x)")
    assert_same(outcome, subject(put(pairs(), ROW[::7], x=2), terms="C(x)"))


@over("weights argument")
@each(
    negative=(lambda d: put(d, [4, 5], w=-1).w, "`weights` is negative in rows 4, 5"),
    short_series=(lambda d: d.w.drop([4, 5]), "does not cover rows 4, 5"),
)
def test_faults_in_weights(subject, case):
    with refused(case[1]):
        subject(weights=case[0](pairs()))


@over()
def test_a_subset_whose_index_does_not_cover_the_data(subject):
    with refused("`subset` does not cover rows 4, 5"):
        subject(subset=(pairs().day > 0).drop([4, 5]))


@over("coefficients")
def test_collinear_terms(subject):
    with refused(r"collinear.*`x` is determined by `arm\[T.placebo\]`"):
        subject(terms="arm + x")


@over("matching")
def test_a_term_that_the_sets_absorb(subject):
    with refused("`site` does not vary within.*frailty model.*robust errors"):
        subject(terms="arm + site")


@over("baselines by stratum")
def test_a_term_that_the_strata_absorb(subject):
    with refused("`site` does not vary within"):
        subject(terms="arm + site + strata(site)")


@over("bar")
def test_no_bar(subject):
    with refused(r"needs clusters.*\| pair"):
        subject(bar=None)


@over()
def test_a_second_bar(subject):
    with refused("at most one bar"):
        subject(bar="site | g")


@over(only=MATCHED | {"FrailtyAFT", "BivariateAFT", "BivariateBuckleyJames", "joint_survival"})
def test_only_singletons(subject):
    with refused("has one row.*ParametricAFT"):
        subject(pairs().assign(g=ROW))


@pytest.mark.parametrize(
    ("model", "terms", "frailty"),
    [(cs.FrailtyPH, "z", "stable"), (cs.FrailtyCox, "z", "stable"), (cs.FrailtyCox, "1", "gamma")],
)
def test_only_singletons_under_a_frailty_that_they_cannot_identify(model, terms, frailty):
    with refused("has one (row|survival time).*(CoxPH|ParametricPH)"):
        model.from_formula(f"time + status ~ {terms} | g", pairs().assign(g=ROW), frailty=frailty)


@over("robust errors")
def test_one_cluster_with_robust_errors(subject):
    with refused("two clusters|one cluster"):
        subject(pairs().assign(g=1, k=ROW), fit={"cov_type": None})


@over(only={"FrailtyCox"})
def test_one_cluster_beside_a_free_baseline(subject):
    with refused("one cluster of `g`.*CoxPH"):
        subject(pairs().assign(g=1))


@over("prediction")
def test_an_unseen_level(subject):
    with refused("`arm` has 'other'.*knows 'drug', 'placebo'"):
        subject.clean().fit.predict(pairs().assign(arm="other"))


@over(only={"CoxPH", "MatchedCox", "stepwise"})
def test_exact_ties_beyond_the_limit(subject):
    data = pairs().sample(4000, replace=True, random_state=0).assign(time=1.0, g=1)
    with refused("limited to 1,000 events.*ties='efron'"):
        subject(data, ties="exact", fit={"cov_type": "nonrobust"})


@over(only={"joint_survival"})
def test_a_grid_beyond_the_limit(subject):
    with refused("limit of 5,000,000 points.*fewer times"):
        subject(s=np.arange(1e5), t=np.arange(1e5))


def test_splitting_beyond_the_limit():
    with refused("limit is 20,000,000.*fewer cut points"):
        cs.split_times({"time": np.arange(1.0, 8000), "status": 1}, "time", "status")
