import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import case_data, clustered, ignoring, reference

few_clusters = pytest.mark.filterwarnings("ignore:With only .*small_sample")

CASES = {name: case for name, case in reference("regression").items() if case["kind"] == "km"}
ESTIMATORS = {
    "kaplan_meier": lambda *args, unit=1, **kw: cs.kaplan_meier(*args, **kw),
    "breslow": lambda *args, unit=1, **kw: cs.step_hazard(*args, **kw),
    "breaks": lambda *args, unit=1, **kw: cs.step_hazard(
        *args, breaks=unit * np.array([2, 3, 5, 6.5, 9]), **kw
    ),
}
every_estimator = pytest.mark.parametrize("estimate", ESTIMATORS.values(), ids=ESTIMATORS)


def close(actual, expected, rtol=1e-10):
    assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rtol, atol=0)


@pytest.fixture(scope="module")
def data():
    """Tied times, late entries, and groups that share clusters."""
    data = clustered([1, 2, 5, 12] * 6, seed=3)
    return data.assign(entry=np.floor(data.entry))


@pytest.mark.parametrize("name", CASES)
def test_stored_cases(name):
    case = CASES[name]
    options, rows = case["options"], case_data(case)
    formula = "Surv(entry, time, status) ~ 1" if "entry" in options else "time + status ~ 1"
    km = cs.kaplan_meier(formula, rows, weights=options.get("weights"))
    fields = {
        "time": "time",
        "n_risk": "n_risk",
        "n_events": "n_event",
        "survival": "surv",
        "se": "surv_se",
        "lower": "lower_loglog",
        "upper": "upper_loglog",
        "cumhaz": "cumhaz",
        "cumhaz_se": "cumhaz_se",
    }
    assert list(km.table) == list(fields)
    for column, field in fields.items():
        close(km.table[column], case[field])
    assert f" {case['nobs']} (none dropped)" in repr(km)
    assert cs.kaplan_meier(formula, rows).table.n_events.sum() == case["n_events"]
    stored = case["quantiles"]
    expected = [stored[field] for field in ("p", "time", "lower_loglog", "upper_loglog")]
    close(km.quantile(stored["p"]).T, expected)
    breslow = cs.step_hazard(formula, rows, weights=options.get("weights"))
    close(breslow.survival(case["time"]).survival, case["surv_altshuler"])
    if "tau" in options:
        stored = case["restricted_mean"]
        mean = km.restricted_mean(options["tau"]).loc[0, ["tau", "estimate", "se"]]
        close(mean, [stored["tau"], stored["mean"], stored["se"]])
    if "breaks" in options:
        close(breslow.table.hazard, case["step_hazard_at_deaths"])
        steps = cs.step_hazard(formula, rows, breaks=options["breaks"]).table
        expected = [case["step_hazard"][key] for key in ("left", "events", "exposure", "hazard")]
        close(steps[["start", "n_events", "exposure", "hazard"]].T, expected)


# From survfit in R's survival 3.5-3: time, then the table's columns from survival on.
# fmt: off
ROBUST = [
    ("retinopathy", "time + status ~ 1 | id", False, "loglog", [19.4, 13.83, 26.17],
     [50, .57537707209, .029560765801, .51520979238, .63085848883, .55134556129, .051089976289]),
    ("retinopathy", "time + status ~ 1 | id", True, "log", [18.7, 13.83, 25.93],
     [50, .56847109456, .029749006922, .51305466469, .62987320376, .56337385905, .052039381022]),
    ("retinopathy", "time + status ~ 1", True, "plain", [18.7, 13.83, 25.63],
     [10, .84229504202, .01908700306, .80488520345, .8797048806, .17128936903, .022571995187]),
    ("cgd", "Surv(start, stop, status) ~ 1 | id", False, "loglog", [203, 121, 250],
     [300, .55732022805, .053789639422, .44576143906, .65507607895, .58133788564, .09545166206]),
]
# fmt: on


@pytest.mark.parametrize(("name", "formula", "weighted", "scale", "quartile", "line"), ROBUST)
@few_clusters
def test_robust_limits_match_r(name, formula, weighted, scale, quartile, line):
    rows = cs.datasets.load(name)
    km = cs.kaplan_meier(
        formula, rows, weights=rows.risk / 7 if weighted else None, conf_type=scale
    )
    close(km.table[km.table.time <= line[0]].iloc[-1, 3:], line[1:])
    close(km.quantile(0.25).iloc[0, 1:], quartile)


@pytest.mark.slow
@every_estimator
@few_clusters
def test_robust_errors_are_the_derivatives_in_cluster_weights(data, estimate):
    def values_and_errors(weights):
        fit = estimate("Surv(entry, day, status) ~ x | g", data, weights=weights)
        if "hazard" in fit.table:
            return fit.table[["hazard", "se"]].to_numpy().T
        mean = fit.restricted_mean(11)[["estimate", "se"]]
        return np.vstack(
            [fit.table[["survival", "se"]], fit.table[["cumhaz", "cumhaz_se"]], mean]
        ).T

    weights, h = np.linspace(0.5, 2, len(data)), 1e-5
    moves = [h * weights * (data.g == g) for g in data.g.unique()]
    slopes = [values_and_errors(weights + m)[0] - values_and_errors(weights - m)[0] for m in moves]
    values, errors = values_and_errors(weights)
    close(errors[values > 0], np.linalg.norm(slopes, axis=0)[values > 0] / (2 * h), rtol=1e-7)


def test_copies_within_clusters_add_no_precision(data):
    copies = pd.concat([data.assign(row=np.arange(len(data)))] * 50)
    robust = cs.kaplan_meier("day + status ~ x | row", copies)
    plain = cs.kaplan_meier("day + status ~ x", data)
    close(robust.table.se, plain.table.se)
    close(robust.restricted_mean(9).se, plain.restricted_mean(9).se)


def test_curve_by_hand():
    rows = {"t": [1, 2, 3, 4, 0, 2, 6, 5], "s": [1, 1, 1, 1, 1, 0, 0, 0], "g": list("aaaabbbc")}
    km = cs.kaplan_meier("t + s ~ g", rows)
    assert km.table.group.tolist() == list("aaaab")
    expected = [[1, 2 / 3, 1], [0.5, 2 / 3, 1], [0, 2 / 3, np.nan], [0, np.nan, np.nan]]
    close(km.survival([0, 2, 6, 7]), expected)
    close(km.quantile([0.5, 1 / 3]).estimate, [2.5, 2, np.nan, 3, np.nan, np.nan])
    close(km.restricted_mean(5).estimate, [2.5, 10 / 3, 5])
    close(km.restricted_mean(5).se, [np.sqrt(1.25 / 4), 5 * np.sqrt(2 / 27), 0])
    close(km.restricted_mean(9).estimate, [2.5, np.nan, np.nan])


def test_steps_by_hand():
    rows = {"a": [1, 1, 3, 2], "t": [2, 5, 8, 6], "s": [1, 0, 1, 0]}
    steps = cs.step_hazard("Surv(a, t, s) ~ 1", rows, breaks=[0, 0.5, 2, 4, 6, 20, np.inf])
    table = steps.table
    expected = [[1, 2, 0, 2], [2, 4, 1, 5], [4, 6, 0, 5], [6, 8, 1, 2]]
    close(table[["start", "stop", "n_events", "exposure"]], expected)
    close(table.upper[:2], [np.log(40) / 2, 0.2 * np.exp(1.959963984540054)])
    close(steps.survival([0, 3, 5, 7, 8, 9]).survival, np.exp([0, -0.2, -0.4, -0.9, -1.4, np.nan]))
    breslow = cs.step_hazard("Surv(a, t, s) ~ 1", rows)
    close(breslow.table[["start", "exposure", "hazard"]], [[1, 2, 0.5], [2, 6, 1 / 6]])
    close(breslow.survival([1.5, 5]).survival, np.exp([-0.25, -1]))


def test_times_that_differ_by_rounding_tie():
    rows = {"t": [0.1 + 0.2, 0.3, 1, 2]}
    km = cs.kaplan_meier("t ~ 1", rows)
    assert km.table.n_events.tolist() == [2, 1, 1]
    close(km.survival(0.7 - 0.4), [[0.5]])
    assert cs.step_hazard("t ~ 1", rows, breaks=[0.1 + 0.2]).table.n_events.tolist() == [0, 4]


@every_estimator
@pytest.mark.parametrize("unit", [1e-10, 1e10])
@few_clusters
def test_order_labels_and_time_unit_do_not_matter(data, estimate, unit):
    formula, times = "Surv(entry, day, status) ~ x | g", np.array([0, 2, 4.5, 11])
    other = data.sample(frac=1, random_state=0)
    other = other.assign(x="x" + other.x.astype(str), g=-other.g / 3)
    other[["entry", "day"]] *= unit
    fit, changed = estimate(formula, data), estimate(formula, other, unit=unit)
    power = {"time": 1, "start": 1, "stop": 1, "exposure": 1}
    if "hazard" in fit.table:
        power |= dict.fromkeys(["hazard", "se", "lower", "upper"], -1)
    for name in fit.table.columns[1:]:
        close(changed.table[name], fit.table[name] * unit ** power.get(name, 0))
    close(changed.survival(times * unit), fit.survival(times))


@every_estimator
@few_clusters
def test_equivalent_data_give_the_same_table(data, estimate):
    def table(formula, rows, **options):
        return estimate(formula, rows, **options).table.drop(columns="group", errors="ignore")

    repeated = data.loc[data.index.repeat(data.w)]
    close(table("day + status ~ x", data, weights="w"), table("day + status ~ x", repeated))
    pieces = cs.split_times(data, "day", "status", at=[3, 4.5])
    close(table("Surv(start, day, status) ~ x | g", pieces), table("day + status ~ x | g", data))
    close(table("day + status ~ strata(x)", data), table("day + status ~ x", data))
    both = estimate("day + status ~ x + strata(site)", data)
    assert both.survival(1).columns.names == ["x", "site"]
    alone = table("day + status ~ 1", data, subset="(x == 1) & (site == 'north')")
    close(both.table[both.table.group.isin([(1, "north")])].iloc[:, 1:], alone)


@every_estimator
@few_clusters
def test_summary_keeps_labels_as_text_and_pickles(data, estimate):
    label = np.where(data.x == 1, "<b>$1</b>", "plain")  # noqa: F841
    gappy = data.assign(day=data.day.mask(data.index == 0))
    fit = estimate("day + status ~ label | g", gappy, eval_env=1)
    assert "<b>$1</b>" in repr(fit) and "1 dropped" in repr(fit) and "clusters of g" in repr(fit)
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_()
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@every_estimator
def test_too_few_clusters(data, estimate):
    with pytest.raises(cs.DataError, match="at least two clusters"):
        estimate("day + status ~ x | site", data, "site == 'north'")
    with pytest.warns(cs.BiasWarning, match="left missing for groups 'north', 'south'"):
        assert estimate("day + status ~ site | site", data).table.se.isna().all()
    with pytest.warns(cs.BiasWarning, match="clusters of arm.*small_sample"):
        estimate("day + status ~ 1 | arm", data)


def test_thin_risk_sets_warn():
    formula = "Surv(a, t, s) ~ 1"
    with pytest.warns(cs.DataWarning, match="falls to zero at 1 "):
        cs.kaplan_meier(formula, {"a": [0, 1, 1], "t": [1, 3, 4], "s": [1, 1, 0]})
    gap = {"a": [0, 0, 5], "t": [1, 2, 7], "s": [1, 0, 1]}
    with pytest.warns(cs.DataWarning, match="Nobody is at risk.*from 2 to 5"):
        cs.kaplan_meier(formula, gap)
    with ignoring(cs.DataWarning):
        close(cs.step_hazard(formula, gap, breaks=[2, 5]).table.hazard, [1 / 3, np.nan, 0.5])
    for breaks in None, [2]:
        with pytest.warns(cs.DataWarning, match="events but no time at risk"):
            assert np.isinf(
                cs.step_hazard("t ~ 1", {"t": [0, 2]}, breaks=breaks).table.hazard
            ).any()


@every_estimator
def test_refused_data(data, estimate):
    for formula, options, message in [
        ("Interval(lower, upper) ~ x", {}, "interval-censored"),
        ("time + status ~ offset(o)", {}, "offset"),
        ("time + status ~ x", {"subset": "status == 0"}, "no events"),
        ("time + status ~ x", {"alpha": 5}, "alpha"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate(formula, data, **options)


def test_refused_options(data):
    with pytest.raises(ValueError, match="Did you mean 'loglog'"):
        cs.kaplan_meier("time ~ 1", data, conf_type="log-log")
    for breaks in 5, [2, 1], [1, 1], [-1], [np.nan], [[1, 2]]:
        with pytest.raises(ValueError, match="`breaks` must"):
            cs.step_hazard("time ~ 1", data, breaks=breaks)
    km = cs.kaplan_meier("time ~ 1", data)
    for call, value in (km.quantile, 50), (km.restricted_mean, [1, 2]), (km.survival, -1):
        with pytest.raises(ValueError, match="must"):
            call(value)
