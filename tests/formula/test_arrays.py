"""The array constructor, and ready-made designs at prediction."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.formula.new_data import read_new
from clustersurv.formula.reading import read_arrays, read_labels
from formula.inputs import ROW, N, assert_same_rows, read, with_gaps

COLUMNS = {
    "status": "status",
    "entry": "start",
    "groups": "id",
    "strata": "h",
    "offset": "age",
    "weights": "w",
}
FORMULA = "Surv(start, time, status) ~ 0 + x + z + strata(h) + offset(age) | id"


def arrays(endog, exog, **given):
    return read_arrays(endog, exog, dict.fromkeys([*COLUMNS, "upper"]) | given)


def polars(frame):
    return pytest.importorskip("polars").DataFrame({name: frame[name].to_numpy() for name in frame})


@pytest.mark.parametrize("column", ["time", "x", *COLUMNS.values()])
def test_series_are_aligned_and_masked_as_in_a_formula(shuffled, column):
    data = with_gaps(shuffled, **{column: [3]})
    other = data.sort_index()
    sample = arrays(data.time, other[["x", "z"]], **{k: other[v] for k, v in COLUMNS.items()})
    assert_same_rows(sample, read(FORMULA, data, weights="w"))
    assert sample.labelled and sample.index.equals(data.index.delete(3))


def test_series_beside_bare_arrays_keep_their_own_order(shuffled):
    given = {part: shuffled[name] for part, name in COLUMNS.items()}
    sample = arrays(shuffled.time.to_numpy(), shuffled[["x", "z"]].to_numpy(), **given)
    expected = read(FORMULA, shuffled, weights="w").rows
    for part in ["time", "exog", *COLUMNS]:
        assert_array_equal(getattr(sample.rows, part), getattr(expected, part))
    assert not sample.labelled


def test_series_given_later_beside_bare_arrays(shuffled):
    x = shuffled.x.to_numpy()
    sample = arrays(shuffled.time.to_numpy(), x)
    assert_array_equal(read_labels(shuffled.id, sample, "`groups`"), shuffled.id - 100)
    assert_array_equal(
        read_new(sample, x, True, ["offset"], {"offset": shuffled.z}).offset, shuffled.z
    )


def test_upper_makes_intervals():
    rows = arrays([1, np.nan, 2, 3], None, upper=[2, 4, None, 3]).rows
    assert_array_equal([rows.time, rows.upper], [[1, 0, 2, 3], [2, 4, np.inf, 3]])
    assert rows.exog.shape == (0, 4)


@pytest.mark.parametrize(
    ("exog", "names"),
    [
        (lambda d: d.x, ["x"]),
        (lambda d: d.x.tolist(), ["x1"]),
        (lambda d: np.c_[d.x, np.ones(N), d.z], ["x1", "const", "x2"]),
        (lambda d: patsy.dmatrix("0 + x + z", d), ["x", "z"]),
        (lambda d: d[["x", "flag"]].convert_dtypes(), ["x", "flag"]),
        (lambda d: {"x": d.x, "z": d.z}, ["x", "z"]),
        (lambda d: polars(d[["x", "z"]]), ["x", "z"]),
    ],
)
def test_forms_of_exog(df, exog, names):
    sample = arrays(df.time, exog(df))
    assert sample.names == names
    assert_array_equal(sample.rows.exog[0], df.x)


def test_a_masked_cell_is_missing(df):
    sample = arrays(df.time, np.ma.masked_array(df.x, ROW == 2)[:, None])
    assert_array_equal(sample.rows.exog[0], df.x.drop(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: {"endog": "time ~ x"}, "use `from_formula`"),
        (lambda d: {"endog": d[["time", "status"]]}, "one time per row.*`status`"),
        (lambda d: {"exog": np.ones(3)}, f"3 rows, but there are {N} times"),
        (lambda d: {"exog": 1}, "rows and columns"),
        (lambda d: {"exog": d[["g"]]}, "Column 'g' of `exog` must hold numbers"),
        (lambda d: {"exog": d[["x", "x"]]}, "same name"),
        (lambda d: {"exog": d.x.mask(ROW == 1, np.inf)}, "`x` is infinite in row 1"),
        (lambda d: {"status": d.status, "upper": d.time}, "not both"),
        (lambda d: {"groups": d.id[1:]}, "does not cover row 0"),
        (lambda d: {"groups": "id"}, "no column 'id'.*Give the values"),
    ],
)
def test_refusals(df, arguments, message):
    with pytest.raises(cs.DataError, match=message):
        arrays(**{"endog": df.time, "exog": df.x} | arguments(df))


@pytest.mark.parametrize(
    "form",
    [
        lambda row: row,
        lambda row: row.iloc[0],
        lambda row: row.iloc[0].to_dict(),
        lambda row: polars(row[["z", "x"]]),
        lambda row: row[["x", "z"]].to_numpy(),
        lambda row: row[["x", "z"]].iloc[0].tolist(),
    ],
)
def test_new_designs_go_by_name_where_they_have_names(df, form):
    new = read_new(arrays(df.time, df[["x", "z"]]), form(df.iloc[[4], ::-1]), True, [], {})
    assert_array_equal(new.exog[:, 0], [df.x[4], df.z[4]])


@pytest.mark.parametrize(("data", "expected"), [(2, [2]), ([2, np.nan, 3], [2, 3])])
def test_new_values_of_a_single_covariate(df, data, expected):
    assert_array_equal(read_new(arrays(df.time, df.x), data, True, [], {}).exog, [expected])


@pytest.mark.parametrize(
    ("data", "needed", "message"),
    [
        (pd.DataFrame({"x": [1], "Z": [1]}), [], "must have the columns x, z"),
        (np.ones((2, 3)), [], "3 columns, but the model has 2: x, z"),
        (np.ones((2, 2)), ["offset"], "needs `offset=`"),
        ([1, np.inf], [], "infinite in row 0"),
    ],
)
def test_refused_new_designs(df, data, needed, message):
    with pytest.raises(cs.DataError, match=message):
        read_new(arrays(df.time, df[["x", "z"]]), data, True, needed, {})


def test_both_constructors_give_one_likelihood(df):
    by_formula = cs.FrailtyPH.from_formula("time + status ~ x + g | id", df)
    by_arrays = cs.FrailtyPH(df.time, patsy.dmatrix("x + g", df), df.status, df.id)
    params = [-5, 0.1, 0.2, 0.3, 1.1, 0.5]
    assert by_arrays.exog_names == by_formula.exog_names
    assert_allclose(by_arrays.loglike(params), by_formula.loglike(params))
