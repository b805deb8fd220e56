"""The design, against patsy's own, and the caller's variables in it."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.formula.new_data import read_new
from formula.inputs import ROW, assert_same_rows, read, with_gaps

TERMS = [
    "1",
    "z:x + x + np.log(z)",
    "0 + x + age",
    "x + g + flag",
    "g * h * x",
    "g:h",
    "x:g + z:h",
    "g / x",
    "(g + h + x) ** 2 - g:h",
    "0 + g + h",
    "0 + g:h + x:flag",
    "C(w) + C(age > 50)",
    "C(g, Treatment('b')) * C(h, Sum)",
    "C(g, Poly) + C(w, Helmert):x",
    "C(g, Diff, levels=['c', 'a', 'b'])",
    "C(g, [[1, 0], [0, 2], [-1, -1]])",
    "center(x) * standardize(z) + center(center(age) ** 2)",
    "bs(z, df=4):h + x",
    "bs(z, knots=[2], degree=1):bs(x, df=3)",
    "cr(z, df=3, constraints='center') + cc(x, df=3)",
    "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "np.column_stack([x, z]) * g",
]


@pytest.mark.parametrize("terms", TERMS)
def test_designs_are_patsys(df, terms):
    expected = patsy.dmatrix(terms, df)
    sample = read(f"time ~ {terms}", df)
    assert sample.names == expected.design_info.column_names
    assert_allclose(sample.rows.exog.T, expected, atol=1e-12)
    info = sample.design.patsy_info(sample.names)
    assert info.term_name_slices == expected.design_info.term_name_slices
    assert_allclose(patsy.dmatrix(info, df[3:6]), expected[3:6], atol=1e-12)
    for rows in ([9], [30, 2, 2]):
        new = read_new(sample, df.iloc[rows], True, [], {})
        assert_allclose(new.exog.T, np.asarray(expected)[rows], atol=1e-12)


@pytest.mark.parametrize("terms", ["1", "g", "x * g", "g:h"])
@pytest.mark.parametrize("zero", ["", "0 + "])
def test_a_model_without_an_intercept_keeps_reference_coding(df, zero, terms):
    expected = patsy.dmatrix(terms, df, return_type="dataframe").drop(columns="Intercept")
    sample = read(f"time ~ {zero}{terms}", df, intercept=False)
    assert sample.design.patsy_info(sample.names).column_names == list(expected) == sample.names
    assert_array_equal(sample.rows.exog.T, expected)
    assert_array_equal(read_new(sample, df, True, [], {}).exog.T, expected)


def test_the_models_design_info_takes_the_data_it_was_fitted_to(df):
    levels = pd.Categorical(df.g, ["unused", "c", "b", "a"])
    data = with_gaps(df.assign(g=levels), x=[1], g=[2]).astype({"flag": "boolean"})
    model = cs.FrailtyPH.from_formula("time + status ~ bs(x, df=3) + g + flag | id", data)
    design = patsy.dmatrix(model.data.design_info, data, return_type="dataframe")
    pd.testing.assert_frame_equal(design, model.data.orig_exog, check_column_type=False)


@pytest.mark.parametrize("term", ["g", "C(g)", "C(g, levels=['none', 'c', 'b', 'a'])"])
def test_unused_and_emptied_levels_are_not_the_reference(df, term):
    data = df.assign(g=pd.Categorical(df.g, ["none", "c", "b", "a"]), x=df.x.mask(df.g == "c"))
    assert read(f"time ~ {term} + x", data).names == ["Intercept", f"{term}[T.a]", "x"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(z)", "no function `log`.*np.log"),
        ("factor(g)", r"Use `C\(x\)`"),
        ("I(2)", "uses no column"),
        ("x.map(lambda v: [v])", "one number or label per row"),
        ("np.mean(x)", "one value per row"),
        ("x.sort_values()", "another order.*return an array"),
        ("np.log(g)", "`np.log\\(g\\)` uses, must hold numbers"),
        ("np.log(x, x, x)", "Cannot evaluate `np.log"),
        ("C(g, Treatment('d'))", "'d'.* has 'a', 'b', 'c'"),
        ("C(g, levels=['a', 'a'])", "list each level once"),
        ("C(g, levels=['a', 'b'])", "leaves out 'c'.*subset="),
        ("I(1 / (id - 100))", "infinite in rows 0, 1, 2, 3.*subset="),
        ("I(x * np.inf)", "infinite in rows"),
        ("I(z > 0)", "the one value True.*Remove it"),
        ("Intercept", "several columns called 'Intercept'"),
        ("day", "holds dates.*C\\(day\\)"),
        ("stray", "mostly numbers, but also 'n/a'.*na_values.*C\\(stray\\)"),
        ("comma", "but also '.*,5'.*decimal="),
        ("text", "numbers stored as text"),
    ],
)
def test_refused_terms(df, term, message):
    text = df.age.astype(str)
    data = df.assign(
        Intercept=df.x,
        day=pd.to_datetime(df.age, unit="D"),
        stray=text.mask(ROW == 1, "n/a"),
        comma=text + ",5",
        text=text,
    )
    with pytest.raises((cs.DataError, cs.FormulaError), match=message):
        read(f"time ~ {term}", data)


def test_c_insists_on_levels(df):
    data = df.assign(dose=df.w.astype(str).mask(ROW == 1, "n/a"))
    assert len(read("time ~ C(dose)", data).names) == 4


@pytest.mark.parametrize(
    "term",
    [
        "x.map(lambda x: factor * x)",
        "np.array([factor * x for x in x])",
        "I(x * factor)",
        "double(x)",
        "aligned",
        "longer",
        "array",
        "listed",
        "I(x * g.map(table))",
    ],
)
def test_the_callers_variables(shuffled, term):
    twice = 2 * shuffled.x
    namespace = {
        "factor": 2,
        "double": lambda values: 2 * values,
        "aligned": twice.sort_index(),
        "longer": pd.concat([twice, pd.Series([0.0], [-1])]),
        "array": twice.to_numpy(),
        "listed": twice.tolist(),
        "table": pd.Series(2, ["a", "b", "c"]),
        "x": "a column comes first",
    }
    sample = read(f"time ~ {term}", shuffled, namespace, subset="flag")
    assert_array_equal(sample.rows.exog[1], twice[shuffled.flag])


def test_a_function_that_works_in_place_changes_nothing_else(df):
    def shift(values):
        values += 1
        return values

    exog = read("time ~ 0 + shift(x) + x", df, {"shift": shift}).rows.exog
    assert_array_equal(exog, [df.x + 1, df.x])


def test_columns_may_share_a_functions_name(df):
    data = df.rename(columns={"g": "C", "x": "center", "z": "max"})
    expected = read("time ~ C(g) + center(x) + z", df).rows.exog
    assert_array_equal(
        read("time ~ C(C) + center(center) + max", data, {"C": 3}).rows.exog, expected
    )


def test_reaching_into_a_frame_is_refused(df):
    with pytest.raises(cs.FormulaError, match=r"reaches into the frame `df`. Name its columns"):
        read("time ~ df.x", df, {"df": df})


power = 3


def test_eval_env(df):
    formula = "time ~ I(z ** power) | id"

    def column(eval_env):
        power = 2  # noqa: F841
        return cs.FrailtyPH.from_formula(formula, df, eval_env=eval_env).exog[:, 1]

    for eval_env, expected in [
        (0, 2),
        (1, 3),
        ({"power": 4}, 4),
        (patsy.EvalEnvironment([{"power": 5}]), 5),
    ]:
        assert_allclose(column(eval_env), df.z**expected)
    with pytest.raises(cs.FormulaError, match="no column `power`"):
        column(-1)


def test_the_order_of_rows_does_not_matter(df, shuffled):
    formula = "Surv(start, time, status) ~ center(x) * g + strata(h) + offset(z) | id"
    sample = read(formula, shuffled)
    ordered = sample.with_rows(**vars(sample.rows.take(np.argsort(sample.index))))
    assert_same_rows(ordered, read(formula, df))
