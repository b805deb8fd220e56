"""What must hold for every model: derivatives, invariances, weights and saving."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import clustersurv as cs
from cases import parametrize
from support import ignoring, numerical_gradient, resampled_clusters

TIMES = ["time", "day", "entry", "lower", "upper"]
few_examples = settings(max_examples=4)


def assert_same_fit(res, expected, names=None, scale=1.0):
    """Fits stop within 1e-5 standard errors at worst, and take one more Newton step."""
    names = expected.params.index if names is None else names
    bse = expected.bse[names]
    assert_allclose((res.params[names] * scale - expected.params[names]) / bse, 0, atol=1e-6)
    assert_allclose(res.bse[names] * scale, bse, rtol=1e-5)


def without_intercepts(res):
    return [name for name in res.params.index if "Intercept" not in name]


@parametrize()
def test_is_a_statsmodels_model_at_its_maximum(case):
    res = case.fitted()
    assert isinstance(res.model, LikelihoodModel)
    assert isinstance(res._results, LikelihoodModelResults)
    assert res.converged
    assert list(res.params.index) == res.model.exog_names
    if not case.likelihood:
        for call in (
            lambda: res.llf,
            lambda: res.aic,
            lambda: res.llr,
            lambda: res.compare_lr_test(res),
        ):
            with pytest.raises(ValueError, match="wald_test"):
                call()
        return
    assert_allclose(res.model.loglike(res.params), res.llf, rtol=1e-12)
    if case.model is not cs.MixedCox:  # its coefficients maximise the penalised likelihood
        assert_allclose(res.model.score(res.params) * res.bse, 0, atol=1e-6)


@parametrize(lambda case: case.likelihood)
def test_derivatives_match_numerical_ones(case):
    res = case.fitted()
    model, bse = res.model, res.bse.to_numpy()
    point = res.params.to_numpy() + 0.1 * bse * np.cos(np.arange(len(bse)))
    score, hessian = model.score(point), model.hessian(point)
    assert_allclose(
        score * bse, numerical_gradient(model.loglike, point, bse / 500) * bse, atol=1e-6
    )
    units = np.outer(bse, bse)
    expected = numerical_gradient(model.score, point, bse / 500)
    assert_allclose(hessian * units, expected * units, rtol=1e-6, atol=1e-6)
    if not case.scores:
        with pytest.raises(ValueError, match="not a sum over clusters"):
            model.score_obs(point)
        return
    if "firth" in case.options:
        # The penalty belongs to no cluster.
        score = case.with_options(firth=False).build().score(point)
    assert_allclose(model.score_obs(point).sum(axis=0) * bse, score * bse, atol=1e-9)
    assert len(model.score_obs(point)) == res.n_clusters


@parametrize(
    lambda case: (
        case.weights
        and case.likelihood
        and "day" not in case.formula
        and "likelihood" not in case.options
        and "firth" not in case.options
    )
)
def test_a_clusters_score_is_the_derivative_by_its_weight(case):
    res, data = case.fitted(), case.data()
    chosen = (data.g == 8).to_numpy()
    if "knots" in res.model._sample.model_constants:
        case = case.with_options(knots=res.model._sample.model_constants["knots"])

    def score(change):
        return case.build(weights=1 + change[0] * chosen).score(res.params)

    by_weight = numerical_gradient(score, np.zeros(1), [1e-3])[:, 0]
    own = res.model.score_obs(res.params)[8 if "|" in case.formula else chosen]
    assert_allclose(np.atleast_2d(own).sum(axis=0) * res.bse, by_weight * res.bse, atol=1e-7)


@parametrize(costly=True)
@few_examples
@given(seed=st.integers(0, 2**31))
def test_row_order_and_labels_do_not_matter(case, seed):
    rng = np.random.default_rng(seed)
    data = case.data().sample(frac=1, random_state=seed)
    names = np.array([f"id {i}" for i in rng.permutation(data.g.max() + 1)])
    res = case.fit(data.assign(g=names[data.g]))
    assert_same_fit(res, case.fitted())
    if case.likelihood:
        assert_allclose(res.llf, case.fitted().llf, rtol=1e-10)
    assert res.predict().index.equals(data.index)
    assert_allclose(res.predict().sort_index(), case.fitted().predict(), atol=1e-6)


@parametrize(costly=True)
@few_examples
@given(power=st.sampled_from([-10, 10]) | st.floats(-10, 10))
def test_time_unit_does_not_matter(case, power):
    unit, data = 10.0**power, case.data()
    data[TIMES] *= unit
    expected = case.fitted()
    if "width" in case.options:
        case = case.with_options(width=case.options["width"] * unit)
    res, names = case.fit(data), without_intercepts(expected)
    powers = np.array([case.time_powers.get(name, 0) for name in names])
    assert_same_fit(res, expected, names, unit**-powers)
    if case.curves:
        curve = res.predict(data[:5], which="survival", times=[4.2 * unit, 9.7 * unit])
        assert_allclose(curve, expected.predict(data[:5], which="survival", times=[4.2, 9.7]), 1e-6)


@parametrize(lambda case: case.options.get("link") != "linear", costly=True)
@pytest.mark.parametrize(("shift", "unit"), [(2000, 1), (0, 1e6), (0, 1e-6)])
def test_covariate_origin_and_unit_do_not_matter(case, shift, unit):
    data, expected = case.data(), case.fitted()
    res, names = case.fit(data.assign(z=data.z * unit + shift)), without_intercepts(expected)
    assert_same_fit(
        res, expected, names, [unit if name.endswith("z") else 1 for name in names] * np.ones(1)
    )
    joint = np.eye(len(res.params))[[name[-1] in "xz" for name in res.params.index]]
    assert_allclose(res.wald_test(joint).statistic, expected.wald_test(joint).statistic, rtol=1e-5)


# SurvivalGEE has no model-based errors, and its own tests repeat its clusters.
@parametrize(lambda case: case.weights and "day" not in case.formula and "GEE" not in case.name)
def test_whole_weights_repeat_clusters(case):
    data, nonrobust = case.data(), case.fit_options or {"cov_type": "nonrobust"}
    if case.model in (cs.FineGray, cs.ProportionalMeans):
        # They have only the sandwich, for which copies must stay in their cluster.
        repeated = case.fit(data.loc[data.index.repeat(data.w)].assign(k=range(data.w.sum())))
        assert_same_fit(case.fit(data, weights="w"), repeated)
        return
    copies = pd.concat([data[data.w > k].assign(g=lambda d, k=k: d.g + 1000 * k) for k in range(3)])
    if (
        case.model.__name__ in ("CoxPH", "FrailtyCox", "CauseSpecificCox")
        or case.name == "JointFrailty"
    ):
        # Copies of an event are ties, and only Breslow's rule treats them as a weight does.
        case = case.with_options(ties="breslow")
    weighted, repeated = case.fit(data, nonrobust, weights="w"), case.fit(copies, nonrobust)
    assert_same_fit(weighted, repeated)
    if case.model not in (cs.MatchedAFT, cs.JointFrailty):
        given = case.is_mixed and "entry" in case.formula  # it has no other residuals
        own, copied = (res.residuals(conditional=given) for res in (weighted, repeated))
        assert_allclose(own, copied[: len(data)], atol=1e-5)
    if case.likelihood and "|" in case.formula:
        scores, each = (res.model.score_obs(weighted.params) for res in (weighted, repeated))
        expected = data.groupby("g").w.first().to_numpy()[:, None] * each[: len(scores)]
        assert_allclose((scores - expected) * weighted.bse.to_numpy(), 0, atol=1e-6)
    if case.likelihood and case.model.__name__ != "MatchedCox":
        assert_allclose(weighted.llf, repeated.llf, rtol=1e-10)


@parametrize(lambda case: not case.weights)
def test_a_model_without_weights_refuses_them(case):
    with pytest.raises(cs.DataError, match="weights"):
        case.build(weights="w")


@parametrize(lambda case: case.likelihood and case.model is not cs.MixedCox, costly=True)
def test_profile_limits_are_where_the_likelihood_has_fallen(case):
    res = case.fitted()
    with ignoring(cs.BiasWarning):
        name = next(name for name in res.params.index if name.endswith("z"))
        for limit in res.plausibility_interval(name, cutoff=0.2):
            refit = res.model.fit_constrained({name: limit})
            assert_allclose(res.llf - refit.llf, -np.log(0.2), atol=1e-6)


@parametrize(costly=True)
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_result_is_whole(case, remove_data, tmp_path):
    res, new = case.fitted(), case.data()[: 1 if case.model is cs.IntervalCox else 6]
    copy.deepcopy(res).save(tmp_path / "fit.pickle", remove_data=remove_data)
    loaded = cs.load(tmp_path / "fit.pickle")
    assert loaded.summary().as_text() == res.summary().as_text()
    pd.testing.assert_frame_equal(loaded.cov_params(), res.cov_params())
    arguments = {"which": "survival", "times": [3, 8]} if case.curves else {}
    assert loaded.predict(new, **arguments).equals(res.predict(new, **arguments))
    if remove_data and case.model in (cs.FrailtyCox, cs.MixedCox, cs.IntervalCox):
        arguments = {}  # the limits of its curves need the rows
    if remove_data and case.name == "JointFrailty":
        arguments = {"cause": 1}
    if remove_data and case.model is cs.CauseSpecificCox:
        arguments |= {"which": "cumhaz", "cause": 1}  # so do robust limits over several causes
    pd.testing.assert_frame_equal(
        loaded.get_prediction(new, **arguments).summary_frame(),
        res.get_prediction(new, **arguments).summary_frame(),
    )
    model = pickle.loads(pickle.dumps(res.model))
    assert model.exog_names == res.model.exog_names
    if case.likelihood:
        assert loaded.llnull == res.llnull
        assert model.loglike(res.params) == res.model.loglike(res.params)


@parametrize()
def test_summary_fits_80_columns(case):
    for summary in case.fitted().summary(), case.fitted().summary2():
        assert max(map(len, summary.as_text().splitlines())) <= 80


@parametrize()
def test_unknown_keywords_are_refused(case):
    with pytest.raises(TypeError, match="weigths"):
        case.build(weigths="w")
    with pytest.raises(TypeError, match="covtype"):
        case.build().fit(covtype="robust")


def has_step_curves(case):
    is_cox = "Cox" in case.model.__name__ and case.model is not cs.MatchedCox
    return is_cox or case.name == "JointFrailty" or case.options.get("baseline") == "cox"


@parametrize(lambda case: case.curves and not has_step_curves(case))
def test_the_hazard_is_the_slope_of_the_cumulative_hazard(case):
    res, new, times = case.fitted(), case.data()[:3], np.array([0.7, 4.3, 9.1, 17.3])

    def cumhaz(shift):
        return res.predict(new, which="cumhaz", times=times + shift).to_numpy()

    slope = numerical_gradient(cumhaz, np.zeros(1), [1e-4])[..., 0]
    assert_allclose(res.predict(new, which="hazard", times=times), slope, rtol=1e-6)


@parametrize(
    lambda c: (
        c.curves
        and c.likelihood
        and c.scores
        and not has_step_curves(c)
        and c.model is not cs.JointFrailty
    )
)
def test_survival_is_what_a_censored_newcomer_adds_to_the_likelihood(case):
    res, data = case.fitted(), case.data()
    if "knots" in res.model._sample.model_constants:
        case = case.with_options(knots=res.model._sample.model_constants["knots"])
    # A pair needs a partner, who adds nothing by leaving at once.
    times = [8.0, 1e-30] if case.model is cs.BivariateAFT else [8.0]
    new = data[: len(times)].assign(
        g=data.g.max() + 1, time=times, lower=times, upper=np.nan, status=0, entry=0
    )
    with ignoring(*case.expected):
        larger = case.build(pd.concat([data, new], ignore_index=True))
    survival = res.predict(new[:1], which="survival", times=8).iloc[0, 0]
    assert_allclose(np.log(survival), larger.loglike(res.params) - res.llf, rtol=1e-6)


@parametrize(
    lambda case: (
        has_step_curves(case)
        and case.model not in (cs.FrailtyCox, cs.MixedCox, cs.JointFrailty, cs.IntervalCox)
    )
)
def test_step_curves_expect_the_events_seen_in_each_risk_set(case):
    res, data = case.fitted(), case.data()
    time = data.day if "day" in case.formula else data.time
    entry = data.entry if "entry" in case.formula else 0
    strata = data.site if "strata" in case.formula else 0 * data.g
    is_efron = case.model is cs.CoxPH and case.options.get("ties") != "exact"
    times = np.unique(time[data.status == 1])
    jumps = np.diff(res.predict(data, which="cumhaz", times=times), prepend=0)
    for moment, jump in zip(times, jumps.T, strict=True):
        for stratum in strata[(time == moment) & (data.status == 1)].unique():
            at_risk = (strata == stratum) & (entry < moment) & (time >= moment)
            failing = jump[at_risk & (time == moment) & (data.status == 1)]
            gone = is_efron * np.arange(len(failing)) * failing.mean()
            assert_allclose(np.sum(1 / (jump[at_risk].sum() - gone)), 1, rtol=1e-9)


# IntervalCox's curves have gaps, and its own tests check their areas and quantiles.
@parametrize(lambda case: case.curves and case.model is not cs.IntervalCox, costly=True)
def test_predictions_agree_with_one_another(case):
    res, new = case.fitted(), case.data()[:3]
    grid = np.linspace(0, 6, 6001)
    survival = res.predict(new, which="survival", times=grid).to_numpy()
    assert (np.diff(survival) <= 1e-15).all()
    # The midpoint rule on a step curve is off by at most half a step of the grid.
    area = (survival[:, 1:] + survival[:, :-1]).sum(axis=1) * 0.0005
    assert_allclose(res.predict(new, which="rmst", times=6)[6], area, atol=5e-4)
    for row, time in res.predict(new, which="quantile", q=0.4).items():
        around = [time * (1 - 1e-6), time * (1 + 1e-6)]
        before, after = res.predict(new.loc[[row]], which="survival", times=around).iloc[0]
        assert before >= 0.6 >= after
    frame = res.get_prediction(new, which="survival", times=[0, 4, 9]).summary_frame()
    assert ((frame.ci_lower <= frame.predicted) & (frame.predicted <= frame.ci_upper)).all()
    assert frame.ci_lower.min() >= 0
    assert frame.ci_upper.max() <= 1


@pytest.mark.slow
@parametrize(lambda case: case.name == case.model.__name__)
def test_a_bootstrap_replicate_is_the_fit_to_resampled_clusters(case):
    res = case.fit(fit={"cov_type": "bootstrap", "cov_kwds": {"n_boot": 3, "seed": 7}})
    data = case.data()
    *_, drawn = resampled_clusters(data.g.max() + 1, n_boot=3, seed=7)
    resample = pd.concat([data[data.g == g].assign(g=new) for new, g in enumerate(drawn)])
    with ignoring(cs.BoundaryWarning):
        expected = case.fit(resample)
    assert_allclose(
        (res.bootstrap_params.iloc[-1] - expected.params) / case.fitted().bse, 0, atol=1e-4
    )
    assert_allclose(res.cov_params(), res.bootstrap_params.cov())
