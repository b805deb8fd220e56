"""What `weight_type` changes in models, curves and tests."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from cases import parametrize
from support import clustered, ignoring

SAMPLING = {"weights": "w", "weight_type": "sampling"}
FORMULA = "time + status ~ x"


@pytest.fixture(scope="module")
def data():
    return clustered((2,) * 50).assign(cause=lambda d: d.status * (1 + d.index % 2))


@parametrize(lambda case: case.weights, costly=True)
def test_whole_sampling_weights_act_as_fractional_ones(case):
    data = case.data()
    options = {"cov_kwds": {"n_boot": 5}} if case.model is cs.BuckleyJames else None
    with ignoring(cs.BiasWarning, ConvergenceWarning):
        whole = case.fit(data, options, **SAMPLING)
        nearly = case.fit(data.assign(w=data.w * (1 + 1e-9)), options, weights="w")
    assert whole.cov_type == nearly.cov_type != "nonrobust"
    assert_allclose(whole.bse, nearly.bse, rtol=1e-4)
    text = whole.summary().as_text()
    assert "sampling weights" in text
    assert "AIC" not in text


def test_a_fit_keeps_its_type_of_weights(data):
    res = cs.ParametricPH.from_formula(FORMULA, data, **SAMPLING).fit()
    counts = cs.ParametricPH.from_formula(FORMULA, data, weights="w", weight_type="frequency").fit()
    assert (res.cov_type, counts.cov_type) == ("robust", "nonrobust")
    assert np.isnan([res.aic, res.bic]).all()
    assert "AIC" in counts.summary().as_text()
    arrays = cs.CoxPH(data.time, data[["x"]], data.status, weights=data.w, weight_type="sampling")
    assert arrays.fit().cov_type == "robust"
    file, text = io.BytesIO(), res.summary().as_text()
    assert (
        f"sampling weights, {data.w.sum()} in all; {data.w @ data.status} weighted events" in text
    )
    res.save(file, remove_data=True)
    assert cs.load(io.BytesIO(file.getvalue())).summary().as_text() == text


def test_procedures_pass_it_on(data):
    assert cs.stepwise(cs.CoxPH, f"{FORMULA} + z", data, **SAMPLING).results.cov_type == "robust"
    fits = [cs.FrailtyPH.from_formula(f"{FORMULA} | g", data, **SAMPLING).fit()]
    assert cs.compare(fits).table.aic.isna().all()


@pytest.mark.slow
def test_compare_passes_it_on(data):
    found = cs.compare(f"{FORMULA} | g", data, **SAMPLING)
    assert found.results["FrailtyPH"].cov_type == "robust"
    assert found.table.aic.isna().all()


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (cs.kaplan_meier, FORMULA, {}),
        (cs.step_hazard, FORMULA, {"breaks": [5]}),
        (cs.turnbull, FORMULA, {}),
        (cs.cumulative_incidence, "time + cause ~ x", {}),
        (cs.mean_count, "time + cause ~ x | g", {"terminal": None}),
        (cs.rank_test, FORMULA, {}),
        (cs.exponential_test, FORMULA, {}),
        (cs.gray_test, "time + cause ~ x", {"cause": 1}),
        (cs.curve_contrast, FORMULA, {"times": [5]}),
    ],
)
def test_curves_and_tests(data, function, formula, options):
    if function is cs.mean_count:
        data = data.assign(g=data.index, cause=data.status)
    whole = function(formula, data, **SAMPLING, **options)
    nearly = function(formula, data, weights=data.w * (1 + 1e-10), **options)
    if function is not cs.curve_contrast:
        assert "weighted" in str(whole)
        assert "sampling weights" in str(whole)
        assert_allclose(getattr(whole, "pvalue", 0), getattr(nearly, "pvalue", 0), rtol=1e-6)
        whole, nearly = whole.table, nearly.table
    assert_allclose(whole.select_dtypes("number"), nearly.select_dtypes("number"), rtol=1e-6)


def test_errors_that_ignore_frequencies_say_so(data):
    counts = {"weights": "w", "weight_type": "frequency"}
    with pytest.warns(cs.BiasWarning, match="each row as one unit"):
        cs.CoxPH.from_formula(FORMULA, data, **counts).fit(cov_type="robust")
    with pytest.warns(cs.BiasWarning, match="each cluster as one unit"):
        cs.SurvivalGEE.from_formula(f"{FORMULA} | g", data, **counts).fit()
    assert "as one unit" in str(cs.rank_test(FORMULA, data, cov_type="robust", **counts))
    # These allow for the copies.
    cs.FineGray.from_formula("time + cause ~ x", data, **counts).fit()
    cs.CoxPH.from_formula(f"{FORMULA} | g", data, **counts).fit()


def test_refusals(data):
    with pytest.raises(ValueError, match=r"'frequency'.*'sampling'"):
        cs.kaplan_meier(FORMULA, data, weights="w", weight_type="pweight")
    with pytest.raises(ValueError, match="none are given"):
        cs.CoxPH.from_formula(FORMULA, data, weight_type="sampling")
    with pytest.raises(cs.DataError, match="whole numbers"):
        cs.rank_test(FORMULA, data, weights=data.w / 2, weight_type="frequency")
    with pytest.raises(cs.DataError, match="frequencies"):
        cs.permutation_test(FORMULA, data, **SAMPLING)


def weighted_and_repeated(model, formula, data):
    counts = 1 + data.g % 3
    copies = data.loc[data.index.repeat(counts)]
    copies = copies.assign(g=10 * copies.g + copies.groupby(level=0).cumcount())
    weighted = model.from_formula(formula, data, weights=counts, weight_type="frequency")
    return weighted.fit(), model.from_formula(formula, copies).fit()


@pytest.mark.parametrize(("model", "terms"), [(cs.FrailtyPH, "| g"), (cs.MixedPH, "+ (1 | g)")])
def test_standardize_counts_frequencies_as_copies_of_clusters(model, terms):
    fits = weighted_and_repeated(model, f"{FORMULA} + z {terms}", clustered((4,) * 45))
    weighted, repeated = (res.standardize("x", times=5).table.std_error for res in fits)
    assert_allclose(weighted, repeated, rtol=1e-5)  # the two searches stop at their own points


@pytest.mark.parametrize(("model", "bar"), [(cs.ParametricPH, ""), (cs.FrailtyPH, "| g")])
def test_concordance_counts_frequencies_as_copies(data, model, bar):
    weighted, repeated = weighted_and_repeated(model, f"{FORMULA} + z {bar}", data)
    expected = repeated.concordance()
    for found in weighted.concordance(), weighted.concordance(data, weights=1 + data.g % 3):
        assert_allclose([found, found.se], [expected, expected.se], rtol=1e-8)


def test_a_pair_within_a_matched_set_has_the_weight_of_the_set():
    weighted, repeated = weighted_and_repeated(
        cs.MatchedCox, f"{FORMULA} + z | g", clustered((3,) * 60)
    )
    found, expected = weighted.concordance(), repeated.concordance()
    assert_allclose([found, found.se], [expected, expected.se], rtol=1e-8)
    assert_allclose(cs.validate(weighted).table.estimate[0], expected, rtol=1e-8)
