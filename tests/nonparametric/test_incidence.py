"""Cumulative incidence under competing risks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from clustersurv.core.nonparametric.incidence import AalenJohansen
from clustersurv.core.rows import Rows
from support import clustered, ignoring, numerical_gradient, reference

STORED = [
    case for case in reference("competing").values() if case["call"] == "cumulative_incidence"
]
TIMES = [2, 4, 7]
RESPONSES = ["day + cause", "Surv(entry, day, cause)"]


def three_causes(sizes=(4, 5, 6) * 14, **options):
    data = clustered(sizes, **options)
    return data.assign(cause=data.status * (1 + data.index % 3), v=1 + data.index % 4 / 3)


def direct(data, weights, b, cause, late):
    """The sum of b(u) dF(u), one event time after another."""
    time, causes, total, survival = data.day.to_numpy(), data.cause.to_numpy(), 0.0, 1.0
    entry = data.entry.to_numpy() * late
    for u in np.unique(time[causes > 0]):
        at_risk = weights[(entry < u) & (time >= u)].sum()
        total += b(u) * survival * weights[(time == u) & (causes == cause)].sum() / at_risk
        survival *= 1 - weights[(time == u) & (causes > 0)].sum() / at_risk
    return total


def by_time_and_lost(u):
    return np.append(u <= np.array(TIMES), max(7 - u, 0))


def reported(curves, cause):
    lost = curves.time_lost(7, cause)
    return (
        np.append(curves.incidence(TIMES, cause), lost.estimate),
        np.append(curves.std_error(TIMES, cause), lost.se),
    )


@pytest.mark.parametrize("case", STORED, ids=lambda case: case["id"])
def test_stored_values(case):
    data, values = cs.datasets.load(case["data"][:-4]), case["values"]
    curves = cs.cumulative_incidence(case["formula"], data, **case["options"])
    asked, lost, row = (values["times"], values["cause"]), values["time_lost"], values["table_row"]
    assert_allclose(curves.incidence(*asked), values["incidence"], rtol=1e-6)
    assert_allclose(curves.std_error(*asked), values["std_error"], rtol=1e-6)
    found = curves.time_lost(lost["tau"], values["cause"])
    assert_allclose([found.estimate, found.se], [lost["estimate"], lost["se"]], rtol=1e-6)
    assert (len(curves.table), list(curves.table)) == (values["table_rows"], list(row))
    line = curves.table.set_index(["group", "cause", "time"]).loc[tuple(row.values())[:3]]
    assert_allclose(line, list(row.values())[3:], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("response", RESPONSES)
def test_robust_errors_are_derivatives_in_the_cluster_weights(response):
    data = three_causes()
    with ignoring(cs.BiasWarning):
        curves = cs.cumulative_incidence(f"{response} ~ x | g", data, weights="v")
    own = data[data.x == 1]

    def estimate(scale):
        weights = own.v.to_numpy() * scale[own.g]
        return direct(own, weights, by_time_and_lost, 2, "entry" in response)

    influences = numerical_gradient(estimate, np.ones(42), np.full(42, 1e-3))
    estimates, errors = (values[1::2] for values in reported(curves, 2))
    assert_allclose(estimates, estimate(np.ones(42)), rtol=1e-12)
    assert_allclose(errors, np.sqrt((influences**2).sum(axis=1)), rtol=1e-8)


@pytest.mark.parametrize("cause", [0, 2])
def test_the_kernel_gives_each_rows_influence_on_several_sums(cause):
    data = three_causes([3] * 10)
    arrays = {name: data[name].to_numpy() for name in ("day", "entry", "v", "cause")}
    rows = Rows(
        arrays["day"],
        arrays["cause"] > 0,
        np.empty((0, 30)),
        entry=arrays["entry"],
        weights=arrays["v"],
        cause=arrays["cause"],
    )
    fit = AalenJohansen(rows, 3, None)
    b = np.transpose([by_time_and_lost(u) for u in fit.sets.times])
    if not cause:
        data["cause"] = 2 * data.status
    expected = numerical_gradient(
        lambda scale: direct(data, arrays["v"] * scale, by_time_and_lost, 2, True),
        np.ones(30),
        np.full(30, 1e-3),
    )
    assert_allclose(fit.sets.scatter(fit.influence(b, cause), 30), expected, atol=1e-9)


@pytest.mark.parametrize("response", RESPONSES)
def test_whole_weights_are_repeated_rows(response):
    data = three_causes()
    weighted = cs.cumulative_incidence(f"{response} ~ x", data, weights="w")
    repeated = cs.cumulative_incidence(f"{response} ~ x", data.loc[data.index.repeat(data.w)])
    assert_allclose(weighted.table, repeated.table, rtol=1e-10)


def test_without_late_entry_the_delta_method_equals_the_jackknife_over_rows():
    plain, robust = (
        cs.cumulative_incidence("day + cause ~ x", three_causes(), cov_type=cov_type)
        for cov_type in (None, "robust")
    )
    assert_allclose(reported(plain, 3), reported(robust, 3), rtol=1e-10)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "small_sample"])
@pytest.mark.parametrize("response", ["time + status", "Surv(entry, day, status)"])
def test_one_cause_gives_kaplan_meier(response, cov_type):
    data, options = clustered([4] * 80, censored=0), {"weights": "w", "cov_type": cov_type}
    curves = cs.cumulative_incidence(f"{response} ~ x | g", data, **options)
    km = cs.kaplan_meier(f"{response} ~ x | g", data, **options)
    ours = curves.table[["incidence", "se", "lower", "upper"]]
    theirs = km.table.eval("[1 - survival, se, 1 - upper, 1 - lower]", engine="python")
    assert_allclose(ours.T, np.array(theirs, dtype=float), rtol=1e-8)
    assert curves.table.incidence.iloc[-1] == 1
    lost, mean = curves.time_lost(8), km.restricted_mean(8)
    assert_allclose(
        [lost.estimate, lost.se, lost.lower], [8 - mean.estimate, mean.se, 8 - mean.upper]
    )
    pd.testing.assert_frame_equal(curves.survival(TIMES), km.survival(TIMES))


def test_incidences_and_survival_sum_to_one_until_follow_up_ends():
    data = three_causes()
    data.loc[data.groupby("x").day.idxmax(), ["day", "cause"]] = [99, 0]
    curves = cs.cumulative_incidence("Surv(entry, day, cause) ~ x", data, weights="v")
    times = [0, *TIMES, 99, 100]
    total = curves.survival(times) + sum(curves.incidence(times, cause) for cause in (1, 2, 3))
    assert_allclose(total, [[1, 1]] * 5 + [[np.nan] * 2])
    assert curves.std_error([0], 1).to_numpy().tolist() == [[0, 0]]
    assert curves.time_lost(100, 1).estimate.isna().all()


def test_splitting_follow_up_changes_nothing():
    data = three_causes()
    early = data.assign(entry=0.0, time=data.time / 2, cause=0)
    split = pd.concat([early, data.assign(entry=data.time / 2)])
    whole = cs.cumulative_incidence("time + cause ~ 1 | g", data)
    assert_allclose(
        cs.cumulative_incidence("Surv(entry, time, cause) ~ 1 | g", split).table, whole.table
    )


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_causes_may_be_words(dtype):
    data = three_causes()
    words = data.assign(cause=data.cause.map(dict(enumerate(["alive", "a", "b", "c"]))))
    curves = cs.cumulative_incidence(
        "day + cause ~ x", words.astype({"cause": dtype}), censored="alive"
    )
    numbered = cs.cumulative_incidence("day + cause ~ x", data)
    assert_allclose(reported(curves, "b"), reported(numbered, 2))
    assert list(curves.table.cause.unique()) == ["a", "b", "c"]
    with pytest.raises(cs.DataError, match=r"censored=0 is not a value of `cause`.*alive"):
        cs.cumulative_incidence("day + cause ~ x", words)


@pytest.mark.parametrize("method", ["incidence", "std_error", "time_lost"])
def test_an_unknown_cause_lists_the_known_ones(method):
    ask = getattr(cs.cumulative_incidence("day + cause ~ x", three_causes()), method)
    for cause in (None, 0, 4, "death", [1, 2]):
        with pytest.raises(cs.DataError, match=r"The causes in `cause` are 1, 2(,| and) 3"):
            ask(5, cause)


@pytest.mark.parametrize("how", ["subset", "weights", "gaps"])
def test_a_cause_whose_events_are_all_left_out_is_named(how):
    data = three_causes()
    kept = data.cause != 2
    options = {"subset": {"subset": kept}, "weights": {"weights": kept * 1.0}, "gaps": {}}[how]
    data["x"] = data.x.where(kept | (how != "gaps"))
    with ignoring(cs.DataWarning):
        curves = cs.cumulative_incidence("day + cause ~ x", data, **options)
    with pytest.raises(cs.DataError, match="No row has an event of cause=2"):
        curves.incidence(5, 2)


@pytest.mark.parametrize("bar", ["", "| g"])
def test_a_group_without_a_cause_or_without_any_event_has_zero_incidence(bar):
    data = three_causes([6] * 90)
    data.loc[(data.arm == "a") | ((data.arm == "c") & (data.cause == 2)), "cause"] = 0
    curves = cs.cumulative_incidence(f"day + cause ~ arm {bar}", data)
    assert not np.any(np.reshape(reported(curves, 2), (2, 4, 3))[..., [0, 2]])
    assert "Cause 2 has no events in groups 'a'" in " ".join(str(curves).split())


def test_errors_that_cancel_between_clusters_are_left_missing():
    data = pd.DataFrame({"time": [1, 2, 3] * 40, "cause": [1, 2, 0] * 40, "g": np.arange(120) // 3})
    with pytest.warns(cs.BiasWarning, match="robust error is zero at time 1") as warned:
        curves = cs.cumulative_incidence("time + cause ~ 1 | g", data)
    assert len(warned) == 1
    assert curves.table.se.isna().all()
    assert curves.time_lost(3, 1).se.isna().all()


def test_subjects_at_risk_after_an_event_give_a_warning():
    data = three_causes([1] * 60)
    again = pd.concat([data.assign(entry=0.0), data.assign(entry=data.time, time=data.time + 50)])
    with pytest.warns(cs.DataWarning, match="stay at risk after an event"):
        curves = cs.cumulative_incidence("Surv(entry, time, cause) ~ 1 | g", again)
    assert str(curves).count("Subjects seem") == 1


def test_the_summary_counts_each_cause_and_survives_pickling():
    mgus = cs.datasets.load("mgus")
    curves = cs.cumulative_incidence("time + cause ~ 1", mgus, censored="censored")
    text = " ".join(str(pickle.loads(pickle.dumps(curves))).split())
    assert "all progression 1384 115 424 0.1613" in text
    assert "all death 1384 860 424 0.8387" in text


class TestPlots:
    @pytest.fixture
    def curves(self):
        plt = pytest.importorskip("matplotlib.pyplot")
        yield cs.cumulative_incidence("day + cause ~ x", three_causes())
        plt.close("all")

    def test_overlaid_curves_have_bands_and_numbers_at_risk(self, curves):
        (ax,) = curves.plot(at_risk=[0]).axes
        last = curves.table.groupby(["group", "cause"]).incidence.last()
        assert_allclose([line.get_ydata()[-1] for line in ax.lines], last)
        assert len(ax.collections) == 6
        assert [text.get_text() for text in ax.get_legend().get_texts()][2] == "cause = 1"
        assert sum(int(t.get_text()) for t in ax.texts if t.get_text().isdigit()) == 210
        (ax,) = curves.plot(cause=2, bands=False, at_risk=False).axes
        assert (len(ax.lines), len(ax.collections), len(ax.texts)) == (2, 0, 0)

    def test_stacked_causes_reach_one_minus_survival_in_a_panel_per_group(self, curves):
        panels = curves.plot(stacked=True, at_risk=[0]).axes
        tops = [ax.collections[-1].get_paths()[0].vertices[:, 1].max() for ax in panels]
        assert_allclose(tops, 1 - curves.survival(np.arange(99)).min())
        counts = [int(ax.texts[-1].get_text()) for ax in panels]
        assert counts == three_causes().groupby("x").size().tolist()
        with pytest.raises(ValueError, match="one Axes for each group, 2 in all"):
            curves.plot(panels[0], stacked=True)

    def test_plot_survival_draws_freedom_from_all_causes(self, curves):
        km = cs.kaplan_meier("day + status ~ x", three_causes())
        ours, theirs = (cs.graphics.plot_survival(one).axes[0] for one in (curves, km))
        assert_allclose(ours.lines[0].get_xydata(), theirs.lines[0].get_xydata())
        assert_allclose(*(ax.collections[0].get_paths()[0].vertices for ax in (ours, theirs)))
