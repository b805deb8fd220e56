"""Labels compared with values that are none of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from formula.inputs import ROW, assert_same_rows, read, with_gaps
from formula.test_containers import CONTAINERS
from inputs.subjects import SUBJECTS, pairs
from support import few_clusters

KINDS = [object, "string", "category", pd.CategoricalDtype(["a", "b", "c"], ordered=True)]


@pytest.fixture(scope="module")
def stata(tmp_path_factory):
    path = tmp_path_factory.mktemp("stata") / "kidney.dta"
    labels = {"status": {0: "censored", 1: "infected"}, "female": {0: "man", 1: "woman"}}
    cs.datasets.load("kidney").to_stata(path, write_index=False, value_labels=labels)
    return path


@few_clusters
def test_value_labels_are_not_their_codes(stata):
    def fit(response, data, subset):
        return cs.CoxPH.from_formula(f"time + {response} ~ age | id", data, subset=subset).fit()

    labelled = pd.read_stata(stata)
    with pytest.raises(cs.DataError, match=r"'censored', 'infected'.*convert_categoricals=False"):
        fit("(status != 0)", labelled, None)
    with pytest.raises(cs.DataError, match="with 1, but it holds the labels 'man', 'woman'"):
        fit("(status == 'infected')", labelled, "female != 1")
    men = fit("status", cs.datasets.load("kidney").query("female == 0"), None)
    by_code = fit("(status != 0)", pd.read_stata(stata, convert_categoricals=False), "female != 1")
    by_label = fit("(status == 'infected')", labelled, "female != 'woman'")
    assert_allclose([by_code.llf, by_label.llf], men.llf)


@pytest.mark.slow
@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_every_analysis_checks_its_comparisons(subject):
    data = pairs().assign(fate=lambda d: pd.Categorical.from_codes(d.status, ["alive", "dead"]))
    with pytest.raises(cs.DataError, match="holds the labels 'alive', 'dead'"):
        subject(data, "time + (fate != 0)")
    with pytest.raises(cs.DataError, match="holds the labels 'alive', 'dead'"):
        subject(data, subset="fate != 1")
    outcome = subject(data, subset="fate != 'lost'")
    assert sum("looks for 'lost'" in text for text in outcome.messages(cs.DataWarning)) == 1
    assert "looks for 'lost'" in outcome.text


@pytest.mark.parametrize("dtype", KINDS)
@pytest.mark.parametrize(
    "test",
    [
        *("g != 0", "0 == g", "g < 1", "g != code", "g == True", "g != age", "Q('g') >= -1.5"),
        *("g.isin([0, 1])", "~g.isin({1})", "g.isin(range(2))", "g.isin(values=codes)"),
        *("g.ne(0)", "g.between(0, 1)", "np.isin(g, codes)", "np.not_equal(g, 0)"),
        *("g.values != 0", "g.str.upper() != 0", "np.where(g != 0, True, False)"),
        "np.array([cell != 0 for cell in g])",
    ],
)
def test_labels_beside_a_number(df, dtype, test):
    data, variables = df.astype({"g": dtype}), {"code": np.int64(1), "codes": np.array([0, 1])}
    with pytest.raises(cs.DataError, match=r"the labels '\w', '\w', '\w'"):
        read(f"time + ({test}) ~ x", data, variables)
    with pytest.raises(cs.DataError, match="the labels"):
        read("time ~ x", data, variables, subset=test)


@pytest.mark.parametrize(
    "formula",
    [
        "time * (g != 0) ~ x",
        "time ~ I(g != 0)",
        "time ~ offset(1 * (g != 0))",
        "time ~ strata(g != 0)",
        "time ~ 1 | I(g != 0)",
    ],
)
@pytest.mark.parametrize("container", ["categorical", "arrow columns", "polars", "lists"])
def test_labels_beside_a_number_anywhere(df, formula, container):
    with pytest.raises(cs.DataError, match="the labels"):
        read(formula, CONTAINERS[container](df))


@pytest.mark.parametrize("test", ["status != '1'", "status.isin(['dead'])", "flag != 'yes'"])
@pytest.mark.parametrize("container", ["nullable", "object", "polars"])
def test_numbers_beside_text(df, test, container):
    with pytest.raises(cs.DataError, match="with the text"):
        read("time ~ x", CONTAINERS[container](df), subset=test)


@pytest.mark.parametrize("dtype", KINDS)
@pytest.mark.parametrize(
    "test", ["g != 'd'", "g != word", "g.isin(['a', word])", "g.isin(['a', 1])", "g.str[0] != 'd'"]
)
def test_a_label_that_no_row_has(df, dtype, test):
    data = df.astype({"g": dtype})
    for formula, subset in ("time ~ x", test), (f"time + ({test}) ~ x", None):
        with pytest.warns(cs.DataWarning, match=r"looks for ('d'|1), .* only 'a', 'b', 'c'"):
            assert len(read(formula, data, {"word": "d"}, subset=subset).caveats) == 1


@pytest.mark.parametrize("dtype", KINDS)
def test_comparisons_that_are_implied(df, dtype):
    data = df.astype({"g": dtype})
    for status in "g.astype(bool)", "np.where(g, 1, 0)":
        with pytest.raises(cs.DataError, match=r"takes `g` as true or false.*count as true"):
            read(f"time + {status} ~ x", data)
    with pytest.raises(cs.DataError, match="holds the labels"):
        read("time + g.apply(lambda cell: cell != 0) ~ x", data)
    with pytest.warns(cs.DataWarning, match="looks for 'C'"):
        read("time + g.map({'a': 1, 'b': 0, 'C': 0}) ~ x", data)
    assert not read("time + g.map({'a': 1, 'b': 0, 'c': 0, 'd': 0}) ~ x", data).caveats


def test_intervals_are_not_their_text(df):
    data = df.assign(band=pd.cut(df.age, [0, 50, 100]))
    with pytest.warns(cs.DataWarning, match=r"looks for '\(0, 50\]'"):
        read("time ~ x", data, subset="band != '(0, 50]'")


def test_numbers_ordered_as_text(df):
    with pytest.warns(cs.DataWarning, match="orders `n` as text"):
        read("time ~ I(n > '5')", df.assign(n=(ROW % 12).astype(str)))


def test_a_misspelt_label_explains_an_empty_subset(df):
    with pytest.raises(cs.DataError, match=r"leaves no rows.*looks for 'A'"):
        read("time ~ x", df, subset="g == 'A'")


def test_an_order_needs_one_of_the_labels(df):
    with pytest.raises(cs.DataError, match="'bb', which has no place in the order"):
        read("time ~ I(g < 'bb')", df.astype({"g": KINDS[-1]}))
    with pytest.warns(cs.DataWarning, match="looks for 'bb'"):
        read("time ~ I(g < 'bb')", df)


def test_a_code_whose_label_hides_it(df):
    data = df.assign(status=pd.Categorical.from_codes(df.status, [0, "dead"], ordered=True))
    assert_same_rows(read("time + (status != 0) ~ x", data), read("time + status ~ x", df))
    with pytest.warns(cs.DataWarning, match="looks for 1"):
        read("time + (status != 1) ~ x", data)
    doses = df.assign(dose=pd.Categorical.from_codes(ROW % 3, ["10", "20", "30"]))
    with pytest.warns(cs.DataWarning, match="looks for 1"):
        read("time ~ x", doses, subset="dose != 1")


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("term", ["I(w == 2)", "I(w > 1.5)", "I(w >= cut)", "np.log(w)"])
def test_categories_that_are_numbers(df, text, ordered, term):
    column = df.w.astype(str) if text else df.w
    data = df.assign(w=pd.Categorical(column, ordered=ordered))
    formula, variables = f"time ~ {term}", {"cut": 2}
    assert_same_rows(read(formula, data, variables), read(formula, df, variables))


@pytest.mark.parametrize(
    "subset",
    [
        "g != ''",
        "day >= '2020-01-15'",
        "date >= '2020-01-15'",
        "planned != 'd'",
        "age != 1000",
        "g != h",
        "g.between('a', 'b', inclusive='left')",
    ],
)
def test_sound_comparisons_raise_no_doubt(df, subset):
    date = pd.Timestamp("2020-01-01") + pd.to_timedelta(5 * ROW, unit="D")
    data = df.assign(date=date, day=date.astype(str), planned=pd.Categorical(df.g, list("abcd")))
    assert not read("time ~ x", data, subset=subset).caveats


@pytest.mark.parametrize("dtype", [object, "category"])
def test_new_rows_are_compared_as_the_fitted_ones_were(df, dtype):
    model = cs.CoxPH.from_formula("time + status ~ I(g == 'a')", df.astype({"g": dtype}))
    res = pickle.loads(pickle.dumps(model.fit()))
    assert_allclose(res.predict({"g": "b"}), res.predict()[:1])
    with pytest.raises(cs.DataError, match="holds numbers"):
        res.predict({"g": [0, 1]})
    with pytest.warns(cs.DataWarning, match="'A', which the fit has not seen"):
        res.predict({"g": ["A", "b"]})


@pytest.mark.parametrize("container", ["nullable", "categorical", "arrow columns", "polars"])
@pytest.mark.parametrize(("name", "value"), [("g", "a"), ("id", 100), ("w", 2.0)])
def test_a_subset_treats_gaps_alike_in_every_container(df, container, name, value):
    source = with_gaps(df, **{name: [9]})
    data, test = CONTAINERS[container](source), f"{name} != {value!r}"
    with pytest.warns(cs.DataWarning, match=f"keeps row 9, where `{name}` is missing"):
        kept = read("time ~ x", data, subset=test).positions
    assert_array_equal(kept, ROW[source[name] != value])
    assert_array_equal(read("time ~ x", data, subset=f"({test}) | {name}.isna()").positions, kept)
    known = read("time ~ x", data, subset=f"({test}) & {name}.notna()")
    assert_array_equal(known.positions, kept[kept != 9])
    assert not read(f"time ~ {name}", data, subset=test).caveats
