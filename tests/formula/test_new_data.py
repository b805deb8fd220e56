"""The fitted design on new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.formula.new_data import read_new
from formula.inputs import ROW, make_frame, read, with_gaps

PARTS = ["offset", "strata", "groups"]


@pytest.fixture(scope="module")
def sample():
    return read("time ~ bs(x, df=3) + g + C(w) + offset(np.log(z)) + strata(h) | id", make_frame())


def predict(sample, data, needed=PARTS, **given):
    return read_new(sample, data, True, needed, given)


def assert_fitted_rows(new, sample, rows):
    assert_allclose(new.exog, sample.rows.exog[:, rows], atol=1e-12)
    for part in PARTS:
        assert_allclose(getattr(new, part), getattr(sample.rows, part)[rows])


@pytest.mark.parametrize(
    "form",
    [lambda d: d.loc[[5]], lambda d: d.loc[5], lambda d: d.loc[5].to_dict() | {"unused": None}],
)
def test_one_row(df, sample, form):
    assert_fitted_rows(predict(sample, form(df.drop(columns="time"))), sample, [5])


def test_scalars_are_repeated_beside_columns(df, sample):
    data = df.loc[5].to_dict() | {"x": [df.x[5], None, df.x[5]], "day": pd.Timestamp("2020")}
    new = predict(sample, data)
    assert new.complete.tolist() == [True, False, True]
    assert_fitted_rows(new, sample, [5, 5])


@pytest.mark.parametrize("rows", [[0, 7], ROW])
@pytest.mark.parametrize("column", ["x", "g", "w", "z", "h", "id"])
def test_rows_with_gaps_keep_their_place(df, sample, column, rows):
    new = predict(sample, with_gaps(df, **{column: rows}).set_axis(ROW % 5))
    assert_array_equal(new.index, ROW % 5)
    assert_array_equal(ROW[~new.complete], rows)
    assert_fitted_rows(new, sample, new.complete)


def test_undefined_and_blank_values_are_gaps(df, sample):
    new = predict(sample, df.assign(z=df.z.mask(ROW == 1, -1), g=df.g.mask(ROW == 2, "")))
    assert ROW[~new.complete].tolist() == [1, 2]
    assert_fitted_rows(new, sample, new.complete)


def test_no_rows(df, sample):
    assert_fitted_rows(predict(sample, df[:0]), sample, [])


def test_levels_are_matched_by_value(df, sample):
    data = df.assign(
        g=pd.Categorical(df.g, ["c", "new", "a", "b"]), w=df.w.astype(int), id=df.id / 1
    )
    assert_fitted_rows(predict(sample, data), sample, ROW)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, "`g` has 'd', which the fit has not seen. It knows 'a', 'b', 'c'"),
        ({"w": 1.5}, "has 1.5.*knows 1.0, 2.0, 3.0"),
        ({"h": "U"}, "The stratum has 'U'.*knows 'u', 'v'"),
        ({"id": 7}, "The cluster has 7"),
        ({"x": 99}, "outside the range.*lower_bound="),
        ({"z": 0}, "The offset is infinite in rows 0, 1"),
    ],
)
def test_refusals(df, sample, change, message):
    with pytest.raises(cs.DataError, match=message):
        predict(sample, df.assign(**change))


def test_an_infinite_covariate(df):
    with pytest.raises(cs.DataError, match="`x` is infinite in row 0"):
        predict(read("time ~ x:g", df), {"x": np.inf, "g": "a"}, [])


def test_only_what_is_needed_is_asked_for(df, sample):
    data = df[["x", "g", "w", "h"]].rename(columns={"h": "H"})
    assert predict(sample, data, []).complete.all()
    with pytest.raises(cs.DataError, match=r"need the column `h`. Did you mean `H`"):
        predict(sample, data, ["strata"])


def test_parts_given_as_arguments(df, shuffled, sample):
    data = shuffled.rename(columns={"id": "centre"})
    new = predict(sample, data, offset=df.x, strata="v", groups="centre")
    assert_array_equal([new.offset, new.groups], [shuffled.x, shuffled.id - 100])
    assert (new.strata == 1).all()


def test_later_changes_to_the_callers_variables_do_not_reach_the_fit(df):
    namespace = {"knots": [2.0], "k": 2}
    sample = read("time ~ bs(z, knots=knots) + I(k * x)", df, namespace)
    namespace["knots"][0], namespace["k"] = 1.5, 3
    assert_allclose(predict(sample, df, []).exog, sample.rows.exog)


def zscore(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(z / max(z))",
        "I(x > np.median(x))",
        "zscore(x)",
        "x.rank()",
        "C(pd.qcut(x, 3, labels=['low', 'mid', 'high']))",
        "g.astype('category').cat.codes",
        "offset(np.log(z / z.sum()))",
    ],
)
def test_a_term_that_depends_on_other_rows_warns_at_prediction(df, term):
    model = cs.FrailtyPH.from_formula(f"time ~ {term} | id", df)
    sample = pickle.loads(pickle.dumps(model))._sample
    with pytest.warns(cs.DataWarning, match=r"depends on all the rows.*center\(\)"):
        predict(sample, df[:9], ["offset"] if term.startswith("offset") else [])


@pytest.mark.parametrize(
    "term",
    [
        "np.where(x > 0, z, 0)",
        "x.clip(0)",
        "g.str.upper()",
        "pd.cut(x, [-9, 0, 9])",
        "center(abs(x))",
    ],
)
def test_other_terms_predict_quietly(df, term):
    sample = read(f"time ~ {term}", df, {"pd": pd})
    assert_allclose(predict(sample, df[:2], []).exog, sample.rows.exog[:, :2])


def test_a_term_whose_width_changes(df):
    sample = read("time ~ 0 + pd.get_dummies(g)", df, {"pd": pd})
    with pytest.warns(cs.DataWarning), pytest.raises(cs.DataError, match=r"2 columns.*gave 3"):
        predict(sample, df[:2], [])


def test_a_ready_made_design_for_a_formula(sample):
    new = read_new(sample, sample.rows.exog.T[:2], False, [], {})
    assert_array_equal(new.exog, sample.rows.exog[:, :2])
