"""Curves along covariate paths, against sums of the curves of constant covariates."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import clustersurv as cs

slow = pytest.mark.slow
RESPONSE = "Surv(start, stop, status) ~ "
PATHS = pd.DataFrame(
    [("b", 4, 9, 1, 0), ("a", 0, 7, 1, 1), ("b", 0, 2, 0, 0), ("b", 2, 4, 2, 1)],
    columns=["id", "start", "stop", "x", "s"],
).assign(g=3)
TIMES = [0, 1, 2, 3, 4, 6.5, 7, 9, 9.5]
MODELS = {
    "cox": (cs.CoxPH, "x"),
    "robust": (cs.CoxPH, "x + offset(0.1 * s) | g"),
    "strata": (cs.CoxPH, "x + strata(s)"),
    "weibull": (cs.ParametricPH, "x + strata(s)"),
    "aft": (cs.ParametricAFT, "x"),
    "periods": (cs.LogisticExponential, "x"),
    "causes": (cs.CauseSpecificCox, "x + strata(s)"),
    "robust_causes": (cs.CauseSpecificCox, "x | id"),
    "frailty_cox": (cs.FrailtyCox, "x | g"),
    "frailty_ph": (cs.FrailtyPH, "x | g"),
    "frailty_aft": (cs.FrailtyAFT, "x | g"),
    "mixed_cox": (cs.MixedCox, "x + (1 | g)"),
    "mixed_ph": (cs.MixedPH, "x + (1 | g)"),
}
FIXED = list(MODELS)[:8]
EVERY = ["cox", "weibull", "causes"]
EVERY += [pytest.param(name, marks=slow) for name in MODELS if name not in EVERY]


@functools.cache
def data():
    rng, n = np.random.default_rng(3), 240
    g, x = np.arange(n) // 6, rng.integers(0, 3, n)
    time = np.ceil(rng.exponential(12 * np.exp(-0.3 * x + rng.normal(0, 0.8, 40)[g])))
    frame = pd.DataFrame({"id": range(n), "g": g, "x": x, "s": rng.integers(0, 2, n), "start": 0.0})
    frame = frame.assign(stop=np.minimum(time, 15), status=1 * (time <= 15))
    return frame.assign(cause=frame.status * rng.integers(1, 3, n))


@functools.cache
def fit(name):
    model, terms = MODELS[name]
    response = RESPONSE.replace("status", "cause") if "causes" in name else RESPONSE
    return model.from_formula(response + terms, data()).fit()


def summed(res, paths, times):
    """Add up each row's increase of its own cumulative hazard."""
    total = pd.DataFrame(0.0, paths.id.unique(), times)
    for j, row in enumerate(paths.itertuples()):
        at = [row.start, *np.clip(times, row.start, row.stop)]
        cumhaz = res.predict(paths[j : j + 1], which="cumhaz", times=at).to_numpy()[0]
        total.loc[row.id] += cumhaz[1:] - cumhaz[0]
    return total.where(
        np.array(times) <= paths.groupby("id").stop.max()[total.index].values[:, None]
    )


def test_six_rows_by_hand():
    rows = pd.DataFrame(
        {
            "start": 0,
            "stop": [1, 2, 3, 4, 5, 6],
            "status": [1, 1, 0, 1, 1, 0],
            "x": [1, 0, 1, 1, 0, 0],
        }
    )
    res = cs.CoxPH.from_formula(RESPONSE + "x", rows).fit()
    r = np.exp(res.params["x"])
    # The path has x = 0 for the events at 1 and 2, and x = 1 for that at 4.
    jumps = np.array([1 / (3 * r + 3), 1 / (2 * r + 3), r / (r + 2)])
    means = np.array([3 * r / (3 * r + 3), 2 * r / (2 * r + 3), r / (r + 2)])
    variance = jumps @ jumps + (jumps @ ([0, 0, 1] - means) * res.bse["x"]) ** 2
    path = {"id": 1, "start": [0, 2], "stop": [2, 4.5], "x": [0, 1]}
    found = res.get_prediction(path, which="cumhaz", times=[4, 5], path="id").summary_frame()
    assert_allclose(found[["predicted", "se"]], [[jumps.sum(), variance**0.5], [np.nan] * 2])


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("name", FIXED)
def test_cumulative_hazard_is_the_sum_over_the_rows(name, late):
    paths = PATHS.drop(index=2) if late else PATHS
    found = fit(name).predict(paths, which="cumhaz", times=TIMES, path="id")
    assert (found.index.name, list(found.index)) == ("id", ["b", "a"])
    assert_allclose(found, summed(fit(name), paths, TIMES))


@pytest.mark.parametrize("name", EVERY)
def test_a_constant_path_gives_the_ordinary_curves_and_limits(name):
    res, paths = fit(name), PATHS.assign(x=[2, 1, 2, 2], s=[0, 1, 0, 0], stop=[14, 15, 2, 4])
    requests = [{"which": which, "times": [0, 3, 6.5]} for which in ("survival", "rmst")]
    requests += [{"which": "quantile", "q": [0.2]}]
    requests += [{"which": "incidence", "times": [3, 6], "cause": 2}] * ("causes" in name)
    requests += [{"which": "survival", "times": [5], "conditional": True}] * (name not in FIXED)
    for request in requests:
        found = res.get_prediction(paths, path="id", **request).summary_frame()
        # Continuous curves get their errors from central differences.
        assert_allclose(found, res.get_prediction(paths[:2], **request).summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("name", EVERY)
def test_histories_do_not_affect_each_other(name):
    request = {"which": "survival", "times": TIMES, "path": "id"}
    alone = [fit(name).get_prediction(PATHS[PATHS.id == i], **request) for i in "ba"]
    together = fit(name).get_prediction(PATHS, **request).summary_frame()
    assert_allclose(together, pd.concat([own.summary_frame() for own in alone]), rtol=1e-6)
    assert together.loc[("a", 9)].isna().all()


@slow
@pytest.mark.parametrize("name", ["frailty_cox", "frailty_ph"])
def test_gamma_frailty_is_averaged_over_the_whole_path(name):
    res = fit(name)
    theta, r = res.params["theta"], np.exp(res.params["x"])
    cumhaz = np.diff(res.baseline([2, 4, 8]).cumhaz, prepend=0) @ [1, r**2, r]
    found = res.predict(PATHS, which="survival", times=[8], path="id")
    assert_allclose(found.loc["b"], (1 + theta * cumhaz) ** (-1 / theta))
    with pytest.raises(cs.DataError, match="'b' start after time zero"):
        res.predict(PATHS[:2], which="survival", times=8, path="id")
    with pytest.raises(cs.DataError, match="cluster changes"):
        res.predict(PATHS.assign(g=range(4)), which="cumhaz", times=8, path="id", conditional=True)


@slow
def test_conditional_limits_for_some_clusters_are_those_for_all():
    rows = data().drop_duplicates("g")
    request = {"which": "survival", "times": 5, "conditional": True}
    every = fit("mixed_cox").get_prediction(rows, **request).summary_frame()
    some = fit("mixed_cox").get_prediction(rows.iloc[[30, 3]], **request).summary_frame()
    assert_allclose(some, every.iloc[[30, 3]])


def test_incidence_by_hand():
    res, times = fit("causes"), np.arange(10)
    own = [res.predict(PATHS, which="cumhaz", times=times, cause=c, path="id") for c in (1, 2)]
    jumps = np.diff([cumhaz.loc["b"] for cumhaz in own])
    falls = -np.diff(np.exp(-np.append(0, jumps.sum(axis=0).cumsum())))
    found = res.predict(PATHS, which="incidence", times=times[1:], cause=1, path="id")
    assert_allclose(found.loc["b"], np.cumsum(falls * jumps[0] / jumps.sum(axis=0)))


@pytest.mark.parametrize("late", [False, pytest.param(True, marks=slow)])
def test_quantile_and_restricted_mean_follow_the_curve(late):
    paths = PATHS.drop(index=2) if late else PATHS
    predict = functools.partial(fit("aft").predict, paths, path="id")
    quantiles = predict(which="quantile", q=[0.3, 0.99]).loc["b"].to_numpy()
    assert_allclose(predict(which="survival", times=quantiles[0]).loc["b"], 0.7)
    assert np.isnan(quantiles[1])
    if late:
        area = quad(lambda t: predict(which="survival", times=t).iloc[0, 0], 0, 8, points=[2, 4])
        assert_allclose(predict(which="rmst", times=[1, 8]).loc["b"], [1, area[0]])


@pytest.mark.parametrize(
    ("model", "term"), [(cs.CoxPH, "np.log(stop)"), (cs.ParametricPH, "I(stop > 3)")]
)
def test_terms_in_time_move_within_a_row(model, term):
    pieces = cs.split_times(data(), "stop", "status", entry="start")
    res = model.from_formula(f"{RESPONSE}x + I(x * {term})", pieces).fit()
    found = res.predict(PATHS, which="cumhaz", times=TIMES, path="id")
    assert_allclose(found, summed(res, PATHS, TIMES))


@pytest.mark.parametrize(
    "name", ["cox", "robust", "causes", pytest.param("frailty_cox", marks=slow)]
)
def test_a_history_that_ends_before_any_event(name):
    path = PATHS[1:2].assign(stop=0.5)
    found = fit(name).get_prediction(path, which="survival", times=[0.4, 1], path="id")
    assert_allclose(found.summary_frame(), [[1, 0, 1, 1], [np.nan] * 4])
    assert fit(name).predict(path, which="quantile", path="id").isna().all()


def test_a_curve_stops_with_the_follow_up_of_the_stratum_that_it_is_in():
    rows = data().query("s == 0 or stop <= 3")
    res = cs.CoxPH.from_formula(RESPONSE + "x + strata(s)", rows).fit()
    found = res.predict(PATHS, which="survival", times=[3, 3.5, 8], path="id")
    assert list(found.loc["b"].isna()) == [False, True, True]


def test_missing_values_fitted_rows_and_saved_fits():
    res, request = fit("cox"), {"which": "survival", "times": [1], "path": "id"}
    whole = res.predict(PATHS, **request)
    found = res.predict(PATHS.assign(x=[np.nan, 1, 0, 2]), **request)
    assert_allclose(found, whole.to_numpy() * [[np.nan], [1]])
    assert res.predict(PATHS.assign(stop=np.nan), **request).isna().all().all()
    assert_allclose(res.predict(**request), res.predict(which="survival", times=[1]))
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(PATHS, **request), whole)


def test_the_response_may_be_an_expression():
    res = cs.CoxPH.from_formula("Surv(start / 7, stop / 7, status) ~ x", data()).fit()
    found = res.predict(PATHS, which="cumhaz", times=np.divide(TIMES, 7), path="id")
    assert_allclose(found, summed(fit("cox"), PATHS, TIMES))


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        (PATHS[:3], {}, "'b' have a gap"),
        (PATHS.assign(start=0), {}, "rows that overlap"),
        (PATHS.assign(stop=PATHS.start), {}, "does not stop after"),
        (PATHS.assign(id=["a", None, "a", "a"]), {}, "`path` is missing in row 1"),
        (PATHS.drop(columns="start"), {}, "need the column `start`"),
        (PATHS, {"which": "linear", "times": None}, "Drop `path`"),
        (PATHS, {"times": None}, "needs `times`"),
        (PATHS, {"transform": False}, "own columns"),
    ],
)
def test_refused_paths(paths, options, message):
    with pytest.raises(ValueError, match=message):
        fit("cox").predict(paths, **{"which": "survival", "times": 1, "path": "id"} | options)


@pytest.mark.parametrize(
    ("model", "formula", "which", "message"),
    [
        (cs.CoxPH, "stop + status ~ x", "survival", "Surv.start, stop, status"),
        (cs.MatchedCox, RESPONSE + "x | g", "survival", "MatchedCox has no curves"),
        (cs.FineGray, "Surv(start, stop, cause) ~ x", "incidence", "FineGray has no curves"),
    ],
)
def test_refused_models(model, formula, which, message):
    with pytest.raises(ValueError, match=message):
        model.from_formula(formula, data()).fit().predict(PATHS, which=which, times=1, path="id")
