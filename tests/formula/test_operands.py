"""Columns inside expressions: text used as numbers, and the types of new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from formula.inputs import ROW, assert_same_rows, read

GRADES = ["low", "mid", "high"]


@pytest.fixture
def graded(df):
    return df.assign(grade=pd.Categorical.from_codes(ROW % 3, GRADES, ordered=True))


def fit(term, data):
    return cs.CoxPH.from_formula(f"time + status ~ {term}", data).fit()


@pytest.mark.parametrize("term", ["I(grade > 'low')", "I(grade.cat.codes)"])
@pytest.mark.parametrize("dtype", [object, "category", pd.CategoricalDtype(GRADES[::-1], True)])
def test_new_rows_take_the_fitted_order(graded, term, dtype):
    res = pickle.loads(pickle.dumps(fit(term, graded)))
    new = graded[1:3].astype({"grade": object}).astype({"grade": dtype})
    assert_allclose(res.predict(new), res.predict()[1:3])


def test_a_level_outside_the_fitted_order(graded):
    with pytest.raises(cs.DataError, match=r"'top'.*knows 'low', 'mid', 'high'"):
        fit("I(grade > 'low')", graded).predict({"grade": "top"})


def test_text_that_was_fitted_keeps_the_order_of_text(graded):
    res = fit("I(grade > 'low')", graded.astype({"grade": object}))
    assert_allclose(res.predict(graded), res.predict())


@pytest.mark.parametrize(
    "term", ["I(age * 2)", "I(age > 50)", "I(-age)", "center(age)", "np.log(age)", "I(age + 1)"]
)
def test_text_used_as_numbers(df, term):
    text = df.astype({"age": str})
    assert_same_rows(read(f"time ~ {term}", text), read(f"time ~ {term}", df))
    assert_allclose(fit(term, df).predict(text), fit(term, df).predict())


def test_text_is_still_joined_in_labels(df):
    data = df.assign(a=np.where(ROW % 2, "1", "2"), b=np.where(ROW % 2, "2", "1"))
    assert list(read("time ~ 1 | I(a + b)", data).labels["groups"]) == ["12", "21"]


def test_text_that_is_cleaned_or_dropped_raises_no_doubt(df):
    data = df.assign(h=df.h.mask(ROW == 0, "U"))
    assert not read("time ~ I(h.str.lower() == 'u')", data).caveats
    assert not read("time ~ I(h == 'u')", data.assign(time=df.time.mask(ROW == 0))).caveats


def test_a_remedy_quotes_a_column_that_is_a_keyword(df):
    data = df.assign(**{"class": np.where(ROW % 5, ROW % 2, np.nan)})
    with pytest.warns(cs.DataWarning, match="`subset` keeps") as caught:
        cs.kaplan_meier("time + status ~ 1", data, "Q('class') != 1")
    (remedy,) = (code for code in str(caught[0].message).split("`") if "notna" in code)
    curve = cs.kaplan_meier("time + status ~ 1", data, remedy.replace("...", "Q('class') != 1"))
    assert len(curve._sample.rows) == (data["class"] == 0).sum()
