"""The mean number of recurrent events, its test and its contrasts."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from histories_data import RESPONSE, by_log_weights, dense_mean, histories
from support import few_clusters, reference

DATA, TIMES = histories(), [5, 12, 30]
CAUSES = {"event": [1, 3], "terminal": [2, 3]}
BY_X = f"{RESPONSE} ~ x | id"


def counts(formula=BY_X, data=DATA, **options):
    return cs.mean_count(formula, data, **CAUSES | options)


def test_stored_values():
    case = reference("recurrent")["readmission_mean"]
    found, values = cs.mean_count(case["formula"], cs.datasets.load("readmission")), case["values"]
    assert_allclose(found.mean(values["times"]).T, np.transpose(values["mean"]), rtol=1e-6)
    assert_allclose(found.std_error(values["times"]), values["std_error"], rtol=1e-6)
    row = found.table.query("group == 0 and time == 487").iloc[0]
    assert list(row.index) == list(values["table_row"])
    assert_allclose(row, list(values["table_row"].values()), rtol=1e-6)
    assert len(found.table) == values["table_rows"]
    test = found.test()
    assert_allclose([test.statistic, test.df, test.pvalue], list(values["test"].values()), 1e-6)
    assert test.table[["subjects", "deaths", "observed"]].sum().tolist() == [403, 109, 458]
    assert "earlier deaths lower it" in " ".join(str(found).split())


@few_clusters
def test_a_case_by_hand_counts_a_recurrence_before_a_tied_death():
    rows = [(1, 0, 1, 1), (1, 1, 2, 2), (2, 0, 2, 1), (2, 2, 3, 1), (2, 3, 4, 0), (3, 0, 5, 0)]
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "cause"])
    found = cs.mean_count(f"{RESPONSE} ~ 1 | id", data)
    assert_allclose(found.mean([0, 1, 2, 3, 6])["mean"], [0, 1 / 3, 2 / 3, 1, np.nan])
    assert_allclose(found.survival([1, 2])["survival"], [1, 2 / 3])
    # Nobody is censored by time 3, so this is the error of the mean of 1, 2 and 0.
    assert_allclose(found.std_error(3), np.sqrt(2) / 3)


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize("event", [[1], [1, 3], [1, 2, 3]])
def test_errors_and_contrasts_are_the_derivatives_in_the_weights(event):
    grid, weights = np.arange(1, 46), DATA.w.to_numpy()
    arms = [(DATA[DATA.x == x], (DATA.x == x).to_numpy()) for x in (0, 1)]

    def means(weights):
        both = [dense_mean(rows, weights[own], grid, event, [2, 3]) for rows, own in arms]
        return np.array(both)[:, np.array(TIMES) - 1]

    mean, influence = means(weights), by_log_weights(means, weights, DATA.g)
    options = {"event": event, "terminal": [2, 3], "subject": "k", "weights": "w"}
    formula = f"{RESPONSE} ~ x | g"
    found = cs.mean_count(formula, DATA, **options)
    assert_allclose(found.mean(TIMES).T, mean, rtol=1e-12)
    assert_allclose(found.std_error(TIMES).T, np.linalg.norm(influence, axis=0), rtol=1e-10)
    assert mean.max() > 1
    contrast = cs.curve_contrast(formula, DATA, "mean", times=TIMES, **options)
    assert_allclose(contrast.estimate, mean[1] - mean[0], rtol=1e-10)
    assert_allclose(contrast.std_error, np.linalg.norm(np.diff(influence, axis=1)[:, 0], axis=0))
    ratio = cs.curve_contrast(formula, DATA, "mean", times=TIMES, kind="ratio", **options)
    se = np.linalg.norm(np.diff(influence / mean, axis=1)[:, 0], axis=0)
    assert_allclose(ratio.upper, mean[1] / mean[0] * np.exp(1.959963985 * se))


def test_without_deaths_it_is_nelson_and_aalens():
    data = DATA.assign(cause=1 * (DATA.cause == 1))
    found, expected = cs.mean_count(BY_X, data), cs.kaplan_meier(BY_X, data).table
    expected = expected[expected.n_events > 0]
    assert_allclose(found.table[["mean", "se"]], expected[["cumhaz", "cumhaz_se"]], rtol=1e-10)
    assert (found.survival(TIMES) == 1).all(axis=None)
    for kind in ("robust", "small_sample"):
        assert_allclose(
            found.test(cov_type=kind).pvalue, cs.rank_test(BY_X, data, cov_type=kind).pvalue
        )


@pytest.mark.parametrize("cov_type", [None, "small_sample"])
def test_when_every_event_is_terminal_it_is_the_cumulative_incidence(cov_type):
    marrow = cs.datasets.load("marrow_centres").assign(k=lambda d: range(len(d)))
    formula = "time + cause ~ cells | centre"
    found = cs.mean_count(formula, marrow, terminal=[1, 2], subject="k", cov_type=cov_type)
    expected = cs.cumulative_incidence(formula, marrow, cov_type=cov_type).table.query("cause == 1")
    assert_allclose(found.table[["mean", "se"]], expected[["incidence", "se"]], rtol=1e-10)


@pytest.mark.parametrize("cov_type", [None, "small_sample"])
def test_cutting_rows_and_changing_labels_or_units_changes_nothing(cov_type):
    long = DATA[(DATA.stop - DATA.start > 3) & (DATA.id < 30)]
    pieces = [long.assign(stop=long.start + 2, cause=0), long.assign(start=long.start + 2)]
    other = pd.concat([*pieces, DATA.drop(long.index)], ignore_index=True)
    other = other.assign(start=other.start / 7, stop=other.stop / 7, id=-other.id)
    found, expected = (counts(data=data, cov_type=cov_type) for data in (other, DATA))
    assert_allclose(found.table.drop(columns="time"), expected.table.drop(columns="time"))
    assert_allclose(found.test().pvalue, expected.test().pvalue)
    contrasts = [
        cs.curve_contrast(BY_X, data, "mean", times=time, cov_type=cov_type, **CAUSES).iloc[:, 2:]
        for data, time in ((other, 3), (DATA, 21))
    ]
    assert_allclose(*contrasts)


def test_small_sample_errors_count_subjects():
    plain, corrected = counts(), counts(cov_type="small_sample")
    assert_allclose(corrected.table.se, plain.table.se * np.sqrt(45 / 44))
    assert_allclose(corrected.table.df, 44)


def test_the_test_is_the_models_score_test_within_strata():
    formula = f"{RESPONSE} ~ x + strata(site) | id"
    options = CAUSES | {"censoring": 2 * DATA.site + DATA.x}
    scores = cs.ProportionalMeans.from_formula(formula, DATA, **options).score_obs(np.zeros(1))
    with pytest.warns(cs.BiasWarning, match="fewer than"):
        found = counts(formula)
    assert_allclose(found.test().z, scores.sum() / np.linalg.norm(scores))


@pytest.mark.slow
def test_the_jackknife_is_near_the_small_sample_test():
    found = counts()
    tests = [found.test(cov_type=kind) for kind in ("jackknife", "small_sample")]
    assert "jackknife" in repr(tests[0])
    # Both correct the sandwich by a few times 1 / 90.
    assert_allclose(tests[0].statistic, tests[1].statistic, rtol=0.1)


@pytest.mark.slow
def test_survival_is_kaplan_and_meiers_and_both_curves_are_drawn():
    found = pickle.loads(pickle.dumps(counts()))
    deaths = cs.kaplan_meier("Surv(start, stop, cause > 1) ~ x | id", DATA)
    assert_allclose(found.survival(TIMES), deaths.survival(TIMES))
    assert found.test().statistic == counts().test().statistic
    (ax,) = found.plot().axes
    assert_allclose(
        [line.get_ydata()[-1] for line in ax.lines], found.table.groupby("group")["mean"].last()
    )
    assert ax.get_ylim()[1] > found.table.upper.max() > 1
    assert cs.graphics.plot_survival(found).axes[0].get_ylabel() == "Survival probability"
    plt.close("all")


def test_doubtful_curves_warn_and_say_so():
    with pytest.warns(cs.DataWarning, match="change group"):
        moving = counts(data=DATA.assign(x=np.where(DATA.start > 10, 1 - DATA.x, DATA.x)))
    assert "change group" in " ".join(str(moving).split())
    assert any("change group" in note for note in moving.test().notes)
    alike = pd.DataFrame({"id": range(40), "start": 0, "stop": 1, "cause": 1})
    with pytest.warns(cs.BiasWarning, match="error is zero"):
        assert cs.mean_count(f"{RESPONSE} ~ 1 | id", alike).table.se.isna().all()


@few_clusters
def test_a_group_without_events_has_a_mean_of_zero():
    found = counts(data=DATA.assign(cause=DATA.cause * (1 - DATA.x)))
    assert found.mean(20)[1].item() == found.std_error(20)[1].item() == 0
    assert "no events in group 1" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: counts(f"{RESPONSE} ~ x"), "each subject's rows"),
        (lambda: counts(f"{RESPONSE} ~ x | g"), "give `subject=`"),
        (lambda: counts(cov_type="nonrobust"), "cov_type='robust'"),
        (lambda: counts(event=7), "No row has an event of cause=7"),
        (lambda: counts(terminal=[1, 2, 3]), "more than one terminal event"),
        (lambda: counts(f"{RESPONSE} ~ 1 | id").test(), "compares groups"),
        (lambda: cs.curve_contrast(BY_X, DATA, "mean", times=5, cause=1), "use event=1"),
        (lambda: cs.curve_contrast(BY_X, DATA, times=5, terminal=3), "are for which='mean'"),
        (lambda: cs.pseudo_values("stop + cause ~ 1", DATA, "mean", times=5), "no pseudo-values"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_few_centres_have_a_remedy_that_keeps_the_bar():
    data = DATA.assign(one=0, two=pd.factorize(DATA.id)[0] % 2)
    remedy = "name the subjects after the bar, and leave out `subject=`"
    with pytest.raises(cs.DataError, match=remedy):
        counts(f"{RESPONSE} ~ x | one", data, subject="id")
    with pytest.warns(cs.BiasWarning, match=f"Merge groups, or {remedy}"):
        counts(f"{RESPONSE} ~ two | two", data, subject="id")
    with pytest.warns(cs.BiasWarning, match=f"these two alone, {remedy}"):
        curves = counts(f"{RESPONSE} ~ x | two", data, subject="id")
    with pytest.warns(cs.BiasWarning, match=f"these two alone, {remedy}"):
        curves.test()
    alone = data.assign(first=data.id == data.id.iloc[0])
    with pytest.warns(cs.BiasWarning, match=r"with one\. Merge groups\.$"):
        counts(f"{RESPONSE} ~ first | id", alone)
