"""Gray's test: his own variance, and the Fine-Gray score test for clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import case_data, clustered, few_clusters, reference

COV_TYPES = ["nonrobust", "robust", "small_sample", "jackknife"]


def causes(sizes=(3,) * 45, **options):
    data = clustered(sizes, **options)
    return data.assign(cause=data.status * (1 + (data.index % 4 == 0)))


@pytest.mark.parametrize("name", ["mgus_gray", "marrow_gray"])
def test_stored_values(name):
    case = reference("competing")[name]
    test = cs.gray_test(case["formula"], case_data(case | {"covariates": []}), **case["options"])
    for key, value in case["values"].items():
        assert getattr(test, key) == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("cause", "statistic"), [("death", 309.49526059328), ("progression", 6.90499562634)]
)
def test_three_groups_with_ties_and_strata_agree_with_cmprsk(cause, statistic):
    mgus = cs.datasets.load("mgus")
    data = mgus.assign(year=np.ceil(mgus.time / 12), band=np.digitize(mgus.age, [65, 78]))
    test = cs.gray_test("year + cause ~ band + strata(male)", data, cause, censored="censored")
    assert (test.statistic, test.df) == (pytest.approx(statistic, rel=1e-10), 2)
    counts = pd.crosstab(data.band, data.cause)
    assert test.table["observed"].tolist() == counts[cause].tolist()
    assert (test.table.n - test.table.observed - test.table.competing == counts.censored).all()


def test_both_variances_go_with_one_score():
    own = cs.gray_test("day + cause ~ arm + strata(site)", causes())
    robust = cs.gray_test("day + cause ~ arm + strata(site) | g", causes())
    assert_allclose(robust.table, own.table)
    assert own.table["expected"].sum() == pytest.approx(own.table["observed"].sum())


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
@pytest.mark.parametrize("response", ["day + status", "Surv(entry, time, status)"])
def test_one_cause_gives_the_log_rank_test(response, cov_type):
    formula = f"{response} ~ arm + strata(site) | g"
    ours, rank = (f(formula, causes(), cov_type=cov_type) for f in (cs.gray_test, cs.rank_test))
    assert_allclose([ours.statistic, ours.pvalue], [rank.statistic, rank.pvalue])
    assert_allclose(ours.cov, rank.cov)


@pytest.mark.slow
def test_robust_covariance_is_from_the_derivatives_in_the_cluster_weights():
    data = causes((10,) * 8)

    def test(weights):
        formula = "Surv(entry / 9, day, cause) ~ x + strata(z > 0) | g"
        return cs.gray_test(formula, data, weights=weights, cov_type="small_sample")

    def score(g, step):
        return test(data.w * (1 + step * (data.g == g))).table["score"].iloc[1]

    slopes = np.array([score(g, 1e-5) - score(g, -1e-5) for g in range(8)]) / 2e-5
    assert test("w").cov.iloc[1, 1] == pytest.approx(slopes @ slopes, rel=1e-6)


def test_jackknife_is_that_of_one_newton_step():
    data = causes((8,) * 8, censored=0)
    # Without censoring, Fine-Gray is Cox with the competing events censored at the end.
    cox = data.assign(time=data.time.where(data.cause == 1, 1e9), status=data.cause == 1)

    def step(rows):
        model = cs.CoxPH.from_formula("time + status ~ x", rows)
        return -model.score(np.zeros(1))[0] / model.hessian(np.zeros(1))[0, 0]

    variance = 7 * np.var([step(cox[cox.g != g]) for g in range(8)])
    test = cs.gray_test("time + cause ~ x | g", data, cov_type="jackknife")
    assert (test.z, test.df) == (pytest.approx(step(cox) / np.sqrt(variance)), (1, 7))
    assert "jackknife over 8 clusters" in str(test)


@pytest.mark.parametrize(
    "formula",
    ["day + cause ~ arm", "day + cause ~ arm | g", "Surv(entry, time, cause) ~ arm"],
)
def test_whole_weights_are_repeated_rows(formula):
    data = causes()
    weighted = cs.gray_test(formula, data, weights="w")
    repeated = cs.gray_test(formula, data.loc[data.index.repeat(data.w)])
    assert weighted.statistic == pytest.approx(repeated.statistic)
    assert_allclose(weighted.table, repeated.table)


def test_splitting_follow_up_changes_nothing():
    data = causes().assign(start=0.0)
    early = data.assign(time=data.time / 2, cause=0)
    split = pd.concat([early, data.assign(start=early.time)])
    test = cs.gray_test("Surv(start, time, cause) ~ arm | g", split)
    assert test.statistic == pytest.approx(cs.gray_test("time + cause ~ arm | g", data).statistic)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_groups_that_never_meet_lose_a_degree_of_freedom_or_are_refused(cov_type):
    data = causes()
    with pytest.warns(cs.DataWarning, match="1 degrees of freedom, not 2"):
        cs.gray_test("time + cause ~ arm + strata(arm == 'c') | g", data, cov_type=cov_type)
    with pytest.raises(cs.DataError, match="cannot be compared"):
        cs.gray_test("time + cause ~ x + strata(x > 0) | g", data, cov_type=cov_type)


@pytest.mark.parametrize("cov_type", COV_TYPES[1:])
def test_identical_groups_give_no_statistic_from_rounding(cov_type):
    data = pd.concat([causes().assign(x=x) for x in (0, 1)])
    with pytest.warns(cs.ClusterSurvWarning):
        test = cs.gray_test("time + cause ~ x | g", data, cov_type=cov_type)
    assert not test.statistic > 0


@few_clusters
def test_rows_that_go_on_after_an_event_are_warned_of():
    with pytest.warns(cs.DataWarning, match="up to its first event"):
        test = cs.gray_test("Surv(start, stop, status) ~ treat | id", cs.datasets.load("cgd"))
    assert "rates of events" not in str(test)


def test_few_clusters_are_warned_of_and_the_note_survives_pickling():
    with pytest.warns(cs.BiasWarning, match="cov_type='small_sample'"):
        test = cs.gray_test("time + cause ~ x | g", causes((10,) * 8))
    assert "small_sample" in str(pickle.loads(pickle.dumps(test)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time + cause ~ x", {"cause": 3}, "causes in `cause` are 1, 2"),
        ("time + cause ~ x", {"censored": "alive"}, "not a value of `cause`"),
        ("time + cause ~ 1", {}, "compares groups"),
        ("time + cause ~ x", {"cov_type": "bootstrap"}, "cov_type must be"),
        ("Surv(entry, time, cause) ~ x", {"cov_type": "nonrobust"}, "delayed entry"),
        ("time + cause ~ x | site", {"cov_type": "jackknife"}, "jackknife"),
        ("Interval(lower, upper) ~ x", {}, "[Ii]nterval"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        cs.gray_test(formula, causes(), **options)


def test_the_default_cause_is_the_only_one_or_else_the_first():
    data = causes().assign(end=lambda d: np.where(d.status, "dead", "alive"))
    found = cs.gray_test("time + end ~ x", data, censored="alive")
    assert found.name == "Gray's test for cause dead"
    assert found.statistic == cs.gray_test("time + status ~ x", data, 1).statistic
    assert cs.gray_test("time + cause ~ x", data).name == "Gray's test for cause 1"
