"""Columns that cannot be estimated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.formula.new_data import read_new
from clustersurv.formula.rank import check_with_constant, check_within
from formula.inputs import read


def within(terms, data, rows=None):
    sample = read(f"time ~ {terms}", data, intercept=False)
    return check_within(sample, sample.rows.groups, "matched sets", "Use a frailty model.", rows)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + g",
        "0 + x + g",
        "0 + x + I(3 - x)",
        "I(age + 2000) + I((age + 2000) ** 2)",
        "I(1e9 + x) + I(z / 1e9)",
    ],
)
def test_the_constant_is_found(df, terms):
    rows = check_with_constant(read(f"time ~ {terms}", df)).rows
    assert_allclose(rows.constant @ rows.exog, 1)


@pytest.mark.parametrize("terms", ["0", "0 + x + z"])
def test_a_design_without_a_constant(df, terms):
    assert check_with_constant(read(f"time ~ {terms}", df)).rows.constant is None


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + age + z + I(x - 2 * z)", r"`I\(x - 2 \* z\)` is determined by `x`, `z`. Remove"),
        ("x + I(1e6 * x + 3)", "is determined by `x`"),
        ("0 + x + I(2 * x)", "is determined by `x`"),
        ("g + I(g == 'a')", r"determined by `g\[T.b\]`, `g\[T.c\]`"),
        ("I(0 * x + 0.1)", "is constant in the rows used.*Remove"),
        ("I(g == 'b') * I(g == 'c')", "is constant.*empty cell"),
        ("cr(x, df=4)", "constraints='center'"),
    ],
)
@pytest.mark.parametrize("intercept", [True, False])
def test_collinear_terms(df, terms, message, intercept):
    with pytest.raises(cs.DataError, match=message):
        check_with_constant(read(f"time ~ {terms}", df)) if intercept else within(terms, df)


@pytest.mark.parametrize(
    ("terms", "names", "absorbed"),
    [
        ("1", [], []),
        ("x + g", ["g[T.b]", "g[T.c]", "x"], []),
        ("x * h", ["x", "x:h[T.v]"], ["h[T.v]"]),
        ("x:h", ["x:h[u]", "x:h[v]"], []),
        ("w * x", ["x", "w:x"], ["w"]),
    ],
)
def test_absorbed_columns_are_dropped_and_listed(df, terms, names, absorbed):
    sample = within(f"{terms} | id", df)
    assert (sample.names, sample.absorbed) == (names, absorbed)
    assert_array_equal(read_new(sample, df, True, [], {}).exog, sample.rows.exog)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + h", "`h` does not vary within the matched sets.*Use a frailty model"),
        ("h * w", "does not vary within"),
        ("x + I(x + w)", r"collinear within matched sets: `I\(x \+ w\)` is determined by `x`"),
    ],
)
def test_terms_that_the_sets_absorb(df, terms, message):
    with pytest.raises(cs.DataError, match=message):
        within(f"{terms} | id", df)


@pytest.mark.parametrize("first", [101, 999])
def test_only_informative_rows_count(df, first):
    data = df.assign(x=df.x.where(df.id == 100, df.w))
    assert within("x | id", data).names == ["x"]
    with pytest.raises(cs.DataError, match="does not vary within"):
        within("x | id", data, (df.id >= first).to_numpy())


def test_rounding_in_large_sets_is_not_variation():
    half = np.arange(600_000) % 2
    with pytest.raises(cs.DataError, match="`x` does not vary within"):
        within("x | id", {"time": 1.0, "x": 0.1 + 0.6 * half, "id": half})


@pytest.mark.parametrize(
    ("terms", "absorbed"),
    [
        ("member + member:adult", "member[control]:adult"),
        ("C(adult):member", "C(adult)[T.1]:member[control]"),
        ("member:C(adult)", "C(adult)[T.1]"),
        ("member * adult", "adult"),
    ],
)
@pytest.mark.parametrize("model", [cs.MatchedCox, cs.MatchedPH, cs.MatchedAFT])
@pytest.mark.filterwarnings("ignore::clustersurv.BiasWarning")
def test_codings_of_one_model_fit_alike(model, terms, absorbed):
    eyes = cs.datasets.load("retinopathy")
    res, plain = (
        model.from_formula(f"time + status ~ {t} | id", eyes).fit()
        for t in (terms, "trt + trt:adult")
    )
    assert_allclose(res.llf, -65.574048 if model is cs.MatchedCox else plain.llf)
    assert res.model._sample.absorbed == [absorbed]


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
def test_a_factor_nested_in_strata_fits_whatever_its_reference(model):
    data = cs.datasets.load("veteran").eval("large = celltype == 'large'")
    first, second = (
        model.from_formula(f"time + status ~ {term} + strata(large)", data).fit().llf
        for term in ("celltype", "C(celltype, Treatment('large'))")
    )
    assert_allclose(first, second)


def test_columns_of_one_term_that_cancel_in_every_row_are_refused(df):
    with pytest.raises(cs.DataError, match="collinear"):
        within("g:np.column_stack([x, 2 * x]) | id", df)
