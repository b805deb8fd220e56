"""Small-sample and jackknife errors, and all that follows from them."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from cases import parametrize
from clustersurv.base.record import record_of
from clustersurv.core.optimise.likelihood import Likelihood
from support import clustered, ignoring, reference

STORED = [c for c in reference("few_clusters").values() if "cov_type" in c]
FORMULA = "time + status ~ x + z + arm | g"
KINDS = pytest.mark.parametrize("kind", ["small_sample", "jackknife"])


def trial(count=12, seed=1):
    data = clustered([8 + 2 * (g % 4) for g in range(count)], 0.3, seed=seed)
    return data.assign(x=data.g % 2, region=data.g // 2)


def fit(kind="small_sample", model=cs.CoxPH, formula=FORMULA, data=None, **options):
    data = trial() if data is None else data
    return model.from_formula(formula, data, **options).fit(cov_type=kind)


@pytest.mark.parametrize("case", STORED, ids=lambda case: case["id"])
def test_stored_values(case):
    data, values = cs.datasets.load(case["data"].removesuffix(".csv")), case["values"]
    res = fit(case["cov_type"], getattr(cs, case["call"]), case["formula"], data)
    for name in ("params", "bse", "df_inference", "pvalues"):
        assert_allclose(getattr(res, name), values[name], rtol=1e-5)
    test = res.wald_test(np.eye(len(res.params))[case["joint_test_of_positions"]])
    assert_allclose(
        [getattr(test, name) for name in values["joint"]], [*values["joint"].values()], 1e-5
    )


@parametrize(lambda c: (c.likelihood and c.scores) or c.model is cs.SurvivalGEE, costly=True)
def test_every_sandwich_has_a_correction_that_ignores_order_and_labels(case):
    data, options = case.data(), {"cov_type": "small_sample"}
    res = case.fit(fit=options)
    with ignoring(cs.BiasWarning):
        robust = res.get_robustcov_results("robust")
    assert not robust.use_t
    free = np.isfinite(res.bse.to_numpy())
    assert (abs(np.log(res.bse / robust.bse))[free] < 0.35).all()
    assert ((res.df_inference > 2) & (res.df_inference < res.n_clusters))[free].all()
    other = case.fit(data.assign(g=-data.g)[::-1], fit=options)
    assert_allclose(other.bse, res.bse, rtol=1e-4)
    assert_allclose(other.df_inference, res.df_inference, rtol=1e-4)


@parametrize(lambda case: case.model in (cs.FrailtyPH, cs.ParametricPH, cs.ParametricAFT), True)
def test_information_by_cluster_is_the_derivative_of_the_scores(case):
    record = record_of(case.fitted())
    kernel = record.model._likelihood
    point = kernel.space.working(record.params)
    own = kernel.cluster_information(point, None).matrices
    assert_allclose(own, Likelihood.cluster_information(kernel, point, None).matrices, 1e-5, 1e-5)
    k = len(point) - (kernel.space.dependence is not None)
    assert_allclose(own.sum(axis=2)[:k, :k], -kernel.evaluate(point).hessian[:k, :k], 1e-5, 1e-4)


@pytest.mark.parametrize(
    ("model", "options", "same"),
    [
        (cs.SurvivalGEE, {"corr": "independence"}, cs.ParametricPH),
        (cs.SurvivalGEE, {"corr": "independence", "baseline": "cox"}, cs.CoxPH),
        (cs.FrailtyPH, {}, cs.ParametricPH),
        (cs.FrailtyCox, {}, cs.CoxPH),
    ],
)
def test_models_without_dependence_agree(model, options, same):
    built, plain = model.from_formula(FORMULA, trial(), **options), fit(model=same)
    if options:
        res = built.fit(cov_type="small_sample")
    else:
        res = built.fit_constrained({"theta": 0}, cov_type="small_sample")
    assert_allclose(res.bse[plain.bse.index], plain.bse, rtol=1e-5)
    assert_allclose(res.df_inference[plain.bse.index], plain.df_inference, rtol=1e-5)


@KINDS
@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricAFT])
def test_groups_act_as_the_bar_does(kind, model):
    plain = fit("nonrobust", model)
    grouped = plain.get_robustcov_results(kind, groups="region")
    direct = fit(kind, model, FORMULA.replace("| g", "| region"))
    assert_allclose(grouped.cov_params(), direct.cov_params(), rtol=1e-6)
    assert_allclose(grouped.df_inference, direct.df_inference, rtol=1e-6)
    assert_allclose(grouped.score_test("z = 0").pvalue, direct.score_test("z = 0").pvalue, 1e-5)


@pytest.mark.slow
@KINDS
def test_tests_and_limits_share_the_degrees_of_freedom(kind):
    res = fit(kind)
    df, t = res.df_inference, res.params / res.bse
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(t), df))
    assert_allclose(res.conf_int(0.1)[1], res.params + stats.t.isf(0.05, df) * res.bse)
    assert_allclose(res.hazard_ratios()[["lower", "upper"]], np.exp(res.conf_int()))
    assert_allclose(res.hazard_ratios().pvalue, res.pvalues)
    assert_allclose(res.t_test(np.eye(4)).pvalue, res.pvalues)
    assert_allclose(res.t_test(np.eye(4)).conf_int(), res.conf_int())
    assert_allclose(res.f_test("x = 0").pvalue, res.pvalues["x"])
    assert_allclose(res.wald_test("x = 0, 2 * x = 0").pvalue, res.pvalues["x"])
    terms = res.wald_test_terms().table
    assert_allclose(terms.loc["x", ["pvalue", "df_denom"]], [res.pvalues["x"], df["x"]])
    assert terms.df_constraint["arm"] == 2
    pairs = res.t_test_pairwise("arm").result_frame
    assert_allclose(pairs["P>|t|"].iloc[:2], res.pvalues.iloc[:2])
    linear = res.get_prediction({"x": [1], "z": [0], "arm": ["a"]}).conf_int()
    assert_allclose(linear[0], res.conf_int().loc["x"], rtol=1e-6)
    assert f" {df['x']:.1f} " in res.summary().as_text()
    assert_allclose(res.summary2().tables[1]["df"], df)
    assert_allclose(cs.compare([res]).table.pvalue, res.pvalues)


def test_time_ratios_take_the_degrees_of_freedom_of_their_gradient():
    hazard, time = (fit(model=model) for model in (cs.ParametricPH, cs.ParametricAFT))
    # The clusters' Hessians depend a little on the parametrisation.
    assert_allclose(hazard.time_ratios().upper, time.time_ratios().upper, rtol=0.02)
    assert_allclose(time.time_ratios().pvalue, time.pvalues.iloc[1:-1])


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize("model", [cs.CoxPH, cs.FrailtyPH, cs.FrailtyCox])
def test_curves_get_wider_limits_and_survive_saving(kind, model):
    if (kind, model) == ("jackknife", cs.FrailtyCox):
        model = cs.ParametricPH
    res, new = fit(kind, model), {"x": [0, 1], "z": [0, 1], "arm": ["a", "b"]}
    with ignoring(cs.BiasWarning):
        robust = res.get_robustcov_results("robust")
    asked = [{"which": "survival", "times": [0, 4, 8]}]
    asked += [{"which": "quantile"}, {"which": "rmst", "times": 8}] * (model is not cs.FrailtyCox)
    for options in asked:
        own, plain = (r.get_prediction(new, **options).conf_int() for r in (res, robust))
        assert (own[:, 0] <= plain[:, 0]).all()
        assert own[-1, 0] < plain[-1, 0]
        assert not (own[:, 1] < plain[:, 1]).any()
    before = res.get_prediction(new, **asked[0])
    joint, text = res.wald_test("x = 0, z = 0").pvalue, res.summary().as_text()
    assert_allclose(pickle.loads(pickle.dumps(before)).conf_int(), before.conf_int())
    if model is not cs.FrailtyCox:
        res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.wald_test("x = 0, z = 0").pvalue == joint
    assert loaded.summary().as_text() == text
    assert_allclose(loaded.get_prediction(new, **asked[0]).conf_int(), before.conf_int())


@pytest.mark.slow
def test_the_jackknife_is_a_loop_of_refits_however_it_is_shared():
    data = trial()
    model = cs.ParametricPH.from_formula(FORMULA, data)
    refits = [fit("nonrobust", cs.ParametricPH, data=data[data.g != g]).params for g in range(12)]
    expected = np.cov(refits, rowvar=False) * 11 * 11 / 12
    assert_allclose(model.fit(cov_type="jackknife").cov_params(), expected, rtol=1e-5)
    with joblib.parallel_config(backend="threading"):
        shared = model.fit(cov_type="jackknife", cov_kwds={"n_jobs": 2})
    assert_allclose(shared.cov_params(), expected, rtol=1e-5)


@pytest.mark.slow
def test_procedures_follow_the_covariance():
    found = cs.stepwise(
        cs.CoxPH, FORMULA, trial(), "backward", fit_kwds={"cov_type": "small_sample"}
    )
    first = found.candidates.query("step == 1").set_index("term").pvalue
    assert_allclose(first["x"], fit().pvalues["x"])
    table = cs.compare("time + status ~ x + z | g", trial(), cov_type="small_sample")
    assert {res.cov_type for res in table.results.values()} == {"small_sample"}
    assert "small_sample" in table.skipped["BuckleyJames"]


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH, cs.FrailtyPH, cs.FrailtyCox])
def test_score_tests_are_not_bounded_by_the_number_of_clusters(model):
    data = clustered([60] * 10, 0.3, seed=2)
    res = fit(model=model, formula="time + status ~ x + z | g", data=data)
    score, near = res.score_test(), (res.params + 0.1 * res.bse)[["x", "z"]].to_dict()
    assert score.df[0] == 2
    assert 2 * score.statistic > 10
    # Close to the estimate, the score test is the Wald test.
    assert_allclose(res.score_test(near).statistic, res.wald_test(near).statistic, rtol=0.05)
    table = res.test_ph()
    assert list(table) == ["statistic", "df", "df_denom", "pvalue"]
    assert table.df_denom.between(4, 9).all()
    assert (table.pvalue > 0.001).all()


def test_the_ph_test_says_what_few_clusters_cannot_show():
    veteran = cs.datasets.load("veteran").assign(centre=np.arange(137) % 12)
    formula = "time + status ~ treat + karno + celltype + age"
    with pytest.warns(cs.BiasWarning, match="small_sample"):
        res = cs.CoxPH.from_formula(f"{formula} | centre", veteran).fit()
    with pytest.warns(cs.BiasWarning) as caught:
        assert round(res.test_ph().statistic["GLOBAL"], 2) == 9.64
    assert all(any(t in str(w.message) for w in caught) for t in ("small_sample", "no evidence"))
    plain = cs.CoxPH.from_formula(formula, veteran).fit().test_ph()
    assert_allclose(res.test_ph(cov_type="nonrobust"), plain)
    with pytest.warns(cs.BiasWarning, match="no evidence"):
        table = res.test_ph(cov_type="small_sample")
        assert_allclose(res.get_robustcov_results("small_sample").test_ph(), table)


def test_defaults_warn_by_the_effective_number_of_clusters():
    uneven = clustered([150] + [3] * 59, seed=1)
    with pytest.warns(cs.BiasWarning, match=r"60 clusters of g \(effectively \d,"):
        res = fit(None, data=uneven)
    assert "small_sample" in res.summary().as_text()
    text = fit(None, data=clustered([6] * 45, censored=0.1)).summary().as_text()
    assert "small_sample" in text
    assert "Warning" not in text
    assert "bootstrap" not in text
    with pytest.warns(cs.BiasWarning, match="too small for `x`, constant"):
        fit(None, cs.FrailtyPH)
    assert "Warning" not in fit(None, cs.FrailtyPH, "time + status ~ z | g").summary().as_text()


@KINDS
@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_clusters_are_refused(kind, count):
    with pytest.raises(cs.DataError, match="at least three clusters"):
        fit(kind, formula="time + status ~ z | g", data=clustered([30] * count))


@KINDS
def test_too_many_restrictions_have_no_pvalue(kind):
    res = fit(kind, data=clustered([40] * 4, seed=1))
    with pytest.warns(cs.BiasWarning, match="4 clusters can test 3 restrictions"):
        assert np.isnan(res.wald_test(np.eye(4)).pvalue)
    assert "can test 3" in res.summary().as_text()


@KINDS
@pytest.mark.parametrize("model", [cs.CoxPH, cs.ParametricPH])
@pytest.mark.parametrize("lone", ["(g == 3) * 1", "(g != 0) * 1", "(g == 3) * o"])
def test_a_term_that_varies_in_one_cluster_has_no_pvalue(kind, model, lone):
    data = trial().assign(u=lambda d: d.eval(lone))
    with pytest.warns(cs.BiasWarning) as caught:
        res = fit(kind, model, "time + status ~ u + z | g", data)
    assert "`u`, as when a term varies in one cluster" in str(caught[0].message)
    assert kind != "jackknife" or "no estimate without `g`" in str(caught[1].message)
    assert np.isnan([res.pvalues["u"], res.t_test("u = 0").pvalue, *res.conf_int().loc["u"]]).all()
    assert res.hazard_ratios().pvalue.isna().tolist() == [True, False]
    with pytest.warns(cs.BiasWarning, match="One cluster alone"):
        assert np.isnan(res.wald_test("u = 0, z = 0").pvalue)


def test_two_treated_clusters_are_said_to_be_too_few():
    with pytest.warns(cs.BiasWarning, match="One or two clusters decide `x`"):
        res = fit(data=trial(20).assign(x=lambda d: (d.g < 2) * 1))
    assert 1 < res.df_inference["x"] < 2


def test_each_shared_stratum_has_a_level_unless_there_are_too_many():
    data = clustered([200] * 10, seed=1)
    formula = "time + status ~ x + strata(s) | g"
    res = fit(formula=formula, data=data.assign(s=data.index % 40))
    assert len(record_of(res).covariance.df.total) == 41
    for rows, strata in [(data, 900), (data[::10], 39)]:
        with pytest.warns(cs.BiasWarning, match="strata, too many.*jackknife"):
            fit(formula=formula, data=rows.assign(s=rows.index % strata))


def test_a_profile_is_said_to_lack_the_correction():
    res = fit(model=cs.FrailtyPH)
    with pytest.warns(cs.BiasWarning, match="no correction for few clusters"):
        res.plausibility_interval("x")
    assert res.test_dependence().pvalue < 0.5
    assert "small_sample" in cs.compare([res]).summary().as_text()


def fit_noting(*args, **options):
    with pytest.warns(cs.BiasWarning) as caught:
        res = fit(*args, **options)
    return res, " ".join(str(warning.message) for warning in caught)


@KINDS
@pytest.mark.parametrize(
    ("model", "terms", "lone", "lost"),
    [
        (cs.CoxPH, "C(u) + z", "(g != 3) * (1 + g % 2)", [True, True, False]),
        (cs.CoxPH, "u + z + strata(region)", "region + (g == 3)", [True, False]),
        (cs.MatchedCox, "u + z", "g + (g == 3) * o", [True, False]),
        (cs.ParametricPH, "u + z + strata(region)", "region + (g == 3) * o", [True, False]),
    ],
)
def test_a_term_that_needs_one_cluster_has_no_pvalue(kind, model, terms, lone, lost):
    data = trial().assign(u=lambda d: d.eval(lone))
    res, said = fit_noting(kind, model, f"time + status ~ {terms} | g", data)
    assert "One cluster alone determines `" in said
    assert res.hazard_ratios().pvalue.isna().tolist() == lost


@pytest.mark.slow
@KINDS
def test_events_in_two_clusters_give_no_pvalue(kind):
    data = trial().assign(cause=lambda d: d.status * (1 + (d.g < 2) * (d.index % 2)))
    res, said = fit_noting(kind, cs.CauseSpecificCox, "time + cause ~ z | g", data)
    assert "lie in fewer than three clusters of g" in said
    assert res.pvalues.isna().tolist() == [False, True]
    data = data.assign(status=data.cause == 2)
    assert fit_noting(kind, cs.CoxPH, "time + status ~ z | g", data)[0].pvalues.isna().all()
