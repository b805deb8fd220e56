import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import clustered, female_rats, few_clusters, ignoring

HOSTILE = "<b>50% & $x_1$</b> {a|b}"


@pytest.fixture(scope="module")
def res():
    return cs.FrailtyPH.from_formula("time + status ~ rx | litter", female_rats()).fit()


def test_summary_holds_what_a_paper_needs(res):
    lines = [" ".join(line.split()) for line in res.summary().as_text().splitlines()]
    for expected in [
        "Rows: 150 (none dropped)",
        "Events: 40",
        "Log-likelihood: -241.4723 (AIC 490.94, BIC 502.99)",
        "rx 0.9075 0.3223 2.82 0.0049 2.478 1.318 4.661",
        "theta (frailty variance) 0.4889 0.4690 0.0746 3.2053",
        "No cluster effect: likelihood ratio chibar2(1) = 1.609, p = 0.1023",
    ]:
        assert expected in lines
    assert any(line.startswith("Clusters: 50 by litter") for line in lines)


def test_users_text_stays_text():
    data = female_rats()
    data["arm"] = data.rx.map({0: "!", 1: HOSTILE + " and a very long name" * 4})
    res = cs.FrailtyPH.from_formula("time + status ~ arm | litter", data).fit()
    for summary in res.summary(), res.summary2():
        assert "<b>" not in summary.as_html()
        assert "&lt;b&gt;50% &amp; $x_1$" in summary.as_html()
        assert r"50\% \& \$x\_1\$\textless{}/b\textgreater{} \{a\textbar{}b\}" in summary.as_latex()
        assert HOSTILE in summary.as_text()
        assert max(map(len, summary.as_text().splitlines())) <= 80
    assert HOSTILE in res.summary().as_csv()
    assert "<b>" not in res._repr_html_() + res.summary().tables[1].as_html()


@few_clusters
def test_summary_col_takes_the_results(res):
    assert "(0.3223)" in summary_col([res, res.get_robustcov_results("robust")]).as_text()


@pytest.mark.parametrize(("count", "noted"), [(30, True), (49, True), (50, False)])
def test_a_sandwich_over_few_clusters_is_noted(count, noted):
    # Without censoring, every cluster counts in full.
    res = cs.CoxPH.from_formula("time + status ~ x | g", clustered([3] * count, censored=0)).fit()
    assert ("robust errors run small" in " ".join(res.summary().as_text().split())) == noted


def words(summary):
    return " ".join(summary.as_text().split())


def test_edits_to_the_tables_are_shown(res):
    summary = pickle.loads(pickle.dumps(res.summary()))
    facts, effects, others, _ = summary.tables
    effects[1][0].data = "treated" + HOSTILE
    effects.title = "Effects" + HOSTILE
    effects.extend_right(SimpleTable([["note"], ["main"]]))
    facts.append(["Centre", "Leeds"])
    del others[-1]
    summary.tables.append(SimpleTable([[HOSTILE, 12.5]], ["added", HOSTILE], title=HOSTILE))
    for text in summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv():
        assert all(part in text for part in ("treated", "Effects", "main", "Leeds", "12.5"))
        assert "frailty variance" not in text
    assert "<b>" not in summary.as_html()
    assert "$x_1$" not in summary.as_latex()
    assert r"\\&" not in summary.as_latex()
    assert "frailty variance" in res.summary().as_text()


def test_a_table_takes_the_format_options_of_statsmodels(res):
    table = res.summary(xname=["a", HOSTILE, "c", "d"]).tables[1]
    assert " ! 0.9075 ! " in table.as_text(colsep=" ! ")
    assert "0.9075;" in table.as_csv(colsep=";")
    assert '<tr class="a">' in table.as_html(row_pre='<tr class="a">')
    assert "<b>" not in table.as_html(row_pre="<tr>")
    assert r"50\% \& \$x\_1" in table.as_latex_tabular(table_dec_above=r"\toprule")


def test_summary2_takes_formats_and_further_tables(res):
    summary = res.summary2(float_format="%.2f")
    assert "rx 0.91 0.32 2.82 0.00 0.28 1.54" in words(summary)
    summary.add_df(res.hazard_ratios(), float_format="%.1f")
    summary.add_df(pd.DataFrame({HOSTILE: [0.25]}, pd.MultiIndex.from_tuples([("a", "b")])))
    summary.add_df(pd.DataFrame({"alone": [7]}), index=False)
    summary.add_array(np.array([[1.0, 2.0, 3.0]]), float_format="%.0f")
    summary.add_dict({"Centre:": "Leeds", "Share": 0.5}, ncols=1)
    del summary.tables[0]
    for part in "rx 0.91", "rx 2.5 1.3 4.7", "'b') 0.2500", "alone 7", "1 2 3", "Centre: Leeds":
        assert part in words(summary)
    assert "Formula" not in words(summary)
    assert "<b>" not in summary.as_html()
    assert r"1 & 2 & 3 \\" in summary.as_latex()


def count_evaluations(res, monkeypatch):
    likelihood, calls = res.model._likelihood, []
    evaluate = likelihood.evaluate
    monkeypatch.setattr(likelihood, "evaluate", lambda params: calls.append(1) or evaluate(params))
    return calls


def one_event(seed):
    rng = np.random.default_rng(seed)
    columns = {"time": rng.exponential(size=26), "x": rng.integers(0, 2, 26)}
    rows = np.arange(26)
    return pd.DataFrame(columns).assign(z=rng.normal(size=26), status=rows == 0, g=rows // 2)


@pytest.mark.slow
def test_a_fit_that_failed_is_summarised_without_refits(monkeypatch):
    model = cs.FrailtyAFT.from_formula("time + status ~ x + z | g", one_event(4))
    with ignoring(cs.ClusterSurvWarning), pytest.warns(ConvergenceWarning):
        res = model.fit(maxiter=20)
    calls = count_evaluations(res, monkeypatch)
    assert "did not converge" in words(res.summary())
    assert "did not converge" in words(res.summary2())
    assert not calls


@pytest.mark.slow
def test_a_limit_that_is_not_found_is_left_blank(monkeypatch):
    with ignoring(cs.ClusterSurvWarning, ConvergenceWarning):
        res = cs.FrailtyAFT.from_formula("time + status ~ x + z | g", one_event(2)).fit()
        calls = count_evaluations(res, monkeypatch)
        assert "did not converge" in words(res.summary())
    assert len(calls) < 600
    assert np.isnan(res.conf_int().loc["sigma_cluster", 1])


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.CoxPH, pytest.param(cs.MatchedCox, marks=pytest.mark.slow)])
def test_a_penalised_fit_of_nearly_equal_columns_has_a_summary(model, monkeypatch):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"time": rng.exponential(size=10), "x": rng.normal(size=10)})
    data = data.assign(z=data.x + 1e-5 * rng.normal(size=10), g=data.index // 2)
    formula = "time ~ x + z" + " | g" * (model is cs.MatchedCox)
    with ignoring(cs.ClusterSurvWarning, ConvergenceWarning):
        res = model.from_formula(formula, data, firth=True).fit()
        calls = count_evaluations(res, monkeypatch)
        text = words(res.summary())
        limits = res.hazard_ratios()[["lower", "upper"]]
    assert len(calls) < 1000
    assert ("could not be found" in text) == limits.isna().any(axis=None)


@pytest.mark.parametrize(
    ("model", "method"), [(cs.CoxPH, "hazard_ratios"), (cs.ParametricAFT, "time_ratios")]
)
def test_a_ratio_out_of_range_is_reported(model, method):
    res = model.from_formula("time + status ~ I(rx / 1e5)", female_rats()).fit()
    with pytest.warns(cs.DataWarning, match="out of range") as caught:
        getattr(res, method)()
    assert str(caught[0].message) in words(res.summary())
    factor = str(caught[0].message).split(" by ")[1].split(",")[0]
    res = model.from_formula(f"time + status ~ I(rx / 1e5 * {factor})", female_rats()).fit()
    assert np.isfinite(np.log(getattr(res, method)())).all(axis=None)
