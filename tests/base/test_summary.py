import pytest
from statsmodels.iolib.summary2 import summary_col

import clustersurv as cs
from support import female_rats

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


def test_summary_col_takes_the_results(res):
    assert "(0.3223)" in summary_col([res, res.get_robustcov_results("robust")]).as_text()


@pytest.mark.parametrize(("litters", "noted"), [(30, True), (50, False)])
def test_a_sandwich_over_few_clusters_is_noted(litters, noted):
    res = cs.CoxPH.from_formula("time + status ~ rx | litter", female_rats()[: 3 * litters]).fit()
    assert ("robust errors run small" in " ".join(res.summary().as_text().split())) == noted
