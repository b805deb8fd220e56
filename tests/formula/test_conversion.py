"""A column keeps its meaning in every container, and a fit keeps its own copy."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.formula.new_data import read_new
from formula.inputs import ROW, N, assert_same_rows, read, with_gaps

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

GRADES = ["low", "mid", "high"]


def arrow_columns(table):
    return pd.DataFrame({n: pd.arrays.ArrowExtensionArray(table[n]) for n in table.column_names})


def chunks(table):
    return pa.concat_tables([table[:10], table[10:]])


def polars(table):
    frame = pl.from_arrow(table.select([n for n in table.column_names if n != "grade"]))
    if "grade" not in table.column_names:
        return frame
    return frame.with_columns(grade=pl.Series(table["grade"].to_pylist(), dtype=pl.Enum(GRADES)))


FROM_ARROW = {
    "table": chunks,
    "arrow columns": lambda table: arrow_columns(chunks(table)),
    "arrow arrays": lambda table: {n: table[n].combine_chunks() for n in table.column_names},
    "polars": polars,
}


@pytest.fixture(params=FROM_ARROW)
def convert(request):
    return lambda frame: FROM_ARROW[request.param](pa.Table.from_pandas(frame))


def assert_same_reading(formula, data, frame, variables=None, **options):
    sample = read(formula, data, variables, **options)
    assert_same_rows(sample, read(formula, frame, variables, **options))
    new = [read_new(sample, rows, True, [], {}).exog for rows in (data, frame)]
    assert_allclose(*new)
    return sample


@pytest.mark.parametrize("term", ["C(grade, Poly)", "grade", "I(grade > 'low')"])
def test_ordered_categories_keep_their_order(df, convert, term):
    codes = np.where(ROW == 5, -1, (ROW + 1) % 3)
    frame = df.assign(grade=pd.Categorical.from_codes(codes, GRADES, ordered=True))
    assert_same_reading(f"time ~ {term}", convert(frame), frame)


def test_an_arrow_dictionary_with_a_gap_and_a_repeated_label(df):
    labels = ["b", None, "a", "b"]
    column = pa.DictionaryArray.from_arrays(pa.array(ROW % 4, pa.uint32()), labels)
    frame = df.assign(g=pd.Categorical([labels[i] for i in ROW % 4], ["b", "a"]))
    assert_same_reading("time ~ g", {"time": df.time, "g": column}, frame)


@pytest.fixture
def doses(df):
    return with_gaps(df.assign(dose=np.float32([0.05, 0.1, 0.2])[ROW % 3]), dose=[0])


@pytest.mark.parametrize(
    ("test", "chosen"),
    [
        ("dose <= 0.1", [0, 1]),
        ("dose == 0.1", [1]),
        ("dose > cut", [2]),
        ("dose.isin([0.1, 0.2])", [1, 2]),
        ("dose.between(0.05, 0.1)", [0, 1]),
    ],
)
def test_single_precision_is_compared_as_such(doses, convert, test, chosen):
    variables, expected = {"cut": np.float64(0.1)}, np.isin(ROW % 3, chosen)[1:]
    for data in doses, doses.astype({"dose": "Float32"}), convert(doses):
        assert_array_equal(read(f"time ~ I({test})", data, variables).rows.exog[1], expected)
        assert_array_equal(read("time ~ x", data, variables, subset=test).index, ROW[1:][expected])


@pytest.fixture
def dated(df):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(20 * ROW, unit="D")
    frame = df.assign(start=start, end=start + pd.to_timedelta(df.time, unit="D"))
    return with_gaps(frame.assign(span=frame.end - frame.start), end=[3], span=[3])


@pytest.mark.parametrize("kind", ["naive", "zoned", "dates"])
@pytest.mark.parametrize("time", ["(end - start).dt.days", "I(end - start)", "span.dt.days"])
def test_dates_and_durations(dated, convert, kind, time):
    change = {
        "naive": lambda column: column,
        "zoned": lambda column: column.dt.tz_localize("Etc/GMT-9"),
        "dates": lambda column: column.dt.date,
    }[kind]
    frame = dated.assign(start=change(dated.start), end=change(dated.end))
    expected = read("time ~ start.dt.day", dated.drop(3))
    for data in frame, convert(frame):
        assert_same_rows(read(f"{time} ~ start.dt.day", data), expected)


@pytest.mark.parametrize("cut", ["2021-01-01", datetime.date(2021, 1, 1)])
def test_dates_are_compared_alike(dated, convert, cut):
    days = dated.assign(start=dated.start.dt.date)
    for data in dated, days, convert(dated), convert(days):
        sample = read("time ~ x", data, {"cut": cut}, subset="start < cut")
        assert_array_equal(sample.positions, ROW[:19])


@pytest.mark.parametrize(
    "term",
    [
        "key.map(table)",
        "key.replace(table)",
        "key.map(table.to_dict())",
        "table[key].to_numpy()",
        "table.loc[key].values",
        "table.reindex(key).values",
        "array[key]",
        "np.interp(key, grid, array)",
    ],
)
def test_a_look_up_as_long_as_the_data(df, term):
    array = np.sqrt(ROW)
    variables = {"table": pd.Series(array)[::-1], "array": array, "grid": ROW}
    data = with_gaps(df.assign(key=ROW[::-1] * 1.0 if "replace" in term else ROW[::-1]), time=[2])
    sample = read(f"time ~ I({term})", data, variables)
    assert_allclose(sample.rows.exog[1], np.delete(array[::-1], 2))
    assert_allclose(read_new(sample, {"key": [4, 9]}, True, [], {}).exog[1], [2, 3])


def test_a_list_of_members_as_long_as_the_data(df):
    sample = read("time ~ I(id.isin(chosen))", df, {"chosen": pd.Series(ROW + 105, ROW + 1000)})
    assert_array_equal(sample.rows.exog[1], df.id >= 105)


def test_columns_of_a_matrix_still_follow_the_rows(df):
    sample = read("time ~ m[:, j]", with_gaps(df, time=[0]), {"m": df[["x", "z"]].values, "j": 1})
    assert_array_equal(sample.rows.exog[1], df.z[1:])


def test_categories_mapped_to_scores_are_numbers(df):
    variables = {"score": {"a": 1, "b": 2, "c": 5}}
    assert_same_reading("time ~ g.map(score)", df.astype({"g": "category"}), df, variables)


def test_long_identifiers_in_a_subset(df, convert):
    data = convert(with_gaps(df.assign(id=(df.id + 2**60).astype("Int64")), id=[0]))
    assert_array_equal(read("time ~ x", data, subset=f"id == {2**60 + 101}").index, [4, 5, 6, 7])


@pytest.mark.parametrize("container", [pd.DataFrame, dict, pl.DataFrame, pa.table])
@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
def test_later_edits_do_not_reach_a_fit(df, container, model):
    arrays = {name: df[name].to_numpy(copy=True) for name in ("time", "status", "x", "id", "w")}
    data, score = container(arrays), pd.Series([0.0, 1.0, 3.0], [1.0, 2.0, 3.0])
    formula = "time + status ~ x + w.map(score)"
    res = model.from_formula(formula, data, eval_env={"score": score}).fit()

    def outputs():
        return [res.simulate(seed=1), res.predict({"x": [1], "w": [2]}), res.model.data.frame]

    before = [np.array(output) for output in outputs()]
    score[:] = 0.0
    for values in arrays.values():
        values[:] = values[::-1].copy()
    if container is pd.DataFrame:
        data.loc[: N // 2, ["x", "id"]] = 0
    elif container is pl.DataFrame:
        data[0, "x"] = 99.0
        data.drop_in_place("id")
    for output, expected in zip(outputs(), before, strict=True):
        assert_array_equal(np.array(output), expected)
