"""Labels that a spreadsheet or a reader has damaged."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from inputs.grid import assert_same, each, over
from inputs.remedies import COX, array_fit, from_csv, refusal, run, snippets, warning
from inputs.subjects import ROW, pairs, put

FIRST = ROW % 2 == 0


def with_empty_row(data):
    return data.astype({"g": object}).reindex(range(len(data) + 1))


@over()
def test_long_ids_that_an_empty_row_made_floats(subject):
    saved = with_empty_row(pairs().assign(g=lambda d: 123456789012345678 + d.g))
    message = refusal(subject, from_csv(saved))
    assert "dtype={'g': str}" in message
    assert_same(subject(saved.assign(g=saved.g.map(str).where(saved.g.notna()))), subject.clean())


@each(
    sparse_floats=(lambda g: 1.2345678901234e17 + 1e6 * g, "as floats"),
    excel_digits=(lambda g: 123456789012345000 + 1000 * g, "zeros after 15 digits"),
    excel_export=(lambda g: (123457 + g) * 1e6, "zeros after 6 digits"),
    excel_text=(lambda g: ((123457 + g) * 1e6).map("{:.5E}".format), "spreadsheet has rounded"),
)
def test_ids_that_may_have_been_rounded(case):
    assert case[1] in warning(COX(pairs().assign(g=lambda d: case[0](d.g))))


def test_the_remedy_for_rounded_ids_names_the_column():
    data = pairs().assign(g=lambda d: 123456789012345678.0 + d.g)
    for bar in "C(g)", "Q('g')", "site:g":
        assert "dtype={'g': str}" in refusal(COX, data, bar=bar)
    assert "dtype={'g': str}" in refusal(array_fit, data)
    assert "with dtype=," in refusal(array_fit, data, groups=data.g.to_numpy())


def test_a_covariate_measured_in_scattered_rows_is_not_merged_cells():
    lung = cs.datasets.load("lung")
    lung["assay"] = lung.age.where(lung.index.isin([0, 7, 31, 40, 77, 102, 150, 163, 190, 215]))
    assert not COX(lung, terms="assay", bar=None).warned


def test_ids_in_single_precision():
    data = pairs().assign(g=lambda d: (20200001 + d.g).astype("float32"))
    assert "only 7 digits" in refusal(COX, data)
    assert "only 7 digits" in refusal(array_fit, data)
    assert "only 7 digits" in refusal(COX, data, terms="arm + strata(g)", bar=None)


@each(
    long=lambda g: 123456789012345678 + g,
    nullable=lambda g: (123456789012345678 + g).astype("Int64"),
    floats=lambda g: 123456789012.0 + g,
    round=lambda g: (g + 1) * 10**12,
    negative=lambda g: g - 20,
    up_to_99=lambda g: g + 60,
    padded=lambda g: g.map("{:03d}".format),
    sections=lambda g: "1." + (g + 1).astype(str),
    accents=lambda g: "Zoë " + g.astype(str),
)
def test_ordinary_ids_are_silent(case):
    assert_same(COX(pairs().assign(g=lambda d: case(d.g))), COX.clean())


@over()
def test_merged_cells(subject):
    data = pairs().assign(g=lambda d: d.g.where(FIRST))
    (code,) = snippets(refusal(subject, data), "data[")
    assert_same(subject(run(code, data=data)["data"]), subject.clean())


def test_merged_cells_read_as_empty_text():
    data = pairs().assign(g=lambda d: d.g.astype(str).where(FIRST, ""))
    assert_same(COX(run(*snippets(refusal(COX, data), "data["), data=data)["data"]), COX.clean())


@each(
    covariate=("arm + w", "g"), strata=("arm + strata(site)", "g"), no_bar=("z + strata(g)", None)
)
def test_other_merged_columns(case):
    data = pairs().assign(w=lambda d: d.w.where(FIRST), site=lambda d: d.site.where(FIRST))
    data = data if case[1] else pairs().assign(g=lambda d: d.g.where(FIRST) // 8)
    (code,) = snippets(warning(COX(data, terms=case[0], bar=case[1])), "data[")
    clean = pairs() if case[1] else pairs().assign(g=lambda d: d.g // 8)
    mended = run(code, data=data)["data"]
    assert_same(*(COX(frame, terms=case[0], bar=case[1]) for frame in (mended, clean)))


@pytest.mark.parametrize("form", [lambda column: column, np.asarray])
def test_merged_cells_in_the_array_form(form):
    data = pairs().set_axis(ROW[::-1])
    groups = form(data.g.where(FIRST))
    code = snippets(refusal(array_fit, data, groups=groups), "groups =")[0]
    assert_allclose(array_fit(data, **run(code, groups=groups))[0], array_fit(data)[0])


def test_a_merged_covariate_in_the_array_form():
    (message,) = array_fit(pairs().assign(z=lambda d: d.w.where(FIRST)))[1]
    assert "`exog['z'] = exog['z'].ffill()`" in message


def test_ordinary_gaps_in_labels_are_silent():
    assert not COX(put(pairs(), [3, 9, 20, 41, 55], g=np.nan)).warned
    assert not COX(put(pairs().assign(g=ROW), [3, 9], g=np.nan)).warned
    assert not COX(pairs().assign(g=lambda d: d.g.where(FIRST)), subset=FIRST).warned


@over()
def test_a_failed_formula_as_an_id(subject):
    data = put(pairs(), [2, 3], g="#VALUE!")
    mended = from_csv(data, warning(subject(data)))
    assert_same(subject(mended), subject(pairs().drop([2, 3])))


@pytest.mark.parametrize(
    "mark", ["-", "\u2014", "#REF!", "#DIV/0!", "#WERT!", "####", ".a", "Unknown"]
)
def test_other_marks_as_an_id(mark):
    data = put(pairs(), [2, 8], g=mark)
    assert_same(COX(from_csv(data, warning(COX(data)))), COX(pairs().drop([2, 8])))
    assert repr(mark) in array_fit(data)[1][0]


@pytest.mark.parametrize("code", [-99, -1, 9999])
def test_a_missing_code_as_an_id(code):
    data = put(pairs(), [2, 8], g=code)
    (bar,) = snippets(warning(COX(data)), "g.")
    assert_same(COX(data, bar=bar), COX(pairs().drop([2, 8])))


def test_a_minus_beside_a_plus_is_a_level():
    assert not COX(pairs().assign(arm=lambda d: np.where(d.x, "+", "-"))).warned
    assert not COX(pairs().assign(arm=lambda d: np.where(d.x, "None", "Unknown"))).warned


TWINS = {
    "decomposed": ("Zo\xeb 1", "Zoe\u0308 1"),
    "zero_width": ("A1", "A\u200b1"),
    "byte_order_mark": ("A1", "\ufeffA1"),
    "doubled_space": ("A 1", "A  1"),
    "no_break_space": ("A 1", "A\xa01"),
    "dash": ("A-1", "A\u20131"),
    "full_width": ("A1", "A\uff11"),
    "leading_zeros": ("777", "0777"),
    "written_as_float": ("777", "777.0"),
}


@each(**TWINS)
@pytest.mark.parametrize(
    "column", ["g", *(pytest.param(c, marks=pytest.mark.slow) for c in ("site", "arm"))]
)
def test_labels_that_print_alike(case, column):
    data = pairs().assign(**{column: lambda d: "L" + d[column].astype(str)})
    data = put(put(data, ROW[:8], **{column: case[0]}), ROW[8:16], **{column: case[1]})
    message = warning(COX(data, terms="arm + strata(site)"))
    assert f"`{column}`" in message
    assert all(ascii(twin) in message for twin in case)


def test_groups_given_to_fit_are_checked_too():
    model = cs.CoxPH.from_formula("time + status ~ z", pairs())
    with pytest.warns(cs.DataWarning, match="#REF!"):
        model.fit(cov_type="cluster", cov_kwds={"groups": put(pairs(), [2, 8], g="#REF!").g})


def test_a_doubt_about_those_groups_is_in_the_summary():
    data = pairs().assign(ward=lambda d: np.where(d.g < 2, "#REF!", (d.g // 2).astype(str)))
    model = cs.CoxPH.from_formula("time + status ~ x | g", data)
    with pytest.warns(cs.ClusterSurvWarning):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": "ward"})
    assert "#REF!" in res.summary().as_text()
