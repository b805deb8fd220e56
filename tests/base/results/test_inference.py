import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from support import clustered, few_clusters, numerical_gradient

DATA = clustered([3] * 120, seed=5).assign(centre=lambda d: d.g // 4)


def fit(terms, data=DATA, fit=None, **options):
    model = cs.FrailtyPH.from_formula(f"time + status ~ {terms} | g", data, **options)
    return model.fit(**(fit or {}))


@pytest.fixture(scope="module")
def full():
    return fit("x + z + arm")


def test_wald_limits_of_positive_parameters_use_the_log_scale(full):
    z, limits = stats.norm.isf(0.05), full.conf_int(0.1)
    assert_allclose(limits.loc["x"], full.params["x"] + np.array([-z, z]) * full.bse["x"])
    margin = z * full.bse["theta"] / full.params["theta"]
    assert_allclose(limits.loc["theta"], full.params["theta"] * np.exp([-margin, margin]))
    assert_allclose(full.hazard_ratios(0.1)[["lower", "upper"]], np.exp(limits.iloc[1:5]))


def test_term_and_pairwise_tests_pick_the_right_columns(full):
    table = full.wald_test_terms().table
    joint = full.wald_test("arm[T.b] = 0, arm[T.c] = 0")
    assert_allclose(table.loc["arm"], [joint.statistic, joint.pvalue, 2])
    assert_allclose(table.loc["z", "statistic"], full.tvalues["z"] ** 2)
    assert list(full.wald_test_terms(skip_single=True).table.index) == ["arm"]
    pairs = full.t_test_pairwise("arm").result_frame
    b, c = full.params[["arm[T.b]", "arm[T.c]"]]
    assert_allclose(pairs.loc[["b-a", "c-a", "c-b"], "coef"], [b, c, c - b])


def test_f_and_t_tests_count_clusters(full):
    assert full.f_test("x = 0, z = 0").df_denom == 119
    with_t = full.get_robustcov_results("nonrobust", use_t=True)
    assert_allclose(with_t.pvalues["x"], 2 * stats.t.sf(abs(full.tvalues["x"]), 119))


def test_likelihood_ratio_tests(full):
    small = fit("x + z")
    statistic, pvalue, df = full.compare_lr_test(small)
    assert_allclose([statistic, df], [2 * (full.llf - small.llf), 2])
    assert_allclose(pvalue, stats.chi2.sf(statistic, 2))
    assert_allclose(full.llnull, fit("1").llf)
    assert_allclose(full.llr_pvalue, stats.chi2.sf(full.llr, 4))
    assert fit("x + bs(z, df=4)").compare_lr_test(small).df == 3
    assert full.compare_lr_test(fit("x + z", DATA[::-1])).df == 2
    at_zero = full.compare_lr_test(full.model.fit_constrained("theta = 0"))
    assert_allclose(at_zero, full.test_dependence())
    assert_allclose(at_zero.pvalue, stats.chi2.sf(at_zero.statistic, 1) / 2)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fit("x", DATA[3:]), "different rows"),
        (lambda: fit("x", weights="w"), "different rows"),
        (lambda: fit("x + o"), "not a special case"),
        (lambda: fit("x", DATA.assign(g=(DATA.index + 1) % 360 // 3)), "not a special case"),
        (lambda: fit("x * z + arm"), "fewer free parameters"),
    ],
)
def test_fits_that_are_not_nested_are_refused(full, other, message):
    for compare in full.compare_lr_test, full.compare_score_test:
        with pytest.raises(ValueError, match=message):
            compare(other())


def test_score_tests_follow_their_formulas(full):
    small, model = fit("x + z"), full.model
    point = small.params.reindex(full.params.index, fill_value=0.0)
    score, bread = model.score(point), np.linalg.inv(-model.hessian(point))
    assert_allclose(full.compare_score_test(small).statistic, score @ bread @ score, rtol=1e-7)
    assert_allclose(
        full.score_test("arm[T.b] = 0, arm[T.c] = 0"), full.compare_score_test(small), 1e-6
    )
    influence = (model.score_obs(point) @ bread)[:, 1:3]
    total = influence.sum(axis=0)
    robust = full.get_robustcov_results("robust").compare_score_test(small)
    assert_allclose(robust.statistic, total @ np.linalg.solve(influence.T @ influence, total))
    assert full.compare_score_test(fit("x + z + arm", baseline="exponential")).df == 1
    with pytest.raises(ValueError, match="test_dependence"):
        full.score_test("theta = 0")


@pytest.mark.slow
@few_clusters
def test_sandwiches_follow_their_formulas(full):
    influence = pd.DataFrame(full.model.score_obs(full.params) @ full.cov_params().to_numpy())
    robust = full.get_robustcov_results("robust")
    assert_allclose(robust.cov_params(), influence.T @ influence)
    assert full.cov_type == "nonrobust"
    by_centre = influence.groupby(np.arange(120) // 4).sum()
    for groups in "centre", DATA.centre[::-1], DATA.centre.to_numpy():
        res = full.model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(res.cov_params(), by_centre.T @ by_centre)
    assert "30 groups" in res.summary().as_text()
    with pytest.warns(cs.BiasWarning, match="too optimistic"):
        res.conf_int(method="profile")


@few_clusters
def test_coarser_groups_follow_dropped_rows():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 7))
    expected = fit(
        "z", data.dropna(subset="z"), {"cov_type": "cluster", "cov_kwds": {"groups": "centre"}}
    )
    for groups in "centre", data.centre, data.centre.to_numpy(), data.centre.to_numpy()[7:]:
        res = fit("z", data, {"cov_type": "cluster", "cov_kwds": {"groups": groups}})
        assert_allclose(res.bse, expected.bse)
    assert "353 (7 dropped for missing values)" in res.summary().as_text()


def test_covariance_requests_are_checked(full):
    with pytest.raises(cs.DataError, match="splits one"):
        full.get_robustcov_results("cluster", groups="arm")
    with pytest.raises(cs.DataError, match="at least two"):
        full.get_robustcov_results("cluster", groups=np.ones(360))
    with pytest.warns(cs.BiasWarning, match="only 2 groups"):
        full.get_robustcov_results("cluster", groups="site")
    with pytest.raises(ValueError, match="cov_type"):
        full.get_robustcov_results("HC3")
    with pytest.raises(TypeError, match="groups"):
        full.get_robustcov_results("robust", groups="centre")


def test_fractional_weights_make_errors_robust():
    assert fit("x", weights=DATA.w / 2).cov_type == "robust"
    assert fit("x", weights="w").cov_type == "nonrobust"


@pytest.mark.slow
@pytest.mark.parametrize("which", ["linear", "survival", "cumhaz", "hazard", "quantile", "rmst"])
def test_prediction_errors_follow_the_delta_method(full, which):
    arguments = {"which": which} | ({} if which in ("linear", "quantile") else {"times": [7.0]})
    exog = full.model.exog[:2]
    gradient = numerical_gradient(
        lambda params: full.model.predict(params, exog, **arguments).ravel(),
        full.params.to_numpy(),
        full.bse.to_numpy() / 100,
    )
    frame = full.get_prediction(DATA[:2], **arguments).summary_frame()
    assert_allclose(frame.se**2, np.diag(gradient @ full.cov_params() @ gradient.T), rtol=1e-5)
    assert ((frame.ci_lower < frame.predicted) & (frame.predicted < frame.ci_upper)).all()


def test_conditional_limits_in_a_large_cluster_are_those_of_its_own_count():
    data = clustered([400] * 12, shape=1, censored=0, seed=2)
    res = fit("1", data, baseline="exponential")
    frame = res.get_prediction(
        {"g": [3]}, which="cumhaz", times=1, conditional=True
    ).summary_frame()
    assert_allclose(frame.se / frame.predicted, 1 / np.sqrt(400), rtol=0.01)


def test_quantile_and_mean_have_their_closed_forms():
    res = fit("1", baseline="exponential")
    rate, theta = np.exp(res.params["Intercept"]), res.params["theta"]
    quantiles = res.predict(DATA[:1], which="quantile", q=[0.001, 0.5, 0.999]).iloc[0]
    assert_allclose(quantiles, ((1 - quantiles.index) ** -theta - 1) / (theta * rate), rtol=1e-10)
    means = res.predict(DATA[:1], which="rmst", times=[0, 1e-3, 5, 1e5]).iloc[0]
    grown = np.expm1((1 - 1 / theta) * np.log1p(theta * rate * means.index))
    assert_allclose(means, grown / (rate * (theta - 1)), rtol=1e-9)
    assert_allclose(res.baseline([2.0]).iloc[0], [2, 2 * rate, np.exp(-2 * rate)])


def test_predictions_follow_the_index_and_keep_incomplete_rows(full):
    new = DATA[:3].set_axis(["p", "q", "p"]).assign(z=[0, np.nan, 1])
    survival = full.predict(new, which="survival", times=[2, 5])
    assert list(survival.index) == ["p", "q", "p"]
    assert list(survival.columns) == [2, 5]
    assert survival.isna().all(axis=1).tolist() == [False, True, False]
    frame = full.get_prediction(new, which="survival", times=[2, 5]).summary_frame()
    assert_allclose(frame.predicted, survival.to_numpy().ravel())
    with pytest.raises(ValueError, match="needs `times`"):
        full.predict(new, which="survival")
