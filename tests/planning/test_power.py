import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import clustersurv as cs
from clustersurv.planning import power, sample_size
from clustersurv.planning.trials import simulation, sizing
from clustersurv.planning.trials.frailty_variance import information

MANY = 10_000
PAIRS = {"design": "paired", "hazard_ratio": 0.6, "tau": 0.3, "censored": 0.4}
MIXED = [
    {"design": "paired", "theta": 1.0, "censored": 0.4},
    {"design": "matched", "size": [3, 5], "theta": 2.0, "censored": 0.3, "censoring": "uniform"},
    {
        "design": "cluster",
        "size": [3, 9],
        "theta": 0.3,
        "control_risk": 0.5,
        "censoring": "exponential",
    },
]


def variance(design, hazard_ratio, **options):
    return MANY * power(design, hazard_ratio, MANY, **options).se ** 2


# Closed forms are matched to 1e-6, well above the tails that the grids leave out.
@pytest.mark.parametrize("theta", [0.001, 0.5, 2.0])
def test_uncensored_pairs_have_jaggers_variance(theta):
    # At a hazard ratio of one the treatment is orthogonal to the shape, which she takes as known.
    expected = 2 * (1 + 3 * theta) / (1 + 2 * theta)
    assert_allclose(variance("paired", 1, theta=theta), expected, rtol=1e-6)


@pytest.mark.parametrize("theta", [0, 1.0])
def test_matched_cox_on_uncensored_pairs_is_the_sign_test(theta):
    ratio, n = 0.8, 600
    plan = power("paired", ratio, n, theta=theta, analysis="MatchedCox")
    assert_allclose(n * plan.se**2, (1 + ratio) ** 2 / ratio, rtol=1e-6)
    wins = np.arange(1, n)
    z = np.log(wins / (n - wins)) / np.sqrt(1 / wins + 1 / (n - wins))
    exact = stats.binom.pmf(wins, n, ratio / (1 + ratio)) @ (np.abs(z) > stats.norm.isf(0.025))
    assert abs(plan.power - exact) < 0.012  # half a step of the binomial


def test_censored_pairs_inform_matched_cox_when_either_member_fails():
    theta, ratio, risk = 1.5, 0.5, 0.4
    end = ((1 - risk) ** -theta - 1) / theta
    informative = 1 - (1 + theta * (1 + ratio) * end) ** (-1 / theta)
    found = variance("paired", ratio, theta=theta, control_risk=risk, analysis="MatchedCox")
    assert_allclose(found, (1 + ratio) ** 2 / ratio / informative, rtol=1e-6)


def test_matched_sets_have_the_variance_of_a_rank():
    # With no effect, the treated member fails with n controls left, for n uniform on 0 to k.
    n = np.arange(5)
    found = variance("matched", 1, size=5, theta=0.5, analysis="MatchedCox")
    assert_allclose(found, 1 / np.mean(n / (n + 1)), rtol=1e-6)


@pytest.mark.parametrize("analysis", ["FrailtyPH", "CoxPH"])
@pytest.mark.parametrize(
    ("design", "size", "treated", "censoring"),
    [
        ("paired", 2, 1 / 2, "fixed"),
        ("matched", 4, 1 / 4, "uniform"),
        ("cluster", 7, 1 / 2, "exponential"),
    ],
)
def test_schoenfelds_events_without_dependence(analysis, design, size, treated, censoring):
    options = {"size": size, "censored": 0.6, "censoring": censoring, "analysis": analysis}
    plan = sample_size(design, 0.999, 0.9, theta=0, **options)
    z = stats.norm.isf(0.025) + stats.norm.ppf(0.9)
    # His formula is itself out by a share of the order of the log hazard ratio.
    assert_allclose(plan.n_events, (z / np.log(0.999)) ** 2 / (treated * (1 - treated)), rtol=1e-3)


def test_robust_cox_has_the_design_effect_of_martingale_residuals():
    theta, size = 0.5, 6

    # The covariance of two unit exponentials with Clayton's copula, by Hoeffding's identity.
    def joint(s, t):
        return (np.exp(theta * s) + np.expm1(theta * t)) ** (-1 / theta)

    correlation = 2 * integrate.dblquad(joint, 0, 40, 0, lambda t: t)[0] - 1
    found = variance("cluster", 1, size=size, theta=theta, analysis="CoxPH")
    assert_allclose(found, 4 / size * (1 + (size - 1) * correlation), rtol=1e-6)


def test_huge_clusters_reveal_their_frailties():
    # The log of a gamma mean has the variance theta, and each arm has half the clusters.
    assert_allclose(variance("cluster", 1, size=100_000, theta=0.3), 4 * 0.3, rtol=1e-3)


@pytest.mark.parametrize("size", [2, 50, 100_000])
def test_information_about_theta_keeps_its_digits_at_zero(size):
    # It is the variance of ((d - H)**2 - d) / 2, with d the size and H gamma.
    trial = power("cluster", 0.5, MANY, size=size, theta=0)._limit.trial
    assert_allclose(information(trial)[3, 3], size * (size + 3) / 2, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", MIXED, ids=lambda options: options["design"])
def test_formula_is_the_limit_of_the_fitted_models(options):
    # These fits have relative errors of about 1% in a variance.
    for analysis in ("FrailtyPH", "CoxPH", "MatchedCox")[: 2 + (options["design"] != "cluster")]:
        plan = power(hazard_ratio=0.5, n_clusters=MANY, analysis=analysis, **options)
        data = simulation.draw(plan._limit.trial, MANY, np.random.default_rng(1))
        res = getattr(cs, analysis).from_formula("time + status ~ treat | cluster", data).fit()
        assert_allclose([len(data), res.n_events], [plan.n_subjects, plan.n_events], rtol=0.02)
        assert abs(res.params["treat"] - np.log(plan.estimand)) < 3 * plan.se
        assert_allclose(res.bse["treat"], plan.se, rtol=0.02)
        if analysis == "FrailtyPH":
            expected = MANY * information(plan._limit.trial)
            units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
            assert_allclose(np.linalg.inv(res.cov_params()) / units, expected / units, atol=0.05)


def test_equivalent_ways_to_state_a_trial():
    plan = power("paired", 0.5, 130, theta=1.0, control_risk=0.5)
    # Follow-up ends at time 1, when 1 / (1 + 0.5) of the treated are alive.
    same = power("matched", 0.5, 130.0, size=[2, 2], tau=1 / 3, censored=(1 / 2 + 2 / 3) / 2)
    swapped = power("paired", 2, 130, theta=1.0, control_risk=1 / 3, analysis=cs.FrailtyPH)
    assert_allclose([same.power, swapped.power], plan.power, rtol=1e-7)
    assert_allclose(power("paired", 1, 100, theta=0.1, alpha=0.01).power, 0.01)


@pytest.mark.parametrize(("design", "size", "step"), [("paired", None, 1), ("cluster", 8, 2)])
def test_sample_size_is_the_least_that_reaches_the_power(design, size, step):
    options = {"size": size, "tau": 0.1, "censored": 0.5, "alpha": 0.01}
    plan = sample_size(design, 0.7, 0.85, **options)
    assert plan.n_clusters % step == 0
    assert power(design, 0.7, plan.n_clusters - step, **options).power < 0.85 <= plan.power


def test_plan_prints_its_assumptions_and_pickles():
    plan = power(**PAIRS, n_clusters=120, analysis="CoxPH")
    assert 0.6 < plan.estimand < 1
    for words in ("0.6 within a cluster", "tau = 0.3", "40.0% (fixed)", f"{plan.estimand:.3f}"):
        assert words in repr(plan)
    assert "<table" in plan._repr_html_()
    assert repr(pickle.loads(pickle.dumps(plan))) == repr(plan)


@pytest.mark.slow
def test_small_trials_warn():
    with pytest.warns(cs.BiasWarning, match="12 clusters.*method='simulation'"):
        power("cluster", 0.5, 12, size=100, tau=0.05)
    with pytest.warns(cs.BiasWarning, match="20 events.*method='simulation'"):
        power("paired", 0.5, 100, tau=0.05, censored=0.9)
    with pytest.warns(cs.BiasWarning, match="events"):
        sample_size("paired", 0.2, tau=0.05)
    run = {"size": 6, "tau": 0.1, "method": "simulation", "n_replicates": 2, "seed": 1}
    with pytest.warns(cs.BiasWarning, match="hazard_ratio=1.*small_sample") as caught:
        power("multicentre", 0.5, 8, analysis="CoxPH", **run)
    assert len(caught) == 1  # none from the fits
    assert power("multicentre", 0.5, 8, analysis="FrailtyPH", **run).failures == 0


@pytest.mark.slow
def test_failed_fits_count_against_a_seeded_simulation():
    options = {"theta": 0, "analysis": "MatchedCox", "method": "simulation", "n_replicates": 12}
    plan, again = (power("paired", 0.1, 16, seed=3, **options) for _ in range(2))
    assert 0 < plan.failures <= 1 - plan.power < 1
    assert_allclose(plan.power_mcse, np.sqrt(plan.power * (1 - plan.power) / 12))
    assert repr(plan) == repr(again)
    assert "Monte Carlo error" in repr(plan)


@pytest.mark.parametrize(
    ("curve", "low", "high"),
    [
        (lambda n: stats.norm.cdf(2.8 * np.sqrt(n / 300) - 1.96), 280, 320),
        (lambda n: stats.norm.cdf(2.8 * np.sqrt(n / 70) - 1.96), 65, 75),
        (lambda n: 0.9 if n >= 125 else 0.7, 125, 130),
    ],
)
def test_search_by_simulation_corrects_the_formula(monkeypatch, curve, low, high):
    monkeypatch.setattr(sizing, "simulate", lambda trial, n, *_: (curve(n), 0.0))
    assert low <= sample_size(**PAIRS, method="simulation").n_clusters <= high


def test_search_by_simulation_admits_failure(monkeypatch):
    monkeypatch.setattr(sizing, "simulate", lambda *_: (0.0, 0.9))
    with pytest.raises(ValueError, match="90% of the fits failed"):
        sample_size(**PAIRS, method="simulation")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "analysis"), list(zip(MIXED, ["FrailtyPH", "MatchedCox", "CoxPH"], strict=True))
)
def test_formula_agrees_with_simulation(options, analysis):
    options = options | {"hazard_ratio": 0.6, "analysis": analysis}
    plan = sample_size(**options)
    found = power(
        **options, n_clusters=plan.n_clusters, method="simulation", n_replicates=300, seed=1
    )
    assert abs(found.power - plan.power) < 3 * found.power_mcse


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": "pairs"}, "Did you mean 'paired'"),
        ({"design": "matched"}, r"needs `size`.*k \+ 1"),
        ({"size": 3}, "design='matched'"),
        ({"design": "matched", "size": 1}, "whole number from 2"),
        ({"design": "cluster", "size": [4, 2.5]}, "whole number"),
        ({"design": "cluster", "size": []}, "whole number"),
        ({"design": "cluster", "size": 1}, "analysis='CoxPH'"),
        ({"design": "cluster", "size": 5, "analysis": "MatchedCox"}, "same treatment"),
        ({"design": "cluster", "size": 5, "n_clusters": 41}, "must be even"),
        ({"n_clusters": [50, 100]}, "one whole number"),
        ({"n_clusters": np.inf}, "one whole number"),
        ({"hazard_ratio": -0.5}, "hazard_ratio must be"),
        ({"hazard_ratio": np.nan}, "hazard_ratio must be"),
        ({"tau": None}, "either `theta`"),
        ({"theta": 1}, "either `theta`"),
        ({"tau": 1}, "tau must be"),
        ({"censored": 40}, "not a percentage"),
        ({"control_risk": 0.3}, "only one"),
        ({"censoring": "random"}, "censoring must be"),
        ({"alpha": 5}, "alpha must"),
        ({"analysis": cs.MatchedPH}, "analysis must be"),
        ({"method": "exact"}, "method must be"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        power(**PAIRS | {"n_clusters": 100} | change)


def test_unreachable_targets_are_refused():
    with pytest.raises(ValueError, match="hazard ratio of 1"):
        sample_size("paired", 1, tau=0.3)
    for target in (0.05, 1, 80):
        with pytest.raises(ValueError, match="between alpha"):
            sample_size(**PAIRS, power=target)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["FrailtyPH", "MatchedCox", "CoxPH"])
def test_centres_of_two_are_pairs_and_large_ones_have_schoenfelds_variance(analysis):
    common = {"theta": 0.5, "censored": 0.4, "analysis": analysis}
    assert_allclose(
        variance("multicentre", 0.6, size=2, **common), variance("paired", 0.6, **common)
    )
    # Strata of 1,000 lose about log(1000) / 1000 of the information.
    if analysis == "CoxPH":
        common["theta"] = 0  # balance within centres takes their share out of the sandwich
    large = variance("multicentre", 1, size=999, **common)
    assert_allclose(large, 4 / (0.6 * 999), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["FrailtyPH", "MatchedCox", "CoxPH"])
def test_a_large_multicentre_trial_has_the_planned_error(analysis):
    plan = power("multicentre", 0.5, 5000, size=[5, 8], theta=1, censored=0.3, analysis=analysis)
    data = simulation.draw(plan._limit.trial, 5000, np.random.default_rng(1))
    res = getattr(cs, analysis).from_formula("time + status ~ treat | cluster", data).fit()
    assert_allclose(res.bse["treat"], plan.se, rtol=0.03)  # a sandwich's own error is near 1%
