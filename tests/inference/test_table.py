import csv
import html
import io
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from cases import parametrize
from support import ignoring

NUMBERS = ["estimate", "lower", "upper", "pvalue"]
SPLINE = "cr(age, df=3, constraints='center')"
AWKWARD = ["=1+1", "<b>a</b> & c_d", "$x$ | 50% #1 {y} \\z", "[*] ~^ `q`", "@x", "-2 -- \u22653"]


@cache
def kidney():
    data = cs.datasets.load("kidney")
    return data.assign(grade=data.id % 3 * 1.0, ward=data.id // 2)


def cox(terms, data=None, **fit):
    data = kidney() if data is None else data
    return cs.CoxPH.from_formula(f"time + status ~ {terms}", data).fit(**fit)


def effects(table, model=None):
    frame = table.frame[~table.frame.reference]
    return frame[NUMBERS] if model is None else frame.loc[frame.model == model, NUMBERS]


def words(table):
    return " ".join(str(table).split())


@cache
def awkward():
    data = kidney().assign(kind=np.array(AWKWARD)[np.arange(76) % 6])
    fit = cox("kind + age", data)
    return cs.table({"=A&B_1": fit, "<i>$|": fit}, labels={"age": "+age\n(y)"})


@parametrize(costly=True)
def test_every_model_shows_its_own_effects(case):
    res = case.fitted()
    kinds = list(res.model._ratios())
    if kinds:
        expected = getattr(res, f"{kinds[0]}_ratios")()
    else:
        expected = pd.concat([res.params, res.conf_int(), res.pvalues], axis=1)
        expected = expected.iloc[res.model._slopes]
    table = cs.table(res)
    found, expected = effects(table).to_numpy(), expected.to_numpy()
    assert_allclose(found[found[:, 0].argsort()], expected[expected[:, 0].argsort()])
    assert f"{res.nobs} rows" in words(table)
    assert all(any(c.message in note for note in table.notes) for c in res._record.caveats)


@pytest.mark.slow
@parametrize()
def test_univariable_equals_a_fit_of_the_term_alone(case):
    # A random slope keeps its fixed effect, so there it is z that goes.
    dropped, kept = (" + z", "x") if case.is_mixed else ("x + ", "z")
    formula = case.formula.replace(dropped, "", 1).replace(" + arm", "")
    if "terminal_terms" in case.options:
        formula, kept = case.formula.replace("x + ", ""), "z"
    alone = cs.table(replace(case, formula=formula).fit()).frame
    frame = cs.table(case.fitted(), univariable=True).frame
    found = frame[(frame.model == "Univariable") & frame.variable.str.endswith(kept)]
    assert_allclose(found[NUMBERS], alone[NUMBERS], rtol=1e-6)


def test_levels_references_and_counts():
    data, res = kidney(), cox("age + C(grade, Treatment(1.0))")
    table = cs.table(res, labels={"grade": "Grade", ("grade", 2): "High"}, digits=3)
    frame = table.frame
    assert list(frame) == ["model", "variable", "level", "reference", "n", "events", *NUMBERS]
    assert frame.variable.tolist() == ["age", "Grade", "Grade", "Grade"]
    assert frame.level.tolist() == ["", "0", "1", "High"]
    assert frame.reference.tolist() == [False, False, True, False]
    assert frame.n.tolist() == [76, *data.groupby("grade").size()]
    assert frame.events.tolist() == [58, *data.groupby("grade").status.sum()]
    b, se = res.params.iloc[1], res.bse.iloc[1]
    ends = np.exp([b, b - 1.959964 * se, b + 1.959964 * se])
    assert "High 26 19 {:.3f} ({:.3f}, {:.3f})".format(*ends) in words(table)


def test_counts_are_by_cause_and_by_member():
    data = kidney().assign(cause=lambda d: d.status * (1 + d.id % 2))
    frame = cs.table(cs.CauseSpecificCox.from_formula("time + cause ~ C(female)", data).fit()).frame
    assert frame.variable.tolist() == ["Cause 1: female"] * 2 + ["Cause 2: female"] * 2
    assert frame.events.tolist() == pd.crosstab(data.cause, data.female).values[1:].ravel().tolist()
    model = cs.BivariateAFT.from_formula("time + status ~ C(female) | id", data, member="episode")
    with ignoring(cs.BiasWarning, cs.BoundaryWarning):
        frame = cs.table(model.fit()).frame
    groups = data.groupby(["episode", "female"]).status
    assert (frame.n.tolist(), frame.events.tolist()) == ([*groups.size()], [*groups.sum()])


def test_a_spline_has_one_row_with_its_joint_test():
    res = cox(f"{SPLINE} + female")
    row = cs.table(res).frame.iloc[0]
    b, v = res.params.values[:3], res.cov_params().values[:3, :3]
    assert (row.variable, row.level) == ("age", "spline")
    assert row[NUMBERS[:3]].isna().all()
    assert_allclose(row.pvalue, stats.chi2.sf(b @ np.linalg.solve(v, b), 3))


def test_few_clusters_keep_their_t_and_f_in_every_column():
    options = {"cov_type": "small_sample", "cov_kwds": {"groups": "ward"}}
    curve = "cr(ward, df=2, constraints='center')"
    table = cs.table(cox(f"{curve} + female | id", **options), univariable=True)
    spline, female = cox(f"{curve} | id", **options), cox("female | id", **options)
    found = effects(table, "Univariable").to_numpy()
    assert_allclose(found[0, 3], spline.wald_test_terms().table.pvalue.iloc[0])
    assert_allclose(found[1:], female.hazard_ratios())
    assert "with t limits" in words(table)


def test_univariable_keeps_the_rows_weights_and_main_effects():
    data = kidney().assign(w=1 + np.arange(76) % 3, age=lambda d: d.age.mask(d.id < 5))

    def fit(terms, rows):
        return cs.CoxPH.from_formula(f"time + status ~ {terms}", rows, weights="w").fit()

    res = pickle.loads(pickle.dumps(fit("age + female * grade", data)))
    table = cs.table(res, univariable=True)
    found = effects(table, "Univariable").to_numpy()
    assert_allclose(found[1], fit("female", data.dropna()).hazard_ratios().iloc[0])
    assert_allclose(found[3], fit("female * grade", data.dropna()).hazard_ratios().iloc[2])
    assert "8 dropped" in words(table)
    assert "weighted" in words(table)


def test_interactions_say_what_they_compare():
    frame = cs.table(cox("C(grade) + C(grade):C(female) + age:C(grade)")).frame
    assert frame.level.tolist()[3:] == ["0, 1 vs 0", "1, 1 vs 0", "2, 1 vs 0", "0", "1", "2"]
    res = cox("C(grade) * C(female)")
    row = cs.table(res).frame.iloc[-1]
    assert (row.variable, row.level) == ("grade \u00d7 female", "2 \u00d7 1")
    assert_allclose(row.estimate, np.exp(res.params["C(grade)[T.2.0]:C(female)[T.1]"]))


def test_other_codings_have_no_reference_level():
    table = cs.table(cox("C(grade, Sum)"))
    assert not table.frame.reference.any()
    assert "contrasts" in words(table)


def test_levels_that_never_meet_the_reference_are_flagged():
    data = kidney().assign(site=lambda d: d.disease.isin(["AN", "GN"]))
    assert "shares no stratum" in words(cs.table(cox("disease + strata(site)", data)))


def test_arrays():
    data = kidney()
    res = cs.CoxPH(data.time.values, data[["age", "female"]].values, data.status.values).fit()
    found = effects(cs.table(res, univariable=True), "Univariable")
    assert_allclose(found, pd.concat([cox(x).hazard_ratios() for x in ("age", "female")]))


def test_different_rows_are_flagged():
    data = kidney()
    first = cox("age", data[:60].reset_index())
    for rows in data, data[16:], data[16:].reset_index():
        with pytest.warns(cs.DataWarning, match="different rows"):
            assert "different rows" in cs.table([first, cox("age", rows)]).to_csv()
    assert "different" not in str(cs.table([cox("age"), cox("female", data[::-1])]))


def test_without_rows_only_the_counts_by_level_go():
    res = cox(f"{SPLINE} + disease")
    before = cs.table(res).frame
    res.remove_data()
    after = cs.table([pickle.loads(pickle.dumps(res)), cox("age")])
    assert_allclose(after.frame[NUMBERS][:-1], before[NUMBERS])
    assert after.frame.n[:-1].isna().all()
    assert "76 rows; 58 events" in words(after)
    with pytest.raises(Exception, match="remove_data"):
        cs.table(res, univariable=True)


def test_doubtful_fits_say_so():
    with ignoring(Warning):
        separated = cox("age + never", kidney().assign(never=lambda d: 1 - d.status))
        stopped = cox("age + female", maxiter=1)
    table = cs.table({"a": separated, "b": stopped})
    assert "did not converge" in str(table).split("HR:")[0]
    assert effects(table, "b").isna().all(axis=None)
    for text in table.to_html(), table.to_latex(), table.to_markdown(), table.to_csv():
        assert "Warning (a)" in text
        assert "Warning (b)" in text
    fixed = cs.CoxPH.from_formula("time + status ~ age + female", kidney()).fit_constrained("age=0")
    assert "1.00 (fixed)" in str(cs.table(fixed))


def test_pooled_results_give_the_numbers():
    terms, data = f"C(female) + {SPLINE}", kidney()
    changed = data.assign(female=data.female.mask(data.id == 2, 0))
    pooled = cs.pool_imputations([cox(terms), cox(terms, changed)])
    table = cs.table(pooled)
    assert_allclose(table.frame.loc[1, NUMBERS].astype(float), pooled.hazard_ratios().iloc[0])
    assert_allclose(table.frame.pvalue[2], pooled.wald_test(np.eye(len(pooled.params))[1:]).pvalue)
    assert table.frame.n.tolist() == [21, 55, 76]
    assert "2 imputations" in words(table)


@pytest.mark.slow
def test_univariable_models_are_pooled_too():
    imputed = [kidney().assign(age=lambda d, v=v: d.age.mask(d.id < 5, v)) for v in (25, 40, 60)]

    def pooled(terms):
        return cs.pool_imputations([cox(terms, data) for data in imputed], df_complete=20)

    spline = "bs(age, knots=[], lower_bound=10, upper_bound=69)"
    both = pooled(f"female + {spline}")
    table = cs.table(both, univariable=True)
    alone, adjusted = (effects(table, name).to_numpy() for name in table.frame.model.unique())
    assert_allclose(alone[0], pooled("female").hazard_ratios().loc["female", NUMBERS])
    assert_allclose(alone[1, 3], pooled(spline).wald_test(np.eye(3)).pvalue)
    assert_allclose(adjusted[0], both.hazard_ratios().loc["female", NUMBERS])


def test_html_is_well_formed_and_keeps_text():
    root = ElementTree.fromstring(awkward().to_html())
    assert {*AWKWARD, "=A&B_1", "<i>$|", "+age (y)"} <= {cell.text for cell in root.iter("th")}
    widths = {sum(int(cell.get("colspan", 1)) for cell in row) for row in root.iter("tr")}
    assert widths == {7}
    assert awkward()._repr_html_() == awkward().to_html().strip()


def test_markdown_keeps_its_columns_and_text():
    lines = [line for line in awkward().to_markdown().splitlines() if line.startswith("|")]
    rows = [line[2:-2].split(" | ") for line in lines]
    assert {len(row) for row in rows} == {7}
    assert not re.search(r"[<$_*`\[]", re.sub(r"\\.", "", "".join(lines)))
    labels = {html.unescape(re.sub(r"\\(.)", r"\1", row[0])).strip() for row in rows}
    assert set(AWKWARD) <= labels


def test_latex_is_well_formed():
    text = awkward().to_latex()
    bare = re.sub(r"\\[&%$#_{}]", "", text)
    assert text.isascii()
    assert not re.search(r"[%$#_<>|~^]|--", bare)
    assert all(line.count("{") == line.count("}") for line in bare.splitlines())
    rows = [line for line in bare.splitlines() if line.endswith(r"\\")]
    assert [row.count("&") for row in rows] == [2] + [6] * 9


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    awkward().to_latex(tmp_path / "effects.tex")
    page = r"\documentclass{article}\begin{document}\begin{table}\input{effects}\end{table}"
    (tmp_path / "paper.tex").write_text(page + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_csv_runs_no_formula_and_keeps_the_numbers(tmp_path):
    assert awkward().to_csv(tmp_path / "t.csv") is None
    text = (tmp_path / "t.csv").read_text("utf-8")
    cells = {cell for row in csv.reader(io.StringIO(text)) for cell in row}
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert {"'=1+1", "'=A&B_1", AWKWARD[1]} <= cells
    assert_allclose(pd.read_csv(io.StringIO(text))[NUMBERS], awkward().frame[NUMBERS])


@pytest.mark.slow
def test_word(tmp_path, monkeypatch):
    docx = pytest.importorskip("docx")
    awkward().to_docx(tmp_path / "t.docx")
    document = docx.Document(str(tmp_path / "t.docx"))
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[0] == ["", "", "", "=A&B_1", "=A&B_1", "<i>$|", "<i>$|"]
    assert set(AWKWARD) <= {row[0] for row in rows}
    assert " ".join(rows[-1]) in words(awkward())
    assert [paragraph.text for paragraph in document.paragraphs] == awkward().notes
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        awkward().to_docx(tmp_path / "t.docx")


def test_refusals():
    res = cox("age")
    levels = cs.ParametricPH.from_formula("time + status ~ 0 + disease", kidney()).fit()
    for fits, options, error, message in [
        ([], {}, ValueError, "no fits"),
        (res.model, {}, TypeError, "result of a clustersurv fit"),
        (cox("1"), {}, ValueError, "no effect"),
        (levels, {}, ValueError, "with an intercept"),
        (res, {"digits": -1}, ValueError, "digits"),
        (res, {"labels": ["Age"]}, TypeError, "dict of texts"),
        ({"Univariable": res}, {"univariable": True}, ValueError, "another name"),
    ]:
        with pytest.raises(error, match=message):
            cs.table(fits, **options)
