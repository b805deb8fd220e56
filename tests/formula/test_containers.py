"""Every dtype and container gives the sample that plain numpy columns give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import clustersurv as cs
from clustersurv.formula.new_data import read_new
from formula.inputs import ROW, N, assert_same_rows, read, with_gaps

FORMULA = "time + status ~ center(x) + I(age ** 2) + g * flag + C(id % 2) + strata(h) | id"


def nullable(frame):
    return frame.convert_dtypes()


def arrow_table(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(nullable(frame))


def arrow_columns(frame):
    table = arrow_table(frame)
    return pd.DataFrame({name: pd.arrays.ArrowExtensionArray(table[name]) for name in frame})


def lists(frame):
    return {
        name: [None if pd.isna(value) else value for value in column.tolist()]
        for name, column in nullable(frame).items()
    }


def polars(frame):
    return pytest.importorskip("polars").DataFrame(lists(frame))


CONTAINERS = {
    "nullable": nullable,
    "object": lambda frame: nullable(frame).astype(object),
    "categorical": lambda frame: frame.astype(dict.fromkeys(["status", "g", "h"], "category")),
    "arrow columns": arrow_columns,
    "arrow table": arrow_table,
    "polars": polars,
    "lists": lists,
    "arrays": lambda frame: {name: nullable(frame)[name].array for name in frame},
    "series": lambda frame: dict(nullable(frame).items()),
    "repeated index": lambda frame: nullable(frame).set_axis(ROW % 5),
    "reversed index": lambda frame: nullable(frame).set_axis(ROW[::-1]),
    "multi-index": lambda frame: nullable(frame).set_index(["g", "id"], drop=False),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_at_fitting_and_prediction(df, container, gaps):
    holes = {name: [2 * i] for i, name in enumerate(["time", "status", "x", "age", "g", "h", "w"])}
    holes = holes | {"flag": [21], "id": [23]} if gaps else {}
    kept = np.setdiff1d(ROW, list(holes.values()))
    source = with_gaps(df.astype({"flag": "boolean", "id": "Int64"}), **holes)
    data = CONTAINERS[container](source)
    sample = read(FORMULA, data, weights="w")
    assert_same_rows(sample, read(FORMULA, df.iloc[kept], weights="w"))
    assert_array_equal(sample.positions, kept)
    assert sample.index.equals(getattr(data, "index", df.index)[kept])
    new = read_new(sample, data, True, ["strata", "groups"], {})
    fitted = np.isin(ROW[new.complete], kept)
    assert_array_equal(new.exog[:, fitted], sample.rows.exog)
    assert_array_equal(new.groups[fitted], sample.rows.groups)
    assert_array_equal(new.strata[fitted], sample.rows.strata)


def test_record_and_masked_arrays(df):
    assert_same_rows(read(FORMULA, df.to_records()), read(FORMULA, df))
    masked = dict(df.items()) | {"x": np.ma.masked_array(df.x, ROW == 3)}
    assert_same_rows(read(FORMULA, masked), read(FORMULA, df.drop(3)))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "Int8", "UInt64", "Sparse[int]"])
def test_short_and_unsigned_integers_do_not_wrap(df, dtype):
    formula = "time ~ I(age ** 2) + I(age - 50)"
    assert_same_rows(read(formula, df.astype({"age": dtype})), read(formula, df))


@pytest.mark.parametrize("container", [nullable, arrow_table, arrow_columns, polars, lists])
def test_long_identifiers_stay_distinct_beside_a_gap(df, container):
    data = with_gaps(df.assign(id=(df.id + 2**60).astype("Int64")), id=[0])
    assert read("time ~ 1 | id", container(data)).labels["groups"].tolist() == [
        2**60 + label for label in range(100, 112)
    ]


def test_nan_inside_an_arrow_column_is_missing(df):
    values = pytest.importorskip("pyarrow").array(with_gaps(df, x=[3]).x.to_numpy())
    data = df.assign(x=pd.arrays.ArrowExtensionArray(values))
    assert_same_rows(read(FORMULA, data), read(FORMULA, df.drop(3)))


def test_a_polars_enum_keeps_its_order(df):
    pl = pytest.importorskip("polars")
    data = polars(df).with_columns(pl.col("g").cast(pl.Enum(["c", "unused", "b", "a"])))
    assert read("time ~ g", data).names == ["Intercept", "g[T.b]", "g[T.a]"]


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: "L" + ids.astype(str),
        lambda ids: ids / 7,
        lambda ids: ids * 10**12,
        lambda ids: (ids - 228).astype("int8"),
        lambda ids: pd.to_datetime(ids, unit="D"),
        lambda ids: pd.to_datetime(ids, unit="D").dt.date,
        lambda ids: pd.Categorical(ids, range(90, 120)),
        lambda ids: ids.map(lambda i: i if i < 105 else f"L{i}"),
    ],
)
def test_cluster_labels_of_any_type(shuffled, relabel):
    data = shuffled.assign(id=relabel(shuffled.id))
    sample = read("time ~ 1 | id", data)
    assert_array_equal(sample.rows.groups, shuffled.id - 100)
    assert sample.labels["groups"][sample.rows.groups].tolist() == data.id.tolist()
    assert_array_equal(
        read_new(sample, data[:3], True, ["groups"], {}).groups, shuffled.id[:3] - 100
    )


def test_the_series_of_a_dict_follow_the_first(df, shuffled):
    data = {"time": shuffled.time, "x": df.x, "z": shuffled.z.to_numpy()}
    assert_same_rows(read("time ~ x + z", data), read("time ~ x + z", shuffled))


@pytest.mark.parametrize("container", [polars, lists])
def test_rows_without_labels_take_a_series_by_position(shuffled, container):
    sample = read("time ~ x", container(shuffled), weights=shuffled.w, subset=shuffled.z > 2)
    assert_same_rows(sample, read("time ~ x", shuffled[shuffled.z > 2], weights="w"))


def test_empty_rows_and_gaps_in_unused_columns(df):
    sample = read("time + status ~ x + g | id", df.reindex(range(-2, N + 2)).assign(z=np.nan))
    assert_same_rows(sample, read("time + status ~ x + g | id", df))
    assert sample.dropped == {"missing values": 4}


@pytest.mark.parametrize("name", ["body weight", "ph.ecog", "âge", "odd | name", "a~b", "class"])
def test_quoted_names(df, name):
    sample = read(f'time ~ Q("{name}") | id', df.rename(columns={"x": name}))
    assert_array_equal(sample.rows.exog[1], df.x)


def test_a_name_that_python_normalises(df):
    name = "\N{MICRO SIGN}g"
    assert_array_equal(read(f"time ~ {name}", df.rename(columns={"x": name})).rows.exog[1], df.x)


@pytest.mark.parametrize(
    ("column", "term", "message"),
    [
        ("weight", "wieght", "no column `wieght`.*Did you mean `weight`"),
        ("Weight ", "np.log(weight)", r"which `np.log\(weight\)` uses.*Q\('Weight '\)"),
        ("ph.ecog", "ph.ecog", r"Q\('ph.ecog'\)"),
        ("ph.ecog", "C(ph.ecog)", r"Q\('ph.ecog'\)"),
        ("age.size", "age.size", r"Q\('age.size'\)"),
        ("age.group", "C(age.group)", r"dot in its name.*Q\("),
        ("x", "nothing", "The columns are 'time', 'status'"),
    ],
)
def test_the_nearest_column_is_suggested(df, column, term, message):
    with pytest.raises(cs.FormulaError, match=message):
        read(f"time ~ {term}", df.rename(columns={"x": column}))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("file.csv", "data frame or a dict of columns, not a str"),
        (np.ones((3, 2)), "not a ndarray"),
        ({"time": [1, 2], "x": [1]}, "differ in length"),
        ({"time": [], "x": []}, "no rows"),
        ({"time": pd.Series([1, 2]), "x": pd.Series([1, 2], [1, 2])}, "does not cover row 0"),
        (pd.DataFrame([[1, 2, 3]], columns=["time", "x", "x"]), "several columns called 'x'"),
        ({"time;x": ["1;2"]}, "wrong separator"),
    ],
)
def test_unusable_containers(data, message):
    with pytest.raises((cs.DataError, cs.FormulaError), match=message):
        read("time ~ x", data)
