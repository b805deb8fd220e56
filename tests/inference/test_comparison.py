import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from support import female_rats

FORMULA = "time + status ~ rx | litter"


@pytest.mark.slow
def test_each_row_is_its_models_own_answer():
    both = cs.compare(FORMULA, cs.datasets.load("rats"), "sex == 'f'", alpha=0.1)
    table = both.table.xs("rx", level="term")
    for name, ratios in [("MatchedCox", "hazard"), ("FrailtyPH", "hazard"), ("FrailtyAFT", "time")]:
        alone = getattr(cs, name).from_formula(FORMULA, female_rats()).fit()
        expected = getattr(alone, f"{ratios}_ratios")(0.1).loc["rx"]
        assert_allclose(table.loc[name, expected.index].astype(float), expected)
        assert table.scale[name] == f"{ratios} ratio within clusters"
        assert both.results[name].llf == alone.llf
    assert list(table.clusters[["MatchedPH", "FrailtyPH"]]) == [27, 50]
    assert table.aic[["MatchedCox", "MatchedPH"]].isna().all()
    assert_allclose(table.aic["FrailtyPH"], 490.9446, atol=1e-4)
    assert "biased" in table.note["MatchedPH"]
    assert "needs pairs" in both.skipped["MatchedAFT"]
    text = str(both)
    assert "MatchedPH*" in text
    assert "Skipped MatchedAFT" in text
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.slow
def test_a_between_cluster_covariate_skips_the_matched_models():
    both = cs.compare("time + status ~ poor + burn | patient", cs.datasets.load("skin_grafts"))
    assert "does not vary within" in both.skipped["MatchedCox"]
    assert list(both.table.loc["FrailtyPH"].index) == ["poor", "burn"]


def test_fitted_results_get_an_aic_only_on_the_same_rows():
    data = female_rats()
    fits = [
        cs.FrailtyPH.from_formula(FORMULA, data).fit(),
        cs.FrailtyPH.from_formula(FORMULA, data[6:]).fit(),
        cs.FrailtyAFT.from_formula("time + status ~ 1 | litter", data).fit(),
    ]
    table = cs.compare(fits).table.droplevel("term")
    assert list(table.index) == ["FrailtyPH 1", "FrailtyPH 2", "FrailtyAFT"]
    assert list(np.isnan(table.aic)) == [False, True, False]
    assert "&lt;b&gt;" in cs.compare({"<b>": fits[0]})._repr_html_()


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("time + status ~ rxx | litter", cs.FormulaError, "mean `rx`"),
        ("time + status ~ rx", cs.FormulaError, "needs clusters"),
        ("time + (status > 1) ~ rx | litter", cs.DataError, "no events"),
    ],
)
def test_a_fault_common_to_all_models_is_an_error(formula, error, message):
    with pytest.raises(error, match=message):
        cs.compare(formula, female_rats())
