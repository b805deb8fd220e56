"""The one row mask, per-row arguments and labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clustersurv as cs
from clustersurv.formula.columns.values import label_text
from clustersurv.formula.mask import Extra
from clustersurv.formula.reading import read_labels
from formula.inputs import ROW, N, assert_same_rows, read, with_gaps

FORMULA = "time + status ~ center(x) + bs(z, df=4) + I(age > 50) + strata(h) + offset(start) | id"


@pytest.mark.parametrize("column", ["time", "status", "x", "z", "age", "h", "start", "id", "w"])
def test_one_mask_comes_before_the_transforms(df, column):
    rows = [df.z.idxmax(), 7]
    data = with_gaps(df, **{column: rows})
    sample = read(FORMULA, data, weights="w")
    assert_same_rows(sample, read(FORMULA, df.drop(rows), weights="w"))
    assert sample.dropped == {"missing values": 2}
    with pytest.raises(cs.DataError, match=r"missing values in `\w+` \(2\): see rows.*'drop'"):
        read(FORMULA, data, weights="w", missing="raise")


def test_zero_weights_drop_rows_before_the_transforms(df):
    sample = read(FORMULA, df, weights=df.w - 1, missing="raise")
    assert_same_rows(sample, read(FORMULA, df[df.w > 1], weights=df.w - 1))
    assert sample.dropped == {"zero weight": 16}


@pytest.mark.parametrize("term", ["np.log(x)", "pd.cut(x, [0, 1, 9])"])
def test_rows_where_a_term_is_undefined_are_dropped_aloud(df, term):
    formula = f"time ~ center(z) + {term}"
    with pytest.warns(cs.DataWarning, match="is undefined in rows.*dropped"):
        sample = read(formula, df, {"pd": pd})
    assert_same_rows(sample, read(formula, df[df.x > 0], {"pd": pd}))


@pytest.mark.parametrize("right", ["g", "C(g)", "I(g == 'a')", "strata(g)", "1 | g", "1 | g:h"])
def test_blank_text_is_missing(df, right):
    sample = read(f"time ~ {right}", df.assign(g=df.g.mask(ROW == 4, " ")))
    assert_same_rows(sample, read(f"time ~ {right}", df.drop(4)))


@pytest.mark.parametrize(
    "subset",
    [
        lambda d: "flag",
        lambda d: "keep it",
        lambda d: "(flag == 1) & (center(z) < limit)",
        lambda d: "np.where(flag, True, False)",
        lambda d: d.flag,
        lambda d: d.flag.sort_index(),
        lambda d: d[["flag"]],
        lambda d: d.flag.astype("boolean").where(d.flag),
        lambda d: d.flag.to_numpy(),
        lambda d: d.flag.tolist(),
        lambda d: d.index[d.flag],
        lambda d: set(d.index[d.flag]),
    ],
)
def test_forms_of_subset(shuffled, subset):
    data = shuffled.assign(**{"keep it": shuffled.flag})
    sample = read(FORMULA, data, {"limit": 9}, subset=subset(data), weights=data.w.to_numpy())
    assert_same_rows(sample, read(FORMULA, data[data.flag], weights="w"))
    assert sample.index.equals(data.index[data.flag]) and not sample.dropped


def test_a_gap_in_a_subset_expression_is_false(df):
    data = with_gaps(df, age=[0]).convert_dtypes()
    assert_array_equal(read("time ~ 1", data, subset="age > 0").index, ROW[1:])


@pytest.mark.parametrize(("rows", "kept"), [(slice(5, 9), ROW[5:9]), (slice(None, None, -1), ROW)])
def test_a_slice_keeps_the_order_of_the_data(df, rows, kept):
    sample = read("time ~ 1", df, subset=rows)
    assert_array_equal([sample.positions, sample.rows.time], [kept, df.time[kept]])


@pytest.mark.parametrize(
    "form",
    [
        lambda w: "z",
        lambda w: w.sort_index(),
        lambda w: pd.concat([pd.Series([9.0], [-1]), w]),
        lambda w: w.sort_index().to_frame(),
        lambda w: w.to_numpy(),
        lambda w: w.to_numpy()[:, None],
        lambda w: w.tolist(),
    ],
)
def test_forms_of_weights(shuffled, form):
    sample = read("time ~ 1", shuffled, subset="flag", weights=form(shuffled.z))
    assert_array_equal(sample.rows.weights, shuffled.z[shuffled.flag])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "ww"}, "no column 'ww'.*Did you mean `w`"),
        ({"weights": 1.0 - 2 * (ROW == 3)}, "`weights` is negative in row 3"),
        ({"weights": np.where(ROW == 3, np.inf, 1)}, "`weights` is infinite in row 3"),
        ({"weights": np.zeros(N)}, "No rows are left.*zero weight"),
        ({"weights": np.ones(5)}, f"shape \\(5,\\), but the data have {N} rows"),
        ({"weights": pd.Series(1, ROW + 1)}, "does not cover row 0.*Make it a column"),
        ({"weights": pd.Series(1, ROW // 2)}, "repeated labels.*pass an array"),
        ({"subset": ROW < 0}, "`subset` leaves no rows"),
        ({"subset": []}, "`subset` leaves no rows"),
        ({"subset": ROW % 2}, "holds 0 and 1. Make it a mask"),
        ({"subset": [True, False]}, "shape \\(2,\\)"),
        ({"subset": [1, 99]}, "has no 99"),
        ({"subset": [1, 2, 2]}, "repeats the labels 2.*data.loc"),
        ({"subset": "w"}, "true or false in each row.*w == 1"),
        ({"subset": "id - 100"}, "true or false in each row"),
    ],
)
def test_refused_arguments(df, options, message):
    with pytest.raises(cs.DataError, match=message):
        read("time ~ x", df, **options)


def test_an_unknown_missing_rule(df):
    with pytest.raises(ValueError, match="'drop' or 'raise', not 'omit'"):
        read("time ~ x", df, missing="omit")


@pytest.mark.parametrize(
    ("right", "part"),
    [
        ("1 | g:h", "groups"),
        ("1 | C(g):h", "groups"),
        ("strata(g, h)", "strata"),
        ("strata(C(g)) + strata(h)", "strata"),
    ],
)
def test_crossed_labels(df, right, part):
    sample = read(f"time ~ {right}", df)
    labels = sample.labels[part]
    assert labels[getattr(sample.rows, part)].tolist() == list(zip(df.g, df.h, strict=True))
    assert label_text(labels[0]) == "a, u" and sample.names == ["Intercept"]


def test_offsets_add_up(df):
    rows = read("time ~ offset(np.log(z)) + offset(x)", df).rows
    assert_allclose(rows.offset, np.log(df.z) + df.x)


@pytest.mark.parametrize("right", ["h + w", "h:w", "C(h) * C(w)"])
def test_terms_as_groups(df, right):
    sample = read(f"time ~ {right}", df, terms_as_groups=True, intercept=False)
    groups = sample.labels["group"][sample.rows.extras["group"]]
    assert groups.tolist() == list(zip(df.h, df.w, strict=True)) and sample.names == []


def test_a_models_own_arguments_join_the_mask(df):
    extras = {
        "member": Extra("h", True),
        "limit": Extra(df.z[::-1], False),
        "no": Extra(None, True),
    }
    sample = read("time ~ 1", with_gaps(df, h=[0]), extras=extras)
    assert set(sample.rows.extras) == {"member", "limit"}
    assert sample.labels["member"][sample.rows.extras["member"]].tolist() == df.h[1:].tolist()
    assert_array_equal(sample.rows.extras["limit"], df.z[1:])


@pytest.mark.parametrize("right", ["g", "strata(g)", "1 | g", "1 | g:h"])
def test_lookalike_labels_stay_distinct(df, right):
    with pytest.warns(cs.DataWarning, match="case or padding: .*'A '.*kept distinct") as caught:
        sample = read(f"time ~ {right}", df.assign(g=df.g.mask(ROW == 0, "A ")))
    assert sample.caveats == [str(warning.message) for warning in caught]


def test_dropping_more_rows_recodes_and_counts(df):
    sample = read("time ~ 1 | id", with_gaps(df, time=[47]))
    kept = sample.keep_rows(sample.rows.groups != 0, "missing values")
    assert kept.labels["groups"][kept.rows.groups].tolist() == df.id[4:47].tolist()
    assert kept.dropped == {"missing values": 5} and kept.rows.groups.min() == 0


@pytest.mark.parametrize(
    "form",
    [
        lambda d: "g",
        lambda d: d.g.sort_index(),
        lambda d: d.g[d.flag].sort_index(),
        lambda d: d.g.to_numpy(),
        lambda d: d.g[d.flag].tolist(),
    ],
)
def test_labels_given_after_the_fit(shuffled, form):
    codes = read_labels(form(shuffled), read("time ~ 1", shuffled, subset="flag"), "`groups`")
    assert np.array(["a", "b", "c"])[codes].tolist() == shuffled.g[shuffled.flag].tolist()


def test_labels_given_after_the_fit_may_not_have_gaps(df):
    with pytest.raises(cs.DataError, match="`groups` is missing in row 2, which the fit uses"):
        read_labels("g", read("time ~ 1", with_gaps(df, g=[2])), "`groups`")
