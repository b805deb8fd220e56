"""Curves and tests say when a row is not a subject."""

import numpy as np
import pandas as pd
import pytest

import clustersurv as cs
from support import clustered, ignoring

few_clusters = pytest.mark.filterwarnings("ignore:With only .*small_sample")

CGD = cs.datasets.load("cgd")
RATES = "Surv(start, stop, status) ~ treat"
FUNCTIONS = [cs.kaplan_meier, cs.step_hazard, cs.rank_test, cs.exponential_test]


def words(result):
    return " ".join(repr(result).split())


@few_clusters
def test_summary_counts_subjects_and_their_events():
    km = cs.kaplan_meier(f"{RATES} | id", CGD.sample(frac=1, random_state=0))
    table = "treat rows subjects events last time cumhaz 0 120 65 56 439 1.5127 1 83 63 20 414 0.70"
    assert table in words(km)
    assert "mean number of events per subject" in words(km)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(("bar", "unit"), [("", 1), (" | center", 1), (" | id", 1), (" | id", 30)])
@few_clusters
def test_several_events_are_noted(function, bar, unit):
    rows = CGD.assign(start=CGD.start // unit, stop=CGD.stop // unit).query("start < stop")
    assert "several events" in words(function(RATES + bar, rows))


@pytest.mark.parametrize("function", FUNCTIONS)
@few_clusters
def test_time_off_risk_after_each_event_is_allowed(function):
    rows = CGD.assign(start=CGD.start + 0.5 * (CGD.start > 0))
    assert "several events" in words(function(f"{RATES} | id", rows))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("bar", ["", " | g"])
def test_late_entry_and_split_rows_are_not_recurrences(function, bar):
    data = clustered([3] * 60, seed=1)
    pieces = cs.split_times(data.assign(g=data.index), "day", "status", at=[3, 6])
    for rows in data.assign(start=data.entry), data.assign(start=data.entry // 1), pieces:
        assert "several events" not in words(function(f"Surv(start, day, status) ~ x{bar}", rows))


@pytest.mark.parametrize("bar", ["", " | id"])
def test_a_curve_for_each_episode_has_one_event_per_subject(bar):
    with ignoring(cs.DataWarning):
        km = cs.kaplan_meier(f"Surv(start, stop, status) ~ episode{bar}", CGD, "episode < 3")
    assert "several events" not in words(km)


@few_clusters
def test_split_rows_count_their_subjects_and_keep_the_median():
    data = pd.DataFrame({"t": np.arange(1.0, 22), "s": 1, "id": np.arange(21), "w": 2})
    pieces = cs.split_times(data, "t", "s", at=[10])
    text = words(cs.kaplan_meier("Surv(start, t, s) ~ 1 | id", pieces, weights="w"))
    assert "rows subjects events median" in text and "all 64 42 42 11.0" in text


def test_several_events_are_noted_in_large_data():
    rows = CGD.loc[np.tile(CGD.index, 250), ["start", "stop", "status", "treat", "id"]]
    rows["id"] += 1000 * (np.arange(len(rows)) // len(CGD))
    assert "several events" in words(cs.exponential_test(f"{RATES} | id", rows))
