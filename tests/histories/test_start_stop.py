import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs

SUBJECTS = pd.DataFrame({"id": [1, 2], "t": [9, 4], "d": [1, 0], "x": [0, 5]})
UPDATES = pd.DataFrame({"id": [1, 1], "day": [3, 7], "x": [1, 2]})
EVENTS = pd.DataFrame({"id": [1, 2], "day": [7, 4]})
EXPECTED = [(0, 3, 0, 0, 0), (3, 7, 1, 1, 0), (7, 9, 2, 0, 1), (0, 4, 5, 1, 0)]
COLUMNS = ["start", "stop", "x", "event", "d"]


def build(subjects=SUBJECTS, updates=UPDATES, events=EVENTS, **options):
    options = {"updates": updates, "events": events, "at": "day"} | options
    return cs.start_stop(subjects, "id", "t", "d", **options)


def by_loop(subjects, updates, events):
    rows = []
    for s in subjects.itertuples():
        own = [sorted(u[u.id == s.id].to_dict("records"), key=lambda r: r["day"]) for u in updates]
        days = set(events.day[events.id == s.id])
        cuts = days | {r["day"] for records in own for r in records}
        edges = [s.e, *sorted(c for c in cuts if s.e < c < s.t), s.t]
        for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            values = {"x": s.x, "y": np.nan, "z": np.nan}
            for record in (r for records in own for r in records if r["day"] <= start):
                values |= {k: v for k, v in record.items() if k in values and not np.isnan(v)}
            rows.append((s.id, start, stop, *values.values(), stop in days, s.d * (stop == s.t)))
    return np.array(rows, dtype=float)


@pytest.mark.parametrize("seed", range(4))
def test_random_histories_with_ties_at_every_boundary_match_a_loop(seed):
    rng, n = np.random.default_rng(seed), 40

    def values(size):
        return np.where(rng.random(size) < 0.25, np.nan, rng.integers(0, 9, size))

    def long(*names):
        keys = rng.choice((n + 1) * 9, 130, replace=False)
        columns = {name: values(130) for name in names}
        return pd.DataFrame({"id": keys // 9, "day": keys % 9 - 1, **columns})

    entry = rng.integers(0, 3, n)
    subjects = pd.DataFrame({"id": rng.permutation(n), "e": entry, "x": values(n)})
    subjects = subjects.assign(t=entry + rng.integers(1, 5, n), d=rng.integers(0, 3, n))
    updates, events = [long("x", "y"), long("z")], long()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.DataWarning)
        rows = build(subjects, updates, events, entry="e")
    columns = ["id", "start", "stop", "x", "y", "z", "event", "d"]
    assert_array_equal(rows[columns], by_loop(subjects, updates, events))
    assert cs.check_spells(rows, "id", "start", "stop", "d", [1, 2]).problems.empty


def test_inputs_are_unchanged_and_types_kept():
    before = SUBJECTS.copy()
    rows = build()
    assert_array_equal(rows[COLUMNS], EXPECTED)
    assert list(rows) == ["id", "t", "d", "x", "start", "stop", "event"]
    assert rows.x.dtype == rows.d.dtype == np.int64
    pd.testing.assert_frame_equal(SUBJECTS, before)
    assert_array_equal(cs.start_stop(SUBJECTS, "id", "t", "d").stop, [9, 4])
    assert_array_equal(build(updates=UPDATES[:0], events=EVENTS[:0]).x, [0, 5])


def test_times_that_differ_by_rounding_tie():
    subjects = {"id": [1], "e": [0.3], "t": [0.1 * 9 + 1e-13], "d": [1]}
    updates = {"id": [1, 1], "day": [0.1 + 0.2, 0.6], "x": [1, 2]}
    rows = build(subjects, updates, {"id": [1, 1], "day": [0.1 * 6, 0.9]}, entry="e")
    assert_allclose(rows[COLUMNS], [(0.3, 0.6, 1, 1, 0), (0.6, 0.9, 2, 1, 1)])


@pytest.mark.parametrize("form", ["dict", "polars", "text", "category", "float"])
def test_containers_and_ids(form):
    def convert(frame):
        if form == "polars":
            return pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
        if form == "dict":
            return frame.to_dict("list")
        if form == "float":
            return frame if frame is SUBJECTS else frame.astype({"id": float})
        ids = frame.id.map({1: "b", 2: "a"})
        return frame.assign(id=ids.astype("category") if form == "category" else ids)

    assert_array_equal(build(*map(convert, (SUBJECTS, UPDATES, EVENTS)))[COLUMNS], EXPECTED)


@pytest.mark.parametrize("form", ["timedelta", "datetime", "date", "zoned"])
def test_dates_and_timedeltas_become_days(form):
    def convert(frame, days):
        delta = pd.to_timedelta(days, unit="D")
        dates = pd.Timestamp("2020-02-01") + pd.to_timedelta(frame.id, unit="D") + delta
        forms = {"timedelta": delta, "date": dates.dt.date, "zoned": dates.dt.tz_localize("UTC")}
        return forms.get(form, dates)

    subjects = SUBJECTS.assign(t=convert(SUBJECTS, SUBJECTS.t), e=convert(SUBJECTS, 0 * SUBJECTS.t))
    others = [frame.assign(day=convert(frame, frame.day)) for frame in (UPDATES, EVENTS)]
    assert_array_equal(build(subjects, *others, entry="e")[COLUMNS], EXPECTED)
    with pytest.raises(cs.DataError, match="`day` in `updates` holds numbers"):
        build(subjects, entry="e")


def test_covariates_keep_their_kind():
    stage = pd.Categorical(["low", None], ["low", "high"], ordered=True)
    updates = UPDATES.assign(stage=["high", ""], word=["a", None], flag=[True, False], on=1)
    rows = build(SUBJECTS.assign(stage=stage, on=False), updates)
    assert rows.stage.dtype == stage.dtype
    assert list(rows.stage.cat.codes) == [0, 1, 1, -1]
    assert list(rows.word.fillna("-")) == ["-", "a", "a", "-"]
    assert_array_equal(rows.flag, [np.nan, 1, 0, np.nan])
    assert_array_equal(rows.on, [0, 1, 1, 0])


def test_two_tables_can_update_one_covariate():
    assert_array_equal(build(updates=[UPDATES[1:], UPDATES])[COLUMNS], EXPECTED)


@pytest.mark.parametrize(
    ("status", "censored"),
    [
        ([True, False], False),
        ([2, 2], 0),
        (["Yes", "No"], "No"),
        (["yes", "yes"], "no"),
        (["dead", "Alive"], "Alive"),
        (pd.Categorical(["relapse", "death"], ["censored", "relapse", "death"]), "censored"),
        (pd.Categorical([1, 1]), 0),
        (pd.array([1, 0], "Int64"), 0),
    ],
)
def test_earlier_rows_are_censored_in_the_status_own_terms(status, censored):
    assert list(build(SUBJECTS.assign(d=status)).d) == [censored, censored, *status]


@pytest.mark.parametrize("status", [[2, 1], [2.0, 1.0], ["2", "1"], pd.Categorical([2, 1])])
def test_codes_without_a_zero_need_the_one_that_means_censored(status):
    subjects = SUBJECTS.assign(d=status)
    with pytest.warns(cs.DataWarning, match="as 1 does in R's coding, give it as `censored=`"):
        assert list(build(subjects).d.astype(int)) == [0, 0, 2, 1]
    assert list(build(subjects, censored=0).d.astype(int)) == [0, 0, 2, 1]
    assert list(build(subjects, censored=1).d) == [status[1], status[1], *status]
    with pytest.raises(cs.DataError, match="censored=3 is not a value of `d`"):
        build(subjects, censored=3)


def test_a_word_for_censoring_can_be_given():
    assert list(build(SUBJECTS.assign(d=["D", "A"]), censored="A").d) == ["A", "A", "D", "A"]


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_the_remedy_for_rows_that_are_no_events_runs(form):
    events = form({"id": [1, 1, 2], "day": [5, 7, 4], "event": [0, 1, 1]})
    with pytest.warns(cs.DataWarning, match="Every row of `events`") as caught:
        build(events=events)
    kept = eval(str(caught[0].message).split("`")[-2], {"pd": pd, "events": events})
    assert_array_equal(build(events=kept)[COLUMNS], EXPECTED)


def test_a_word_for_censoring_is_not_guessed():
    with pytest.warns(cs.DataWarning, match="No value of `d`"):
        rows = build(SUBJECTS.assign(d=["D", "A"]))
    assert list(rows.d) == ["censored", "censored", "D", "A"]


def test_missing_outcomes():
    assert_array_equal(build(SUBJECTS.assign(d=[np.nan, 0])).d, [0, 0, np.nan, 0])
    with pytest.warns(cs.DataWarning, match="follow-up is missing for `id` 1"):
        assert_array_equal(build(SUBJECTS.assign(t=[np.nan, 4])).stop, [np.nan, 4])


@pytest.mark.parametrize(
    ("table", "row", "message"),
    [
        ("updates", (1, 9, 8), "1 of the 3 rows of `updates` left out: at or after the end"),
        ("updates", (3, 1, 8), "`subjects` has no `id` 3"),
        ("updates", ("1", 1, 8), "numbers and the other text"),
        ("updates", (1, np.nan, 8), "`day` is missing"),
        ("events", (1, 0), "at or before entry"),
        ("events", (2, 5), "after the end"),
        ("events", (1, 7), "another event at the same time"),
    ],
)
def test_what_is_left_out_is_counted(table, row, message):
    frame = {"updates": UPDATES, "events": EVENTS}[table]
    longer = pd.DataFrame([*frame.to_numpy().tolist(), row], columns=frame.columns)
    with pytest.warns(cs.DataWarning, match=message):
        assert_array_equal(build(**{table: longer})[COLUMNS], EXPECTED)


def test_events_that_look_like_non_events_are_queried():
    with pytest.warns(cs.DataWarning, match="`event` is 0 in some"):
        build(events=EVENTS.assign(event=[1, 0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": SUBJECTS.assign(id=1)}, "several for 1"),
        ({"subjects": SUBJECTS.assign(id=[1, None])}, "`id` in `subjects` is missing"),
        ({"subjects": SUBJECTS.assign(t=[9, 0])}, "after zero, but is not for `id` 2"),
        ({"subjects": SUBJECTS.assign(start=0)}, "entry='start'"),
        ({"subjects": SUBJECTS.assign(event=0)}, "column 'event'"),
        ({"subjects": SUBJECTS[:0]}, "no rows"),
        ({"updates": UPDATES.assign(day=3)}, "for `id` 1: the first are 1, 2 at time 3"),
        ({"updates": [UPDATES, UPDATES.assign(x=1)]}, "different values at one time"),
        ({"updates": UPDATES.assign(d=1)}, "'d', which cannot be updated"),
        ({"updates": UPDATES.assign(x="high")}, "`x` in `updates` holds text"),
        ({"updates": UPDATES[["id", "day"]]}, "no covariate"),
        ({"events": EVENTS[["id"]]}, "`events` has no column 'day'"),
        ({"events": [EVENTS]}, "`events` must be a data frame"),
        ({"at": None}, "`at=` must name"),
        (
            {
                "subjects": SUBJECTS.assign(t=datetime.date(2020, 1, 1)),
                "updates": [],
                "events": None,
            },
            "`entry=` must name",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


def test_a_column_of_cuts_gives_the_same_rows_as_updates():
    subjects = pd.DataFrame({"id": range(6), "e": 2, "t": 8, "d": 1, "w": [1, 2, 5, 8, 9, None]})
    split = cs.split_times(subjects, "t", "d", at="w", entry="e", episode="k")
    updates = subjects[:3].assign(day=subjects.w, k=2)[["id", "day", "k"]]
    rows = build(subjects.assign(k=1), updates, None, entry="e")
    assert_array_equal(
        split[["id", "start", "t", "d", "k"]], rows[["id", "start", "stop", "d", "k"]]
    )
    assert list(split.k) == [2, 2, 1, 2, 1, 1, 1]
    with pytest.raises(cs.DataError, match="no column 'wait'"):
        cs.split_times(subjects, "t", "d", at="wait")
    with pytest.raises(cs.DataError, match="`w` is a timedelta"):
        cs.split_times(subjects.assign(w=pd.Timedelta(days=3)), "t", "d", at="w")
