import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cases
import clustersurv as cs
from support import clustered, female_rats, few_clusters, ignoring

RIGHT = "time + status ~ treat + x | cluster"


@cache
def trial(n=1500):
    params = {"treat": -0.5, "x": 0.4, "shape": 1.5, "theta": 0.8}
    data = cs.simulate.frailty_ph(n, params=params, censored=0.3, censor_time=4, seed=1)
    return data.assign(site=data.cluster % 2, time=data.time * (1 + data.cluster % 2))


@cache
def late_trial():
    """Pairs seen only if both members outlive their entries."""
    data = trial(3000).assign(entry=np.random.default_rng(2).uniform(0, 0.8, 6000))
    return data[(data.time > data.entry).groupby(data.cluster).transform("all")]


def loaded(res):
    return pickle.loads(pickle.dumps(res))


LATE = "Surv(entry, time, status) ~ treat + x"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (cs.FrailtyPH, "time + status ~ treat + x + strata(site) | cluster", {}),
        slow(cs.FrailtyPH, RIGHT, {"frailty": "stable", "baseline": "piecewise"}),
        slow(cs.FrailtyAFT, RIGHT, {}),
        slow(cs.FrailtyCox, "time + status ~ treat + x + strata(site) | cluster", {}),
        (cs.BivariateAFT, "time + status ~ x | cluster", {"member": "member"}),
        (cs.FrailtyPH, f"{LATE} | cluster", {"truncation": "conditional"}),
        (cs.FrailtyPH, f"{LATE} | cluster", {"truncation": "riskset"}),
        (cs.CoxPH, f"{LATE} + strata(site)", {}),
        (cs.ParametricAFT, f"{LATE} + strata(site)", {"dist": "loglogistic"}),
    ],
)
def test_a_refit_recovers_the_estimates_and_the_censoring(model, formula, options):
    data = late_trial() if "entry" in formula else trial()
    res = model.from_formula(formula, data, **options).fit()
    new = res.simulate(seed=3)
    again = model.from_formula(formula, new, **options).fit()
    assert (abs(again.params - res.params) < 3.5 * again.bse).all()
    assert abs(new.status.mean() - data.status.mean()) < 0.04
    pd.testing.assert_frame_equal(*(d.drop(columns=["time", "status"]) for d in (new, data)))
    assert abs(res.simulate(censored=0.6, seed=4).status.mean() - 0.4) < 0.04


def test_cox_draws_follow_each_stratums_curve_without_ties():
    res = cs.CoxPH.from_formula("time + status ~ treat + strata(site)", trial()).fit()
    new = res.simulate(censor_time=np.inf, seed=1)
    assert new.time[new.status == 1].is_unique
    expected = res.predict(which="survival", times=[0.5, 2, 3]).groupby(new.site).mean()
    found = pd.DataFrame(new.time.to_numpy()[:, None] > [0.5, 2, 3]).groupby(new.site).mean()
    assert_allclose(found, expected, atol=0.045)
    assert new.groupby("site").time.max().tolist() == [4, 8]


def test_censoring_times_keep_their_law():
    rng = np.random.default_rng(1)
    time, end = rng.exponential(size=5000), rng.uniform(0, 2, 5000)
    data = pd.DataFrame({"time": np.minimum(time, end), "status": time <= end})
    # With almost no hazard, every row shows its censoring time.
    model = cs.ParametricPH.from_formula("time + status ~ 1", data)
    new = model.fit_constrained({"Intercept": -30, "shape": 1}).simulate(seed=2)
    assert stats.kstest(new.time, stats.uniform(0, 2).cdf).statistic < 0.03
    assert_array_equal(new.time[~data.status], data.time[~data.status])
    assert (new.time >= data.time).all()


def test_a_common_end_and_no_censoring_are_kept():
    data = cs.simulate.frailty_ph(100, params={"x": 1}, censor_time=1, seed=1)
    new = cs.ParametricPH.from_formula("time + status ~ x", data).fit().simulate(seed=1)
    assert set(new.time[new.status == 0]) == {1}
    complete = cs.simulate.frailty_ph(100, params={"x": 1}, seed=1).drop(columns="status")
    for model in (cs.ParametricPH, cs.CoxPH):
        res = model.from_formula("time ~ x", complete).fit()
        assert list(res.simulate(seed=1)) == list(complete)
        assert "status" in res.simulate(censor_time=0.5, seed=1)


@pytest.mark.parametrize(
    "visits", [[0.3, 0.6, 0.9, 1.2], lambda rng, n: rng.uniform(0.1, 2, (n, 1))]
)
def test_a_regular_schedule_and_current_status_are_reproduced(visits):
    data = cs.simulate.frailty_ph(1000, params={"x": 0.5}, visits=visits, seed=1)
    formula = "Interval(lower, upper) ~ x"
    res = cs.ParametricPH.from_formula(formula, data).fit()
    new = res.simulate(seed=2)
    if callable(visits):
        assert_array_equal(*(np.where(d.lower > 0, d.lower, d.upper) for d in (new, data)))
        assert ((new.lower == 0) | np.isinf(new.upper)).all()
    else:
        assert len({(round(a, 9), round(b, 9)) for a, b in new[["lower", "upper"]].to_numpy()}) == 5
    again = cs.ParametricPH.from_formula(formula, new).fit()
    assert (abs(again.params - res.params) < 3.5 * again.bse).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "I(time / 7) + (cause == 2) ~ x + arm + np.log(w) + offset(o) | g",
        "Q('follow up') + (fate != 'alive') ~ C(k) + x * z + strata(site) | site:g",
        "Surv(entry, time, 1 - lost) ~ C(arm, Sum) + I(z / 10) | g",
    ],
)
def test_the_frame_goes_back_into_the_formula_even_after_loading(formula):
    data = clustered([3] * 40).assign(
        cause=lambda d: d.status + 1,
        fate=lambda d: np.where(d.status, "dead", "alive"),
        lost=lambda d: 1 - d.status,
        **{"follow up": lambda d: d.time},
    )
    data.loc[5, "g"] = np.nan
    before = data.copy()
    res = cs.FrailtyPH.from_formula(
        formula, data, truncation="riskset", subset=data.index > 2
    ).fit()
    frames = res.simulate(seed=1), loaded(res).simulate(seed=1)
    first, second = (
        cs.FrailtyPH.from_formula(formula, new, truncation="riskset").fit() for new in frames
    )
    assert frames[0].index.equals(frames[1].index)
    assert first.nobs == res.nobs == len(frames[0])
    assert_allclose(first.params, second.params, atol=1e-6)
    assert 0.5 < first.n_events / first.nobs < 0.9
    assert first.llf != res.llf
    pd.testing.assert_frame_equal(data, before)


def test_what_cannot_be_worked_back_is_not_left_stale():
    formula = "np.sqrt(time) + status ~ center(z)"
    res = cs.ParametricPH.from_formula(formula, clustered([2] * 30)).fit()
    assert list(loaded(res).simulate(seed=1)) == ["center(z)", "np.sqrt(time)", "status"]
    with pytest.raises(cs.FormulaError, match="no column `time`"):
        cs.ParametricPH.from_formula(formula, res.simulate(seed=1))


def test_timedeltas_become_days():
    data = clustered([2] * 30)
    data[["entry", "time"]] = data[["entry", "time"]].apply(pd.to_timedelta, unit="D")
    formula = "Surv(entry, time, status) ~ x"
    new = cs.CoxPH.from_formula(formula, data).fit().simulate(seed=1)
    assert cs.CoxPH.from_formula(formula, new).nobs == 60


def test_a_model_of_arrays():
    rats = female_rats()
    exog = np.column_stack([np.ones(150), rats.rx])
    res = cs.FrailtyPH(rats.time.to_numpy(), exog, rats.status.to_numpy(), rats.litter.array).fit()
    new = res.simulate(seed=1)
    assert list(new) == ["const", "x1", "groups", "time", "status"]
    assert_array_equal(new.groups, rats.litter)
    assert not new.equals(res.simulate(seed=2))


@few_clusters
def test_warnings_and_refusals():
    rats = female_rats()
    res = cs.CoxPH.from_formula("time + status ~ rx | litter", rats).fit()
    with pytest.warns(cs.DataWarning, match="rows drawn are independent"):
        res.simulate()
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.simulate()
    with pytest.warns(cs.DataWarning, match="whatever its weight"):
        cs.CoxPH.from_formula("time + status ~ rx", rats, weights=rats.rx + 1).fit().simulate()
    with pytest.raises(ValueError, match=r"cannot simulate\. Fit FrailtyCox"):
        cs.MatchedCox.from_formula("time + status ~ rx | litter", rats).fit().simulate()
    with pytest.raises(ValueError, match="after each row's entry"):
        cs.CoxPH.from_formula(LATE, late_trial()).fit().simulate(censor_time=0.5)


@pytest.mark.slow
@cases.parametrize()
def test_every_model_simulates_or_names_one_that_can(case):
    res, name = case.fitted(), case.model.__name__
    refuses = any(p in name for p in ("Matched", "Buckley", "GEE", "Cause", "FineGray", "Means"))
    if refuses or "likelihood" in case.options:
        with pytest.raises(ValueError, match=r"cannot simulate\. (Fit|Use) \S+"):
            res.simulate()
        return
    with ignoring(cs.DataWarning):
        new, same = res.simulate(seed=1), loaded(res).simulate(seed=1)
    if case.model is cs.JointFrailty:  # a history has as many rows as it has events
        assert new.g.nunique() == res.n_clusters
        assert new.time.equals(same.time)
        return
    assert case.build(new).nobs == res.nobs
    response = same.columns.intersection(["time", "day", "status", "lower", "upper"])
    pd.testing.assert_frame_equal(new[response], same[response])
