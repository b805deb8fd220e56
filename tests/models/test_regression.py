"""The regression models on cases solved by hand, identities between them, and refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.discrete.discrete_model as discrete
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import clustered, few_clusters, numerical_gradient

DATA = clustered([3] * 30, seed=4)


def test_cox_on_six_rows_solved_by_algebra():
    """The first data set of the validation vignette of R's survival package."""
    rows = [1, 1, 6, 6, 8, 9], [1, 1, 1, 0, 0, 0], [1, 0, 1, 1, 0, 1]
    assert_allclose(cs.CoxPH(*rows, ties="breslow").fit().params, np.log((3 + np.sqrt(33)) / 2))
    res = cs.CoxPH(*rows).fit()
    r = np.roots([1, 0, -23, -30]).max()
    llf = np.log(r * r / ((3 * r + 3) * (r + 3) * (r / 2 + 5 / 2)))
    information = sum(p * (1 - p) for p in (r / (r + 1), r / (r + 3), r / (r + 5)))
    ours = [res.params[0], res.llnull, res.llf, res.bse[0] ** -2]
    assert_allclose(ours, [np.log(r), -np.log(72), llf, information])


def test_cox_without_covariates_gives_the_plain_curves():
    res = cs.CoxPH.from_formula("day + status ~ 1", DATA, ties="breslow").fit()
    events = DATA.groupby("day").status.sum().loc[lambda counts: counts > 0]
    share = events / [(DATA.day >= day).sum() for day in events.index]
    assert_allclose(res.baseline().cumhaz, share.cumsum())
    assert_allclose(res.baseline(method="product").survival, (1 - share).cumprod(), atol=1e-15)
    assert np.isnan(res.baseline([DATA.day.max() + 1]).cumhaz[0])
    assert "Cox" in res.summary().as_text()


@pytest.mark.slow
@few_clusters
@pytest.mark.parametrize(
    ("ties", "link", "which"),
    [
        ("efron", "log", "cumhaz"),
        pytest.param("efron", "log", "rmst", marks=pytest.mark.slow),
        *(
            pytest.param(*options, which, marks=pytest.mark.slow)
            for options in [("breslow", "log"), ("efron", "linear")]
            for which in ("cumhaz", "rmst")
        ),
    ],
)
def test_robust_curve_errors_are_the_jackknife_by_weights(ties, link, which):
    formula, new = "Surv(entry, day, status) ~ x + o + strata(arm) | g", DATA[:3]

    def fit(by_cluster):
        weights = DATA.w * by_cluster[DATA.g]
        return cs.CoxPH.from_formula(formula, DATA, weights=weights, ties=ties, link=link).fit()

    def curve(by_cluster):
        return fit(by_cluster).predict(new, which=which, times=[6, 11]).to_numpy()

    steps = 1e-5 * np.eye(30)
    influence = np.array([(curve(1 + step) - curve(1 - step)) / 2e-5 for step in steps])
    ours = fit(np.ones(30)).get_prediction(new, which=which, times=[6, 11]).se
    assert_allclose(ours, np.sqrt((influence**2).sum(axis=0)), rtol=1e-6)


@pytest.mark.slow
def test_cox_mean_and_quantile_errors_follow_the_curve():
    res, new = cs.CoxPH.from_formula("day + status ~ z", DATA, ties="breslow").fit(), {"z": [0.5]}
    times = res.baseline().time.to_numpy()
    events = DATA.groupby("day").status.sum()[times].to_numpy()

    def mean(point):
        risk = np.exp(point[0] * DATA.z)
        jumps = point[1:] / [risk[DATA.day >= time].sum() for time in times]
        survival = np.exp(-np.exp(0.5 * point[0]) * np.append(0, jumps.cumsum()))
        return survival @ np.diff(np.minimum([0, *times, np.inf], 9.5))

    # Counts are Poisson, and uncorrelated with the coefficient.
    slope = numerical_gradient(mean, np.append(res.params, events), np.full(len(times) + 1, 1e-3))
    ours = res.get_prediction(new, which="rmst", times=9.5)
    assert_allclose(ours.se**2, slope**2 @ np.append(res.bse**2, events), rtol=1e-7)
    band = res.get_prediction(new, which="survival", times=times).summary_frame()
    median = res.get_prediction(new, which="quantile").summary_frame().iloc[0]
    for column in "predicted", "ci_lower", "ci_upper":
        assert median[column] == times[np.argmax(band[column] <= 0.5)]


def test_without_covariates_each_stratums_mean_has_the_error_of_its_own_fit():
    together = cs.CoxPH.from_formula("day + status ~ strata(site)", DATA).fit()
    for _, rows in DATA.groupby("site"):
        alone = cs.CoxPH.from_formula("day + status ~ 1", rows).fit()
        means = (res.get_prediction(rows[:1], which="rmst", times=9) for res in (together, alone))
        assert_allclose(*(mean.summary_frame() for mean in means))


def test_the_product_form_takes_whole_weights_as_repeated_rows():
    def curve(data, **weights):
        model = cs.CoxPH.from_formula("day + status ~ z", data, ties="breslow", **weights)
        return model.fit().baseline(method="product").survival

    assert_allclose(curve(DATA, weights="w"), curve(DATA.loc[DATA.index.repeat(DATA.w)]))


def test_at_the_time_an_effect_changes_the_hazard_is_still_the_earlier_one():
    pieces = cs.split_times(DATA, "time", "status", at=[5])
    formula = "Surv(start, time, status) ~ x + x:I(1.0 * (time > 5))"
    res = cs.ParametricPH.from_formula(formula, pieces, baseline="exponential").fit()
    early, late = np.exp(res.params.cumsum().iloc[1:])
    hazard = res.predict({"x": [1]}, which="hazard", times=[4, 5, 5.001])
    assert_allclose(hazard, [[early, early, late]])


def test_exponential_rates_are_events_over_exposure():
    sums = DATA.assign(lived=DATA.time - DATA.entry).groupby("x")[["status", "lived"]].sum()
    rates = (sums.status / sums.lived).to_numpy()
    for link, scale in ("log", np.log(rates)), ("linear_hazard", rates), ("linear_mean", 1 / rates):
        options = {"baseline": "exponential", "link": link}
        res = cs.ParametricPH.from_formula("Surv(entry, time, status) ~ x", DATA, **options).fit()
        assert_allclose(res.params, [scale[0], scale[1] - scale[0]])
        assert_allclose(res.predict({"x": [0, 1]}, which="hazard", times=3)[3], rates)
    with pytest.raises(ValueError, match="no hazard ratio"):
        res.hazard_ratios()


def test_a_linear_link_that_ends_on_its_edge_says_so():
    data = DATA.assign(status=DATA.status * DATA.x)
    model = cs.ParametricPH.from_formula(
        "time + status ~ x", data, baseline="exponential", link="linear_hazard"
    )
    with (
        pytest.warns(ConvergenceWarning),
        pytest.warns(cs.BoundaryWarning, match="linear form is zero"),
    ):
        assert not model.fit().converged


@few_clusters
def test_weibull_hazards_and_times_are_one_model():
    formula = "Surv(entry, time, status) ~ x + z | g"
    ph, aft = (
        model.from_formula(formula, DATA).fit() for model in (cs.ParametricPH, cs.ParametricAFT)
    )
    assert_allclose(ph.llf, aft.llf)
    assert_allclose(ph.hazard_ratios(), aft.hazard_ratios(), rtol=1e-6)
    assert_allclose(ph.time_ratios(), aft.time_ratios(), rtol=1e-6)
    for kind in "deviance", "scaled_schoenfeld":
        assert_allclose(ph.residuals(kind), aft.residuals(kind), rtol=1e-6)
    assert_allclose(ph.concordance(), aft.concordance())


@few_clusters
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cs.CoxPH, {}),
        (cs.ParametricPH, {}),
        (cs.ParametricAFT, {"dist": "lognormal"}),
        (cs.LogisticExponential, {"degree": 1}),
    ],
)
def test_splitting_rows_changes_nothing(model, options):
    whole = model.from_formula("time + status ~ x + z | g", DATA, **options).fit()
    pieces = cs.split_times(DATA, "time", "status", at=[2.5, 7])
    split = model.from_formula("Surv(start, time, status) ~ x + z | g", pieces, **options).fit()
    assert_allclose([split.params, split.bse], [whole.params, whole.bse], rtol=1e-6)
    assert_allclose(split.resid.groupby(level=0).sum(), whole.resid, atol=1e-7)


def test_logistic_exponential_is_logistic_regression_on_person_periods():
    periods = cs.split_times(DATA, "day", "status", at=np.arange(1, 200))
    logit = discrete.Logit.from_formula("status ~ x + day", periods).fit(disp=0)
    res = cs.LogisticExponential.from_formula("day + status ~ x", DATA, degree=1).fit()
    assert_allclose(
        [*res.params, *res.bse, res.llf], [*logit.params, *logit.bse, logit.llf], rtol=1e-6
    )
    assert_allclose(res.odds_ratios().estimate, np.exp(logit.params["x"]))


def test_one_model_nests_in_the_next():
    exponential = cs.ParametricPH.from_formula(
        "time + status ~ x", DATA, baseline="exponential"
    ).fit()
    stratified = cs.ParametricPH.from_formula("time + status ~ x + strata(arm)", DATA).fit()
    assert stratified.compare_lr_test(exponential).df == 5
    frailty = cs.FrailtyPH.from_formula("time + status ~ x | g", DATA).fit()
    weibull = cs.ParametricPH.from_formula("time + status ~ x", DATA).fit()
    assert_allclose(frailty.compare_lr_test(weibull), frailty.test_dependence())
    with pytest.raises(ValueError, match="not a special case"):
        weibull.compare_lr_test(cs.CoxPH.from_formula("time + status ~ x", DATA).fit())


@few_clusters
def test_with_a_bar_likelihood_calls_warn_and_the_summary_uses_wald():
    res = cs.CoxPH.from_formula("time + status ~ x + z | g", DATA).fit()
    assert "Wald chi2(2)" in res.summary().as_text()
    for call in (
        lambda: res.llr,
        lambda: res.conf_int(method="profile"),
        lambda: res.relative_likelihood("x", 0),
    ):
        with pytest.warns(cs.BiasWarning, match="too optimistic"):
            call()


def test_an_effect_per_stratum_keeps_only_what_can_be_estimated():
    res = cs.CoxPH.from_formula("time + status ~ C(x):site + strata(site)", DATA).fit()
    apart = [
        cs.CoxPH.from_formula("time + status ~ x", part).fit().params
        for _, part in DATA.groupby("site")
    ]
    assert_allclose(res.params, pd.concat(apart))


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (cs.CoxPH, "time + status ~ site + strata(site)", {}, "does not vary within the strata"),
        (cs.CoxPH, "Interval(lower, upper) ~ x", {}, "interval-censored.*ParametricPH"),
        (cs.CoxPH, "day + status ~ x", {"ties": "exact", "weights": "w"}, "cannot use weights"),
        (cs.ParametricPH, "time + status ~ x + strata(status)", {}, "strata 0 have no events"),
        (
            cs.ParametricPH,
            "time + status ~ x",
            {"link": "linear_mean"},
            "needs baseline='exponential'",
        ),
        (cs.ParametricAFT, "time + status ~ x + strata(arm)", {"dist": "exponential"}, "has none"),
        (cs.LogisticExponential, "time + status ~ x", {"width": 1e4}, "too few periods"),
    ],
)
def test_refusals(model, formula, options, message):
    with pytest.raises(ValueError, match=message):
        model.from_formula(formula, DATA, **options)


def test_a_function_of_time_alone_is_refused():
    pieces = cs.split_times(DATA, "time", "status", at=[5], episode="period")
    with pytest.raises(cs.DataError, match=r"no information on `period`"):
        cs.CoxPH.from_formula("Surv(start, time, status) ~ x + x:z + period", pieces)
