import pandas as pd
import pytest

import clustersurv as cs

ROWS = pd.DataFrame(
    [
        ("a", 0, 10, 1),
        ("a", 2, 3, 0),
        ("a", 5, 12, 0),
        ("b", 1, 4, 2),
        ("b", 6, 8, 0),
        ("c", 3, 3, 0),
        ("d", 0, 0.3, 1),
        ("d", 0.1 + 0.2, 1, 2),
    ],
    columns=["id", "start", "stop", "cause"],
    index=range(10, 18),
)
FOUND = [
    ["a", 11, "overlap"],
    ["a", 12, "overlap"],
    ["b", 14, "after_terminal"],
    ["b", 14, "gap"],
    ["c", 15, "empty"],
]


def check(rows, *arguments):
    return cs.check_spells(rows, "id", "start", "stop", *arguments)


@pytest.mark.parametrize("form", ["plain", "shuffled", "dates", "words"])
def test_each_fault_names_the_later_row(form):
    rows, terminal = ROWS.sample(frac=1, random_state=1) if form == "shuffled" else ROWS, 2
    if form == "dates":
        hours = {n: pd.to_timedelta((10 * rows[n]).round(), unit="h") for n in ("start", "stop")}
        rows = rows.assign(**{n: pd.Timestamp("2021-01-01") + v for n, v in hours.items()})
    if form == "words":
        rows, terminal = rows.assign(cause=rows.cause.map({0: "-", 1: "ill", 2: "dead"})), ["dead"]
    problems = check(rows, "cause", terminal).problems
    assert list(problems) == ["id", "row", "kind"]
    assert sorted(problems.to_numpy().tolist()) == FOUND


def test_every_event_of_a_plain_status_is_terminal():
    problems = check(ROWS.assign(dead=ROWS.cause == 2), "dead").problems
    assert sorted(problems.to_numpy().tolist()) == FOUND
    with pytest.raises(cs.DataError, match="Say in `terminal=`"):
        check(ROWS, "cause")
    with pytest.raises(ValueError, match="`status=`"):
        check(ROWS, None, 2)
    with pytest.warns(cs.DataWarning, match="terminal='dead' is not a value"):
        check(ROWS, "cause", "dead")


def test_summary():
    assert "overlap (subjects 'a')" in repr(check(ROWS))
    assert "No problems found." in repr(check(ROWS[-2:]))
    with pytest.warns(cs.DataWarning, match="missing in row 10"):
        assert "Not checked" in repr(check(ROWS.assign(stop=ROWS.stop[1:])))
