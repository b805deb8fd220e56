"""Times, status, bounds and entry."""

import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from formula.inputs import N, assert_same_rows, read


@pytest.mark.parametrize(
    "response",
    [
        "time + status",
        "Surv(time, status)",
        "Surv(0 * start, time, status)",
        "time + (status + 1 == 2)",
        "I(2 * time) / 2 + 1 - (status == 0)",
        "Interval(time, np.where(status, time, np.inf))",
        "Interval(time, time.where(status == 1))",
    ],
)
def test_forms_of_right_censoring(df, response):
    rows = read(f"{response} ~ 1", df).rows
    assert_array_equal(rows.time, df.time)
    assert_array_equal(rows.status, df.status == 1)
    assert rows.upper is None and rows.entry is None


def test_a_time_alone_is_all_events(df):
    assert read("time ~ 1", df).rows.status.all()


def test_start_stop(df):
    rows = read("Surv(start, time, status) ~ 1", df).rows
    assert_array_equal([rows.entry, rows.time, rows.status], df[["start", "time", "status"]].T)


@pytest.mark.parametrize("entry", [0, 0.25])
def test_each_kind_of_interval(entry):
    data = {
        "a": [1, 2, nan, 0, 3, 3, 0.1 + 0.2, nan],
        "b": [2, 2, 4, 4, nan, inf, 0.3, nan],
        "e": entry,
    }
    sample = read("Interval(a, b, entry=e) ~ 1", data)
    assert_allclose(sample.rows.time, [1, 2, entry, entry, 3, 3, 0.3])
    assert_allclose(sample.rows.upper, [2, 2, 4, 4, inf, inf, 0.3])
    assert_array_equal(sample.rows.status, [1, 1, 1, 1, 0, 0, 1])
    assert_array_equal(sample.rows.exact, [0, 1, 0, 0, 0, 0, 1])
    assert sample.dropped == {"missing values": 1}
    assert sample.time_name == "Interval(a, b)"


@pytest.mark.parametrize(("censored", "event"), [(False, True), (" no", "Yes"), ("0.0", True)])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_status_held_as_objects_or_categories(df, censored, event, dtype):
    status = pd.Series([event if s else censored for s in df.status], dtype=dtype)
    assert_array_equal(read("time + status ~ 1", df.assign(status=status)).rows.status, df.status)


def test_numbers_held_as_text():
    data = {"a": [" 12 ", "1e3", 4, ""], "b": ["13", "Inf", " ", "2"], "w": ["1", "2", "3", " 4"]}
    rows = read("Interval(a, b) ~ offset(w)", data, weights="w").rows
    assert_array_equal([rows.time, rows.upper], [[12, 1000, 4, 0], [13, inf, inf, 2]])
    assert_array_equal([rows.weights, rows.offset], [[1, 2, 3, 4]] * 2)


@pytest.mark.parametrize("kind", ["numpy", "object", "arrow", "polars", "difference"])
def test_durations_are_in_days(df, kind):
    span = pd.to_timedelta(df.time, unit="h").mask(df.index == 2)
    data, time = df.assign(time=span), "time"
    if kind == "object":
        data["time"] = span.astype(object)
    elif kind == "arrow":
        pa = pytest.importorskip("pyarrow")
        data["time"] = pd.arrays.ArrowExtensionArray(pa.array(span))
    elif kind == "polars":
        data = pytest.importorskip("polars").DataFrame({"time": span.to_numpy()})
    elif kind == "difference":
        day = pd.Timestamp("2020-01-01")
        data, time = df.assign(begin=day, end=day + span), "I(end - begin)"
    sample = read(f"{time} ~ 1", data)
    assert sample.in_days
    assert_allclose(sample.rows.time, df.time.drop(2) / 24)


@pytest.mark.parametrize("gap", [None, "", "  "])
def test_a_missing_word_is_not_read_as_censored(df, gap):
    words = df.status.map({0: "alive", 1: "dead"}).mask(df.index == 1, gap)
    sample = read("time + (status == 'dead') ~ 1", df.assign(status=words))
    assert_same_rows(sample, read("time + status ~ 1", df.drop(1)))


DAYS = pd.to_timedelta([1, 2], unit="D")
DATES = pd.date_range("2020-01-01", periods=2)


@pytest.mark.parametrize(
    ("response", "a", "b", "message"),
    [
        ("a + b", [1, 2], [1, 2], r"holds 1, 2 \(see row 'q'\).*`a \+ \(b == 2\)`"),
        ("a + b", [1, 2], ["alive", "dead"], r"holds 'alive', 'dead'.*\(b == 'dead'\)"),
        ("a + b", [1, 2], [0.5, 1], "must be 1 .* holds 0.5"),
        ("a", DATES, 0, r"holds dates.*I\(end - start\)"),
        ("a", DATES.tz_localize("UTC"), 0, "holds dates"),
        ("a", DATES.date, 0, "holds dates"),
        ("a", [1, -2], 0, "`a` is negative in row 'q'"),
        ("a", [inf, 2], 0, "`a` is infinite in row 'p'.*last seen"),
        ("a", ["1,5", "2"], 0, r"'1,5' \(row 'p'\).*decimal=','"),
        ("a", ["3", ">30"], 0, "'>30'.*status 0"),
        ("a", ["3 days", "1_0"], 0, "must hold numbers, but has '3 days', '1_0'"),
        ("Surv(a, b, b > 0)", [0, 0.3], [1, 0.1 + 0.2], "not before the exit `b` in row 'q'"),
        ("Surv(a, b, a > 0)", [0, 1], DAYS, "`b` is a timedelta but `a` is a plain number"),
        ("Interval(a, b)", [1, 3], [2, 2], "`b` is below `a` in row 'q'. The order is"),
        ("Interval(a, b)", [0, 1], [0, 2], "both zero in row 'p'"),
        ("Interval(a, b, entry=b - 2)", [1, 1], [3, 4], "not lie after the entry.*row 'q'"),
        ("Interval(a, b)", [nan, nan], [nan, nan], "No rows are left.*the response"),
    ],
)
def test_refusals(response, a, b, message):
    with pytest.raises(cs.DataError, match=message):
        read(f"{response} ~ 1", pd.DataFrame({"a": a, "b": b}, index=["p", "q"]))


@pytest.mark.parametrize("codes", [(0, 1), (1, 2), (False, True), ("no", "yes")])
def test_status_before_time(df, codes):
    with pytest.raises(cs.DataError, match=r"The time comes first: `time \+ status`"):
        read("status + time ~ 1", df.assign(status=df.status.map(dict(enumerate(codes)))))


def test_messages_name_the_first_few_rows(df):
    with pytest.raises(cs.DataError, match=f"rows 0, 1, 2, 3, 4 and {N - 5} more"):
        read("-time ~ 1", df)


def test_the_sample_shares_no_memory_with_the_data(df):
    rows = read("Surv(start, time, status) ~ 0 + x + offset(z) | id", df, weights="w").rows
    arrays = [value for value in vars(rows).values() if isinstance(value, np.ndarray)]
    assert len(arrays) == 7
    assert not any(np.shares_memory(a, df[name].to_numpy()) for a in arrays for name in df)
