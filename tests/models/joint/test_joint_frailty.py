"""JointFrailty: stored fits, closed forms, edges, predictions and simulation."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import clustersurv as cs
from clustersurv.core.frailty.distributions import Gamma, Lognormal
from clustersurv.core.joint.integral import JointIntegral
from support import ignoring, numerical_gradient, reference

STORED = {name: case for name, case in reference("recurrent").items() if "joint" in name}
READMISSION = cs.datasets.load("readmission")
FORMULA = "Surv(start, stop, cause) ~ treat | id"
TRUTH = {
    "event:Intercept": 0.5,
    "event:treat": -0.5,
    "terminal:Intercept": -1.0,
    "terminal:treat": 0.4,
}


def draw(n=200, seed=0, **params):
    def follow_up(rng, n):
        return rng.uniform(0.5, 3, n)

    truth = TRUTH | {"theta": 0.8} | params
    return cs.simulate.recurrent_events(n, params=truth, censor_time=follow_up, seed=seed)


DATA, NEW = draw(), pd.DataFrame({"treat": [0, 1]})


def build(data=DATA, formula=FORMULA, **options):
    return cs.JointFrailty.from_formula(formula, data, **options)


@cache
def fitted(**options):
    return build(**options).fit()


@pytest.mark.parametrize("name", STORED)
def test_stored_fit(name):
    case = STORED[name]
    res = build(READMISSION, case["formula"], **case["options"]).fit()
    params, bse = (pd.Series(case["values"][key]) for key in ("params", "bse"))
    assert list(res.params.index) == list(params.index)
    assert_allclose((res.params - params) / bse, 0, atol=1e-5)
    assert_allclose(res.bse, bse, rtol=1e-5)
    assert_allclose(res.llf, case["values"]["llf"], atol=1e-5, rtol=0)


COUNTS = np.array([[0, 0, 3, 400, 1], [0, 1, 0, 1, 1.0]])
TOTALS = np.array([[0.01, 2, 0.5, 300, 1e-6], [0, 0.3, 4, 0.2, 1e-5]])


@pytest.mark.parametrize("theta", [1e-4, 0.3, 2.0, 20.0])
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_the_gamma_integral_has_a_closed_form(theta, alpha):
    terms = JointIntegral(Gamma.density, COUNTS, TOTALS, theta, alpha).terms()
    closed = Gamma().terms(([1, alpha] @ COUNTS).astype(int), [1, alpha] @ TOTALS, theta)
    assert_allclose(terms.value, closed.value - (1 - alpha) * TOTALS[1], atol=1e-9)
    assert_allclose(terms.gradient[0], closed.d_h, rtol=1e-8)
    assert_allclose(theta * terms.gradient[2], theta * closed.d_theta, atol=1e-8)
    assert_allclose(theta**2 * terms.hessian[2, 2], theta**2 * closed.d_theta2, atol=1e-7)


@pytest.mark.parametrize("alpha", [-3.0, 0.4, 8.0])
@pytest.mark.parametrize("law", [Gamma, Lognormal])
def test_the_integral_against_a_fine_grid(law, alpha):
    w, prior = np.linspace(-80, 15, 200_001), stats.norm(0, 1.5**0.5)
    prior = stats.loggamma(1 / 1.5, np.log(1.5)) if law is Gamma else prior
    logs = np.outer([1, alpha] @ COUNTS, w) - TOTALS.T @ np.exp([w, alpha * w]) + prior.logpdf(w)
    expected = logs.max(axis=1) + np.log(
        np.exp(logs.T - logs.max(axis=1)).sum(axis=0) * (w[1] - w[0])
    )
    assert_allclose(
        JointIntegral(law.density, COUNTS, TOTALS, 1.5, alpha).terms().value, expected, atol=1e-8
    )


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_the_slope_at_theta_zero_is_the_limit(frailty):
    model, point = (
        build(frailty=frailty, baseline="weibull"),
        np.array([0.5, -0.5, 1, -1, 0.4, 1, 0, 1.7]),
    )
    step = 1e-7 * np.eye(8)[6]
    assert_allclose(
        model.score(point)[6],
        (model.loglike(point + step) - model.loglike(point)) / 1e-7,
        rtol=1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"frailty": "lognormal", "ties": "breslow"}])
def test_alpha_zero_is_a_frailty_model_and_a_cox_model(options):
    formula = "Surv(start, stop, cause{}) ~ chemo + charlson + strata(female) | id"
    res = build(READMISSION, formula.format(""), alpha=0, **options).fit()
    events = cs.FrailtyCox.from_formula(formula.format(" == 1"), READMISSION, **options).fit()
    deaths = cs.CoxPH.from_formula(
        formula.format(" == 2"), READMISSION, ties=options.get("ties", "efron")
    )
    deaths = deaths.fit(cov_type="nonrobust")
    assert_allclose(res.llf, events.llf + deaths.llf, rtol=1e-10)
    assert_allclose(
        res.params, [*events.params[:2], *deaths.params, events.params["theta"], 0], atol=1e-6
    )
    assert_allclose(res.bse, [*events.bse[:2], *deaths.bse, events.bse["theta"], 0], rtol=1e-6)
    assert_allclose(res.random_effects, events.random_effects, rtol=1e-4, atol=1e-6)
    assert_allclose(res.test_dependence(), events.test_dependence(), rtol=1e-7)
    for asked in {"which": "survival", "times": [300, 1200]}, {"which": "rmst", "times": 900}:
        ours, theirs = (
            r.get_prediction(READMISSION[:4], **asked).summary_frame() for r in (res, deaths)
        )
        assert_allclose(ours, theirs, rtol=1e-5)
    own = res.residuals(conditional=True)
    assert_allclose(own.event, events.residuals(conditional=True), atol=1e-6)
    table = res.baseline([500]).set_index("cause").cumhaz
    assert_allclose(
        table, np.append(events.baseline([500]).cumhaz, deaths.baseline([500]).cumhaz), 1e-6
    )


@pytest.mark.slow
def test_the_test_of_association_is_the_ratio_to_alpha_zero():
    res, unrelated = fitted(), fitted(alpha=0)
    statistic = 2 * (res.llf - unrelated.llf)
    assert_allclose(res.test_association()[:2], [statistic, stats.chi2.sf(statistic, 1)], rtol=1e-6)
    assert_allclose(res.compare_lr_test(unrelated), res.test_association(), rtol=1e-6)
    assert res.compare_lr_test(build(terminal_terms="1").fit()).df == 1
    assert "approximate" in repr(res.test_dependence())
    with pytest.raises(ValueError, match="`alpha` is fixed"):
        unrelated.test_association()


def regular(deaths=None):
    """Subjects whose recurrences come at even intervals, which is less variable than Poisson."""
    rng = np.random.default_rng(0)
    ends = np.minimum(rng.exponential(6, 80) if deaths is None else deaths, 5.5)
    rows = [
        (i, i % 2, start, min(start + 1, end), 1 if start + 1 < end else 2 * (end < 5.5))
        for i, end in enumerate(ends)
        for start in np.arange(0, end)
    ]
    return pd.DataFrame(rows, columns=["id", "treat", "start", "stop", "cause"])


@pytest.mark.slow
def test_without_a_frailty_alpha_has_no_meaning():
    data = regular()
    with pytest.warns(cs.BoundaryWarning, match="two separate fits. `alpha` then has no meaning"):
        res = build(data).fit()
    separate = cs.CauseSpecificCox.from_formula(FORMULA.removesuffix(" | id"), data).fit()
    assert res.converged
    assert_allclose(res.params, [*separate.params, 0, np.nan], atol=1e-7)
    assert_allclose(res.bse, [*separate.bse, np.nan, np.nan], rtol=1e-6)
    assert_allclose([res.llf, res.model.loglike(res.params)], separate.llf, rtol=1e-12)
    assert "no meaning" in pickle.loads(pickle.dumps(res)).summary().as_text()
    assert np.isfinite(res.get_prediction(NEW, which="mean", times=3).summary_frame()).all().all()
    with pytest.warns(cs.BoundaryWarning, match="this test has none"):
        assert res.test_association().pvalue == 1


def test_a_weak_frailty_and_a_ridge_are_reported():
    with pytest.warns(cs.BoundaryWarning, match="within two standard errors of zero"):
        build(draw(150, 2, theta=0.15), baseline="weibull").fit()
    with pytest.warns(cs.BoundaryWarning, match="reached -?10.*ridge.*alpha=1"):
        res = build(
            draw(300, 2, theta=0.01, alpha=25), baseline="weibull", frailty="lognormal"
        ).fit()
    assert np.isnan(res.bse["alpha"])


def edited(row, **values):
    data = DATA.astype({"cause": int}).copy()
    for name, value in values.items():
        data.loc[row, name] = value
    return data


SECOND = int(DATA.index[(DATA.start > 0) & (DATA.cause == 2)][0])
WHO = DATA.id[SECOND]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (edited(SECOND, start=0.0), {}, f"subjects {WHO} have rows that overlap"),
        (edited(SECOND - 1, cause=2), {}, f"subjects {WHO} have more than one terminal"),
        (
            edited([SECOND - 1, SECOND], cause=[2, 0]),
            {},
            f"subjects {WHO} have rows after a terminal",
        ),
        (DATA.replace({"cause": {2: 0}}), {}, "No row ends with terminal"),
        (DATA, {"terminal": 5}, "No row has an event of cause=5"),
        (DATA, {"event": 2, "terminal": [1, 2]}, "more than one terminal"),
        (DATA, {"terminal_terms": "treat + strata(treat)"}, "takes covariates only"),
        (DATA, {"terminal_terms": "treat + I(2 * treat)"}, "For the deaths: "),
        (DATA, {"terminal_terms": "treat:np.log(stop)"}, "computed from the time"),
        (DATA, {"terminal_terms": "treat:C(id % 3)"}, "`treat` is a term of one part only"),
        (DATA, {"alpha": "one"}, "alpha must be a number"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, **options)


@pytest.mark.slow
def test_gaps_words_and_composite_endpoints():
    gapped = edited(SECOND, start=(DATA.start[SECOND] + DATA.stop[SECOND]) / 2)
    assert (
        "1 between a subject's rows" in build(gapped, baseline="weibull").fit().summary().as_text()
    )
    words = DATA.assign(cause=DATA.cause.map({0: "alive", 1: "admitted", 2: "died"}))
    res = build(words, event="admitted", terminal="died", censored="alive").fit()
    assert_allclose(res.params, fitted().params, atol=1e-9)
    assert set(res.simulate(seed=1).cause) == {"alive", "admitted", "died"}
    both = build(event=[1, 2], baseline="weibull").fit()
    assert both.n_events == (DATA.cause > 0).sum()


def test_weibull_curves_against_numerical_integrals():
    res = fitted(baseline="weibull")
    level, effect, shape, death_level, death_effect, death_shape, theta, alpha = res.params
    w = np.linspace(-30, 5, 3501)
    weights = stats.loggamma(1 / theta, np.log(theta)).pdf(w) * (w[1] - w[0])

    def alive(t):
        return np.exp(-np.exp(death_level + death_effect + alpha * w) * t**death_shape)

    def rate(t):
        return shape * t ** (shape - 1) * np.exp(level + effect) * weights @ (np.exp(w) * alive(t))

    assert_allclose(
        res.predict(NEW, which="survival", times=2).loc[1], weights @ alive(2), rtol=1e-8
    )
    assert_allclose(
        res.predict(NEW, which="mean", times=[0, 2]).loc[1],
        [0, integrate.quad(rate, 0, 2)[0]],
        1e-7,
    )
    own = DATA[DATA.id == WHO][:1]
    shifts = res.predict(own, conditional=True) - res.predict(own)
    assert_allclose(shifts.terminal, alpha * shifts.event)
    assert_allclose(
        res.standardize("treat", times=2).table.estimate,
        res.predict(NEW, which="survival", times=2)[2],
    )


@pytest.mark.slow
@pytest.mark.parametrize("which", ["mean", "survival"])
def test_step_curves_and_their_errors_are_near_the_weibull_ones(which):
    ours, theirs = (
        fitted(baseline=baseline).get_prediction(NEW, which=which, times=[1, 2]).summary_frame()
        for baseline in ("cox", "weibull")
    )
    assert (abs(ours.iloc[:, 0] - theirs.iloc[:, 0]) < 0.7 * theirs.iloc[:, 1]).all()
    assert_allclose(ours.iloc[:, 1], theirs.iloc[:, 1], rtol=0.15)


@pytest.mark.slow
def test_the_derivatives_of_a_step_mean_against_refits():
    """A subject's weight moves the refitted mean by what the curve's derivatives foretell."""
    res, chosen = fitted(ties="breslow"), (DATA.id == WHO).to_numpy()

    def refitted(change):
        with ignoring(cs.BiasWarning):
            other = build(weights=1 + change[0] * chosen, ties="breslow").fit(cov_type="nonrobust")
        return other.predict(NEW[1:], which="mean", times=2).iloc[0, 0]

    predictor = res._predictor()
    request = predictor.request(NEW[1:], True, "mean", 2, None, {})
    gradient, by_log_jump = predictor.mean_derivatives(request)
    dfbeta = res.residuals("dfbeta").loc[WHO].to_numpy()
    foretold = dfbeta @ gradient + predictor._jump_errors.influence(by_log_jump)[:, WHO - 1]
    assert_allclose(foretold, numerical_gradient(refitted, np.zeros(1), [0.01]), rtol=1e-5)


def test_generated_histories_have_the_right_mean_and_survival():
    data = cs.simulate.recurrent_events(
        20_000,
        params={"event:Intercept": np.log(2), "terminal:Intercept": 0.0, "theta": 1.0},
        seed=1,
    )
    assert cs.check_spells(data, "id", "start", "stop", "cause", 2).problems.empty
    # With an exponential frailty, half die by time 1, and recurrences come at twice that rate.
    assert_allclose(data.cause.value_counts()[[1, 2]] / 20_000, [1, 0.5], atol=0.025)
    assert 2 not in set(cs.simulate.recurrent_events(50, params={"theta": 1.0}, seed=1).cause)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_a_refit_to_simulated_histories_finds_the_parameters(baseline):
    res = build(draw(3000, alpha=-0.7, shape=1.4), baseline=baseline).fit()
    assert abs(res.params["alpha"] + 0.7) < 3 * res.bse["alpha"]
    new = pickle.loads(pickle.dumps(res)).simulate(seed=1)
    assert cs.check_spells(new, "id", "start", "stop", "cause", 2).problems.empty
    assert (abs(build(new, baseline=baseline).fit().params - res.params) < 3 * res.bse).all()


def test_simulated_subjects_keep_their_covariates_paths():
    res = build(READMISSION, "Surv(start, stop, cause) ~ charlson | id", baseline="weibull").fit()
    new = res.simulate(seed=1, censor_time=400)
    assert new.stop.max() == 400
    before = READMISSION.sort_values("start")[["id", "start", "charlson"]].astype({"start": float})
    merged = pd.merge_asof(new.sort_values("start"), before, on="start", by="id")
    assert (merged.charlson_x == merged.charlson_y).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.test_ph(),
        lambda res: res.concordance(),
        lambda res: res.kendall_tau,
        lambda res: res.residuals(),
        lambda res: res.standardize("treat", which="mean", times=1),
        lambda res: res.get_prediction(DATA[:1], which="survival", times=1, conditional=True),
    ],
)
def test_what_it_lacks_is_refused_by_name(call):
    with pytest.raises(ValueError, match="JointFrailty"):
        call(fitted())


@pytest.mark.slow
def test_a_transformed_covariate_is_fitted_as_its_column_would_be():
    data = cs.datasets.load("readmission").query("id <= 120").assign(twice=lambda d: 2 * d.chemo)
    computed, given = (
        cs.JointFrailty.from_formula(f"Surv(start, stop, cause) ~ {term} | id", data).fit().params
        for term in ("I(2 * chemo)", "twice")
    )
    np.testing.assert_allclose(computed, given)


def test_a_start_that_cannot_be_evaluated_is_not_taken_for_no_frailty():
    formula, data = "Surv(start, stop, cause) ~ chemo | id", READMISSION.query("id <= 120")
    model = cs.JointFrailty.from_formula(formula, data)
    expected, found = model.fit(), model.fit(start_params=[0, 0, 1000, 1])
    assert expected.params["theta"] > 1
    assert_allclose(found.params, expected.params, rtol=1e-6)


def test_mean_counts_in_strata_without_deaths_or_without_recurrences():
    data = draw(theta=0.5)
    kinds = data.groupby("id").cause.transform(lambda own: (own == 1).any() + 2 * (own == 2).any())
    data["s"] = np.where(data.id % 3 == 0, np.select([kinds == 1, kinds == 2], [1, 2], 0), 0)
    res = cs.JointFrailty.from_formula(FORMULA.replace("treat", "treat + strata(s)"), data).fit()
    found = res.get_prediction({"treat": 0, "s": [1, 2]}, which="mean", times=0.5)
    baseline = res.baseline([0.5]).query("stratum == 1").cumhaz
    # Nobody dies in the first, and the frailty's mean is one.
    assert_allclose(np.ravel(found.predicted), [baseline.max(), 0.0], rtol=1e-8)
    assert np.ravel(found.se)[0] > 0
