"""The benchmarks' own machinery. Nothing here asserts a speed."""

import math
from dataclasses import replace

import pytest

import clustersurv as cs
from benchmarks import calls, run, scale
from benchmarks.jobs import JOBS, Job
from benchmarks.workloads import WORKLOADS
from support import ignoring

FIT = {"x0": (0.5, 0.1), "theta": (1.0, 0.2)}
NOT_BY_COVARIATE = {
    "validate_200k": ["concordance", "brier", "auc"],
    "cause_specific_200k": ["1:x0", "2:x4"],
    "incidence_200k": ["last incidence"],
    "mean_count_50k": ["last mean"],
    "joint_cox_5k": ["event:x0", "terminal:x4"],
    "joint_weibull_5k": ["event:x0", "terminal:x4"],
    "gray_test_200k": ["z"],
    "standardize_200k": ["last difference"],
    "curve_contrast_200k": ["last difference"],
    "pseudo_values_200k": ["last mean"],
}


def test_workload_has_not_changed():
    data = WORKLOADS["frailty_2k"].frame()
    assert data["g"].head(3).tolist() == [168, 424, 320]
    totals = data[["status", "time", "lower"]].sum().tolist()
    assert totals == pytest.approx([1342, 1951.044, 1787.970545])


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_job_runs_on_a_few_rows(name):
    job = JOBS[name]
    assert job.yardstick in [None, *JOBS]
    if "bootstrap" not in name:
        small = replace(job.workload, rows=500 if "current" in name else 400)
        with ignoring(*(cs.BiasWarning, cs.BoundaryWarning) * bool(small.effects)):
            found = job.ours(small.frame(), small.covariates)
        assert set(NOT_BY_COVARIATE.get(name, small.covariates)) <= set(found)


@pytest.mark.parametrize(
    "theirs",
    [{}, {"x0": (0.51, 0.1)}, {"x0": (0.5, 0.11)}, {"x0": (math.nan, 0.1)}, {"x9": (0.5, 0.1)}],
)
def test_differing_fits_are_noticed(theirs):
    assert run.disagreement(FIT, theirs)


@pytest.mark.parametrize(("their_x0", "agrees"), [(0.5001, True), (0.6, False)])
def test_ratio_is_reported_only_for_a_peer_that_agrees(their_x0, agrees, monkeypatch, capsys):
    canned = {
        "clustersurv": run.Measurement([1.0, 0.5, 3.0], FIT),
        "scipy": run.Measurement([9.0, 8.0, 7.0], {"x0": (their_x0, 0.1)}),
    }
    monkeypatch.setattr(run, "measure", lambda job, library, *_: canned[library])
    fit = JOBS["frailty_ph_2k"].ours
    job = Job("demo", WORKLOADS["frailty_2k"], fit, {"scipy": fit, "absent_peer": fit})
    assert run.report(job, limit=1) == (agrees, {"scipy": 8.0} if agrees else {})
    printed = capsys.readouterr().out
    assert ("8.0x our time" in printed) is agrees
    assert "not installed" in printed


def test_process_is_stopped_at_the_time_limit():
    assert (
        run.measure(JOBS["frailty_ph_2k"], "clustersurv", 0.01, run.__file__) == run.Measurement()
    )


def test_every_public_function_that_takes_data_is_in_the_survey():
    without_data = {"load", "plot_power", "plot_relative_likelihood", "plot_joint_survival"}
    listed = " ".join([*calls.CALLS, *calls.INPUTS.values()])
    for module in cs, cs.graphics:
        for name in set(module.__all__) - without_data:
            found = getattr(module, name)
            if callable(found) and not (isinstance(found, type) and issubclass(found, Exception)):
                assert f".{name}" in listed


@pytest.mark.slow
def test_the_survey_measures_a_call_and_reports_a_refusal():
    inputs = calls.Inputs("many strata", 400)
    with ignoring(DeprecationWarning):  # of forking beside threads
        seconds, peak = scale.measure(inputs, "cox.residuals('dfbeta')")
        refusal = scale.measure(inputs, "cox.residuals('unknown')")
    assert seconds > 0 and peak > 400 * 3 * 8
    assert refusal.startswith("refused after")
    assert scale.describe((0.1, 1e6), (2.0, 1e7)).endswith("GROWS")
    assert not scale.describe((0.1, 1e6), (1.0, 1e7)).endswith("GROWS")
