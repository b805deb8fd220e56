"""Contrasts, tests of linearity and shares of the predictor, against calculations by hand."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from cases import parametrize
from clustersurv.base.postestimation.ratios import main_ratio
from clustersurv.base.record import record_of
from support import clustered, ignoring

DATA = clustered((4,) * 70, seed=2).assign(
    level=lambda d: np.array(list("abc"))[d.index % 3],
    outer=lambda d: d.g % 2,
    w=lambda d: 1 + d.index % 3,
)
SPLINE = "cr(z, df=3, constraints='center')"


def fit(terms, model=cs.CoxPH, data=DATA, bar=" | g", options=None, **kwds):
    formula = f"time + status ~ {terms}{bar}"
    return model.from_formula(formula, data, **(options or {})).fit(**kwds)


def by_hand(log, variance, df=np.inf, alpha=0.05):
    se, law = np.sqrt(variance), stats.norm if np.isinf(df) else stats.t(df)
    margin = law.isf(alpha / 2) * se
    return [*np.exp([log, log - margin, log + margin]), 2 * law.sf(abs(log / se))]


def test_contrast_of_an_interaction_by_hand():
    res = fit("x * z + level")
    b, v = res.params, res.cov_params()
    found = res.contrast({"x": 1, "z": [-1, 2]}, {"x": 0, "z": [-1, 2]}, alpha=0.1)
    assert list(found) == ["estimate", "lower", "upper", "pvalue"]
    for row, z in enumerate([-1, 2]):
        variance = v.x["x"] + 2 * z * v.x["x:z"] + z**2 * v["x:z"]["x:z"]
        assert_allclose(found.iloc[row], by_hand(b.x + z * b["x:z"], variance, alpha=0.1))


def test_contrast_along_a_spline_uses_the_fitted_knots():
    res = fit(f"{SPLINE} + x")
    info = patsy.dmatrix(f"0 + {SPLINE}", DATA).design_info
    basis = np.asarray(patsy.dmatrix(info, {"z": [1.5, 0.0]}))
    d = np.append(basis[0] - basis[1], 0)
    found = res.contrast(pd.DataFrame({"z": [1.5, 0, np.nan]}, list("pqr")), {"z": 0})
    assert_allclose(found.loc["p"], by_hand(d @ res.params, d @ res.cov_params() @ d))
    assert_allclose(found.loc["q"], [1, 1, 1, np.nan])
    assert found.loc["r"].isna().all()


def test_time_ratio_with_an_offset_allows_for_the_shape():
    res = fit("x + offset(o)", cs.ParametricPH)
    linear, shape = res.params.x + 0.5, res.params["shape"]
    gradient = np.array([0, -1 / shape, linear / shape**2])
    found = res.contrast({"x": 1, "o": 0.5}, {"x": 0, "o": 0}, kind="time")
    assert_allclose(found.iloc[0], by_hand(-linear / shape, gradient @ res.cov_params() @ gradient))


@pytest.mark.parametrize("kwds", [{"cov_type": "small_sample"}, {"use_t": True}])
def test_t_and_f_follow_the_covariance(kwds):
    with ignoring(cs.BiasWarning):
        res = fit("x + z + I(z**2) + I(z**3)", data=DATA[DATA.g < 12], **kwds)
    test = res.t_test("x + 2 * z + 4 * I(z ** 2) + 8 * I(z ** 3) = 0")
    found = res.contrast({"x": 1, "z": 2}, {"x": 0, "z": 0}).iloc[0]
    assert_allclose(found[1:], [*np.exp(test.conf_int()[0]), test.pvalue])
    joint, line = res.wald_test(np.eye(4)[2:]), res.test_linearity("z")
    assert line.symbol == "F"
    assert_allclose([line.statistic, line.pvalue], [joint.statistic, joint.pvalue])


@parametrize(costly=True)
@pytest.mark.slow
def test_every_model_has_contrasts_and_shares(case):
    res, data = case.fitted(), case.data()
    record, kind = record_of(res), main_ratio(record_of(res))
    names = [n for p in record.sample.prefixes if (n := p + "z") in record.names]
    linear = res.contrast({"z": 3}, {"z": 1}, kind="linear")
    assert_allclose(linear.estimate, 2 * res.params[names])
    assert_allclose(linear[["lower", "upper"]], 2 * res.conf_int().loc[names], rtol=0.2, atol=0.02)
    if kind is None:
        with pytest.raises(ValueError, match=f"{case.model.__name__}.*kind='linear'"):
            res.contrast({"z": 1}, {"z": 0})
    for kind in record.model._ratios():
        ratios = getattr(res, f"{kind}_ratios")().loc[names]
        assert_allclose(res.contrast({"z": 1}, {"z": 0}, kind=kind), ratios, rtol=1e-9)
    new = data[:6].assign(z=[np.nan, 0, 1, 2, 3, 4])
    for rows, conditional in [(None, False), (new, False), (new, record.effect is not None)]:
        shares = res.predict(rows, which="terms", conditional=conditional)
        total = res.predict(rows, conditional=conditional)
        pairs = [(shares[c], total[c]) for c in total] if total.ndim == 2 else [(shares, total)]
        for own, whole in pairs:
            assert_allclose(own.sum(axis=1, skipna=False), whole, atol=1e-12)
            assert "z" in own


def test_shares_by_hand():
    res = fit("level + x:z + offset(o)", cs.ParametricAFT)
    shares, b = res.predict(which="terms"), res.params
    assert list(shares) == ["Intercept", "level", "x:z", "offset"]
    assert_allclose(shares.level, DATA.level.map({"a": 0, "b": b.iloc[1], "c": b.iloc[2]}))
    assert_allclose(shares["x:z"], b["x:z"] * DATA.x * DATA.z)
    with pytest.raises(ValueError, match="Only a result's `predict`"):
        res.get_prediction(which="terms")


def test_each_cause_has_its_own_contrast_and_test():
    data = DATA.assign(cause=DATA.status * (1 + DATA.index % 2))
    res = cs.CauseSpecificCox.from_formula(f"time + cause ~ {SPLINE} | g", data).fit()
    alone = fit(SPLINE, data=data.assign(status=data.cause == 2))
    settings = {"z": [1, 2]}, {"z": 0}
    assert_allclose(res.contrast(*settings).loc[2], alone.contrast(*settings), rtol=1e-6)
    assert_allclose(res.contrast(*settings, cause=2), alone.contrast(*settings), rtol=1e-6)
    assert_allclose(res.test_linearity("z", cause=2), alone.test_linearity("z"), rtol=1e-6)
    assert res.test_linearity("z").df == 4
    with pytest.raises(ValueError, match="CoxPH has no coefficients by cause"):
        alone.contrast(*settings, cause=2)


@pytest.mark.parametrize(
    ("terms", "a", "b", "message"),
    [
        ("x * z", {"x": 1}, {"x": 0}, "'x' depends on 'z'"),
        ("x + z", {"x": 1, "z": 1}, {"x": 0}, "Only one of `a` and `b` has 'z'"),
        ("x + level", {"x": 1, "levl": "a"}, {"x": 0}, "Did you mean 'level'"),
        ("x", {"z": 1}, {"z": 0}, "none of the model's columns"),
        ("x", {"x": [1, 2]}, {"x": [0, 1, 2]}, "2 rows and `b` has 3"),
        ("x", [1], [0], "dict or a frame"),
        ("x", {"x": np.inf}, {"x": 0}, "infinite"),
        ("level", {"level": "d"}, {"level": "a"}, "'d'"),
        ("x + strata(outer)", {"outer": 1}, {"outer": 0}, "differ in the stratum"),
        ("I(z / z.std())", {"z": 1}, {"z": 0}, "depends on all the rows"),
    ],
)
def test_contrast_refuses(terms, a, b, message):
    with pytest.raises(cs.DataError, match=message):
        fit(terms).contrast(a, b)


def test_a_column_that_the_sets_absorb_can_modify_but_not_differ():
    res = fit("x * outer", cs.MatchedCox)
    found = res.contrast({"x": 1, "outer": 1}, {"x": 0, "outer": 1})
    assert_allclose(found.estimate, np.exp(res.params.sum()))
    with pytest.raises(cs.DataError, match="`outer`, whose effect this model cannot"):
        res.contrast({"x": 1, "outer": 1}, {"x": 1, "outer": 0})


def test_a_column_dropped_as_a_reference_changes_no_contrast():
    full, coded = (fit(f"{c}level + strata(outer)", cs.ParametricPH) for c in ("0 + ", ""))
    settings = {"level": ["b", "c"]}, {"level": "a"}
    assert_allclose(full.contrast(*settings), coded.hazard_ratios(), rtol=1e-6)


def test_an_effect_that_changes_is_compared_at_one_time():
    rows = cs.split_times(DATA[:60], "time", "status")
    res = cs.CoxPH.from_formula("Surv(start, time, status) ~ x + x:np.log(time)", rows).fit()
    found = res.contrast({"x": 1, "time": 5}, {"x": 0, "time": 5})
    assert_allclose(np.log(found.estimate), res.params @ [1, np.log(5)])
    with pytest.raises(cs.DataError, match="differ in the time"):
        res.contrast({"x": 1, "time": 5}, {"x": 1, "time": 2})


def test_an_infinite_coefficient_gives_no_finite_contrast():
    with ignoring(cs.SeparationWarning):
        res = fit("x + z", data=DATA.assign(status=DATA.status * (1 - DATA.x)), bar="")
    with pytest.warns(cs.SeparationWarning, match="`x`"):
        found = res.contrast({"x": [1, -1, 1, 0], "z": [0, 0, 1, 1]}, {"x": 0, "z": 0})
    ratios = res.hazard_ratios()
    assert_allclose(found.iloc[[0, 3]], ratios)
    assert_allclose(found.iloc[1, :3], [np.inf, 1 / ratios.upper.x, np.inf])
    assert found.iloc[2].isna().all()


def test_models_from_arrays():
    res = cs.CoxPH(DATA.time, DATA[["x", "z"]], DATA.status).fit()
    assert_allclose(res.contrast({"z": 1}, {"z": 0}), res.hazard_ratios()[1:])
    assert_allclose(res.predict(which="terms"), DATA[["x", "z"]] * res.params)


@pytest.mark.parametrize(
    ("terms", "same_curves", "bends"),
    [
        ("bs(z, df=3)", "z + I(z**2) + I(z**3)", ["I(z ** 2)", "I(z ** 3)"]),
        ("I(z + 2000) + I((z + 2000)**2)", "z + I(z**2)", ["I(z ** 2)"]),
        ("level * bs(z, df=2, degree=2)", "level * (z + I(z**2))", "I(z ** 2)"),
        ("o * bs(z, df=2, degree=2)", "o * (z + I(z**2))", "I(z ** 2)"),
        ("z + I(z > 1)", "z + I(1.0 * (z > 1))", "(z > 1)"),
    ],
)
@pytest.mark.slow
def test_linearity_is_the_wald_test_of_the_bending_terms(terms, same_curves, bends):
    other = fit(same_curves)
    chosen = [(n in bends if isinstance(bends, list) else bends in n) for n in other.params.index]
    b, v = other.params[chosen], other.cov_params().loc[chosen, chosen]
    test = fit(terms).test_linearity("z")
    assert test.df == sum(chosen)
    assert_allclose(test.statistic, b @ np.linalg.solve(v, b), rtol=1e-4)


def test_linearity_of_a_factor_is_departure_from_trend():
    assert_allclose(
        fit("C(w)").test_linearity("w").pvalue, fit("w + I(w**2)").pvalues.iloc[1], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("terms", "column", "message"),
    [
        ("x * z", "z", "already enters as a straight line"),
        ("np.exp(z)", "z", "No straight line.*Add `z`"),
        ("x", "x", "under three values"),
        ("level", "level", "column of numbers"),
        ("x", "z", "No term of the model uses"),
    ],
)
def test_linearity_refuses(terms, column, message):
    with pytest.raises(ValueError, match=message):
        fit(terms).test_linearity(column)


def test_results_without_rows():
    res = fit(f"x + {SPLINE}")
    saved = pickle.loads(pickle.dumps(res))
    saved.remove_data()
    assert_allclose(saved.contrast({"z": 1}, {"z": 0}), res.contrast({"z": 1}, {"z": 0}))
    assert_allclose(saved.predict(DATA, which="terms"), res.predict(which="terms"))
    assert_allclose(saved.test_linearity("z", data=DATA), res.test_linearity("z"))
    with pytest.raises(cs.DataError, match="as `data=`"):
        saved.test_linearity("z")
    with pytest.raises(ValueError, match="Fit the model again"):
        saved.subgroups("x", "level")


@pytest.mark.parametrize(
    ("model", "formula", "name", "options"),
    [
        (cs.LogisticExponential, "time + status ~ I(placebo / 1e4)", "leukemia", {}),
        (
            cs.IntervalCox,
            "Interval(lower, upper) ~ I(chemo / 1e4)",
            "breast_cosmesis",
            {"model": "po"},
        ),
    ],
)
def test_odds_ratios_that_overflow_warn(model, formula, name, options):
    res = model.from_formula(formula, cs.datasets.load(name), **options).fit()
    with pytest.warns(cs.DataWarning, match="out of range"):
        assert np.isinf(res.odds_ratios().estimate).all()
