"""Baselines and predictions far from the fitted covariates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs
from inputs.subjects import SUBJECTS

MODELS = [s for s in SUBJECTS if isinstance(s.function, type)]
WITH_CURVES = [s for s in MODELS if not s.name.startswith(("Matched", "Logistic"))]


def by_name(subjects):
    return pytest.mark.parametrize("subject", subjects, ids=lambda s: s.name)


@by_name(WITH_CURVES)
@pytest.mark.parametrize("terms", ["I(2000 + z / 20)", "I(2000 - z / 20)"])
def test_a_baseline_out_of_range_says_so(subject, terms):
    res = subject(terms=terms).result
    for times in None, [0, 5]:
        with pytest.warns(cs.DataWarning, match=r"x = 0 is out of range.*center\(x\)"):
            table = res.baseline(times)
    assert not table.query("time == 0").cumhaz.any()
    res.remove_data()


@pytest.mark.parametrize("options", [{}, {"method": "product"}, {"method": "step", "breaks": [90]}])
def test_centring_brings_a_cox_baseline_into_range(options):
    def baseline(term):
        data = cs.datasets.load("veteran")
        return cs.CoxPH.from_formula(f"time + status ~ {term}", data).fit().baseline(**options)

    with pytest.warns(cs.DataWarning, match="x = 0 is out of range"):
        assert baseline("I(2000 + karno / 20)").notna().all(axis=None)
    assert_allclose(baseline("center(2000 + karno / 20)"), baseline("center(karno)"), rtol=1e-6)


@by_name(WITH_CURVES)
def test_a_prediction_out_of_range_names_its_row(subject):
    res, new = subject.clean().result, {"arm": "drug", "z": [0, 1e5, -1e5], "k": 1}
    for options in {"which": "cumhaz", "times": [0, 5]}, {"which": "quantile"}:
        with pytest.warns(cs.DataWarning, match="out of range in .*1, 2"):
            assert np.isfinite(res.predict(new, **options).iloc[0]).all()
    if "Buckley" not in subject.name:
        which = "incidence" if subject.name == "FineGray" else "survival"
        with pytest.warns(cs.DataWarning, match="out of range") as caught:
            res.get_prediction(new, which=which, times=5).summary_frame()
        assert len(caught) == 1


@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH, cs.ParametricAFT])
@pytest.mark.parametrize("new", [None, {"karno": [60]}])
def test_a_model_without_clusters_has_no_conditional_prediction(model, new):
    res = model.from_formula("time + status ~ karno", cs.datasets.load("veteran")).fit()
    for method in res.predict, res.get_prediction:
        with pytest.raises(ValueError, match="no cluster effect to condition on"):
            method(new, conditional=True)
