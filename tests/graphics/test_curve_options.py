"""Curves at chosen times, and the options of their plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.nonparametric.curve import plot_curve
from support import clustered

ROWS = {"t": [1, 2, 3, 4, 2, 5], "s": [1, 0, 1, 0, 0, 0], "g": [1.0] * 4 + [2.0] * 2}
DATA = clustered([3] * 90).assign(cause=lambda d: d.status * (2 + d.index % 2))


def counts(ax):
    """Return the numbers at risk by time, from the top line down."""
    found = {}
    for text in sorted(ax.texts, key=lambda text: -text.xyann[1]):
        if text.get_ha() == "center":
            found.setdefault(text.xy[0], []).append(int(text.get_text()))
    return found


def legend(ax):
    box = ax.get_legend()
    return [text.get_text() for text in (box.get_title(), *box.get_texts())]


def written_test(figure):
    (text,) = [t.get_text() for t in figure.axes[0].texts if t.get_gid() == "test"]
    return text


def test_summary_at_times_by_hand():
    km = cs.kaplan_meier("t + s ~ g", ROWS)
    summary = km.summary(times=[0, 3, 4.5])
    first = summary.frame[:3]
    assert first.n_risk.tolist() == [4, 2, 0] and first.n_events.tolist() == [0, 2, 2]
    assert_allclose(first.survival, [1, 0.375, np.nan])
    assert_allclose(first.se, [0, 0.375 * np.sqrt(1 / 12 + 1 / 2), np.nan])
    assert (first.lower[1], first.upper[1]) == (km.table.lower[1], km.table.upper[1])
    assert [line[0].data for line in summary.tables[1][1:]] == list("111222")
    steps = cs.step_hazard("t + s ~ g", ROWS, breaks=[2]).summary([0, 2, 4.5]).frame
    assert_allclose(steps.hazard, [1 / 7, 1 / 3, np.nan, 0, 0, 0])
    breslow = cs.step_hazard("t + s ~ g", ROWS).summary([0, 1, 3]).frame
    assert_allclose(breslow.hazard[:3], [1 / 4, 1 / 4, 1 / 4])
    assert_allclose(cs.turnbull("t + s ~ g", ROWS).summary(3).frame.survival, [0.375, 1])


def test_summary_of_incidences_and_means_matches_their_tables():
    risks = cs.cumulative_incidence("time + cause ~ x | g", DATA)
    means = cs.mean_count("Surv(start, stop, cause) ~ chemo | id", cs.datasets.load("readmission"))
    for curve, keys in (risks, ["group", "cause"]), (means, ["group"]):
        table = curve.table.assign(n_events=curve.table.groupby(keys).n_events.cumsum())[5::40]
        frame = curve.summary(table.time.unique()).frame
        found = table[[*keys, "time"]].merge(frame)
        pd.testing.assert_frame_equal(found, table.reset_index(drop=True))


@pytest.mark.slow
def test_numbers_at_risk_follow_the_axis():
    figure = cs.kaplan_meier("t + s ~ g", ROWS).plot()
    (ax,) = figure.axes
    ax.set_xlim(0, 2)
    assert max(counts(ax)) == 2 and counts(ax)[2] == [3, 2] and len(counts(ax)) > 3
    figure = pickle.loads(pickle.dumps(figure))
    (ax,) = figure.axes
    ax.set_xticks([-1, 1, 2.5])
    figure.canvas.draw()
    assert counts(ax) == {1: [4, 2], 2.5: [2, 1]}
    ax.clear()
    figure.canvas.draw()
    assert not ax.texts


def test_until_and_which():
    km = cs.kaplan_meier("t + s ~ g", ROWS)
    (ax,) = km.plot(until=2.5, which="risk", at_risk=[0, 2, 4]).axes
    assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [1, 0], [1, 0.25], [2.5, 0.25]])
    assert_allclose(ax.lines[2].get_xydata(), [[2, 0.25]])
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, [0, 1 - km.table.upper[0], 1 - km.table.lower[0]])
    assert ax.get_xlim() == (0, 2.5) and list(counts(ax)) == [0, 2]
    (ax,) = cs.graphics.plot_survival(km, which="cumhaz").axes
    assert_allclose(ax.lines[2].get_xydata(), [[2, 0.25], [4, 0.75]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(0.75 * np.exp(1.959964 * np.sqrt(1 / 16 + 1 / 4) / 0.75))
    curve = cs.turnbull("Interval(lower, upper) ~ x", DATA)
    assert plot_curve(curve, None, which="risk", until=2).axes[0].lines[0].get_ydata()[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("which", [None, "survival", "risk", "cumhaz"])
def test_every_curve_takes_the_options(which):
    options = {"until": 3, "test": True, "labels": ["a", "b"]} | ({"which": which} if which else {})
    stays = cs.datasets.load("readmission")
    cause = {"cause": 3} if which in (None, "risk") else {}
    for figure in (
        cs.step_hazard("time + status ~ x | g", DATA, breaks=[2]).plot(**options),
        cs.cumulative_incidence("time + cause ~ x | g", DATA).plot(**options, **cause),
        cs.mean_count("Surv(start, stop, cause) ~ chemo | id", stays).plot(**options),
    ):
        figure.canvas.draw()
        assert figure.axes[0].get_xlim() == (0, 3) and legend(figure.axes[0]) == ["", "a", "b"]
        assert ": p " in written_test(figure)


@pytest.mark.slow
def test_the_test_is_that_of_the_same_formula():
    formula = "Surv(entry, time, status) ~ arm + strata(site) | g"
    options = {"weights": "w", "cov_type": "small_sample"}
    km, test = cs.kaplan_meier(formula, DATA, **options), cs.rank_test(formula, DATA, **options)
    assert (
        written_test(km.plot(test=True)) == f"Log-rank test (small-sample): p = {test.pvalue:.4f}"
    )
    assert km._test("peto").line() == cs.rank_test(formula, DATA, "peto", **options).line()
    gray = cs.gray_test("time + cause ~ arm", DATA, 3)
    risks = cs.cumulative_incidence("time + cause ~ arm", DATA)
    assert written_test(risks.plot(cause=3, test=True)) == f"Gray's test: p = {gray.pvalue:.4f}"
    with pytest.raises(ValueError, match="as in cause=2"):
        risks.plot(test=True)


def test_labels():
    km = cs.kaplan_meier("t + s ~ g", ROWS)
    (ax,) = km.plot().axes
    assert legend(ax) == ["g", "1", "2"] and ax.texts[1].get_text() == "g = 1"
    (ax,) = km.plot(labels={1: "$x^$", "g": "Arm"}).axes
    assert legend(ax) == ["Arm", r"\$x^\$", "2"]
    risks = cs.cumulative_incidence("time + cause ~ x", DATA)
    (ax,) = risks.plot(labels={0: "No", 1: "Yes", "cause": {2: "Relapse"}}).axes
    assert legend(ax) == ["", "No", "Yes", "Relapse", "3"]
    for options, text in [
        ({"labels": {3: "c"}}, "key 3"),
        ({"labels": ["a"]}, "each of the 2 curves"),
        ({"until": 0}, "later than 0"),
        ({"until": [1, 2]}, "one finite time"),
        ({"which": "hazard"}, "which"),
    ]:
        with pytest.raises(ValueError, match=text):
            km.plot(**options)


def test_numbers_at_risk_say_that_they_are_weighted():
    weighted = cs.kaplan_meier("t + s ~ 1", ROWS, weights=np.full(6, 2))
    (ax,) = weighted.plot(at_risk=[0]).axes
    assert ax.texts[0].get_text() == "Number at risk (weighted)" and counts(ax) == {0: [12]}
    cs.kaplan_meier("t + s ~ 1", ROWS).plot(ax)
    assert ax.texts[0].get_text() == "Number at risk (some weighted)"


def test_a_table_s_labels_serve_a_curve():
    names = {"g": "Arm", ("g", 1): "Old", "age": "Age", ("sex", "f"): "Female"}
    km = cs.kaplan_meier("t + s ~ g", ROWS)
    assert legend(km.plot(labels=names).axes[0]) == ["Arm", "Old", "2"]
    with pytest.raises(ValueError, match="key 'age'"):
        km.plot(labels={"age": "Age"})


def test_turnbull_says_where_its_limits_come_from():
    text = str(cs.turnbull("time + status ~ 1 | g", DATA[:120]).summary())
    assert "likelihood ratio, robust over clusters" in text


@pytest.mark.parametrize("kind", ["sampling", "frequency"])
def test_a_written_test_keeps_the_kind_of_weights(kind):
    data, options = DATA.assign(w=1 + 4 * (DATA.index % 5)), {"weights": "w", "weight_type": kind}
    curves = cs.cumulative_incidence("time + cause ~ x", data, **options)
    gray = cs.gray_test("time + cause ~ x", data, 3, **options)
    assert written_test(curves.plot(cause=3, test=True)).endswith(gray.line().split(", ")[-1])
    rank = cs.rank_test("time + status ~ x", data, **options)
    for estimate in cs.kaplan_meier, cs.step_hazard, cs.turnbull:
        found = estimate("time + status ~ x", data, **options)._test(None)
        assert (found.name, found.pvalue) == (rank.name, pytest.approx(rank.pvalue))


def test_grays_test_is_written_with_delayed_entry_and_no_bar():
    data = DATA.assign(entry=DATA.time * (DATA.index % 3) / 4)
    formula = "Surv(entry, time, cause) ~ x"
    figure = cs.cumulative_incidence(formula, data).plot(cause=2, test=True)
    pvalue = cs.gray_test(formula, data, 2).pvalue
    assert written_test(figure) == f"Gray's test (robust): p = {pvalue:.4f}"


@pytest.mark.parametrize("count", [7, 3000])
def test_counts_at_times_are_plain_sums_from_one_pass(count, monkeypatch):
    rng = np.random.default_rng(0)
    data = DATA.assign(entry=DATA.time * (DATA.index % 3) / 4, w=rng.uniform(0.1, 3, len(DATA)))
    curves = cs.cumulative_incidence("Surv(entry, time, cause) ~ x", data, weights="w")
    times = rng.choice(np.r_[data.time, data.entry], count).tolist()
    times += [2 * data.time.max(), 0]
    # A sum over all the rows for each time would cost rows x times.
    monkeypatch.setattr(type(curves._sample), "total", None)
    frame = curves.summary(times=times).frame
    group, cause, time = (frame[name].to_numpy()[:, None] for name in ("group", "cause", "time"))
    x, causes, entry, stop, w = data[["x", "cause", "entry", "time", "w"]].to_numpy(float).T
    at_risk = (x == group) & ((entry < time) | (entry == 0)) & (stop >= time)
    # With no absolute tolerance, an empty risk set must be exactly zero.
    assert_allclose(frame.n_risk, at_risk @ w, rtol=1e-13)
    events = (x == group) & (causes == cause) & (stop <= time)
    assert_allclose(frame.n_events, events @ w, rtol=1e-13)
    assert (frame.n_risk == 0).any()


@pytest.mark.parametrize("which", ["survival", "risk"])
def test_limits_are_computed_once_for_all_the_groups(which, monkeypatch):
    curves = cs.cumulative_incidence("time + cause ~ k", DATA.assign(k=DATA.g % 13))
    calls, critical = [], curves._critical
    monkeypatch.setattr(curves, "_critical", lambda own: calls.append(own) or critical(own))
    figure = curves.plot(which=which, cause=2 if which == "risk" else None, at_risk=False)
    assert sum(line.get_gid() == "curve" for line in figure.axes[0].lines) == 13
    assert len(calls) == 1


def test_a_log_cumulative_hazard_says_whose_it_is():
    figure = cs.graphics.plot_log_cumhaz(cs.cumulative_incidence("time + cause ~ x", DATA))
    assert figure.axes[0].get_ylabel() == "Log cumulative hazard of any cause"
    means = cs.mean_count("Surv(start, stop, cause) ~ 1 | id", cs.datasets.load("readmission"))
    with pytest.raises(TypeError, match="mean_count is a mean number of events"):
        cs.graphics.plot_log_cumhaz(means)
