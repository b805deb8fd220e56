"""Residuals, the test of proportional hazards and concordance, beyond the stored Cox cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import clustersurv as cs
from cases import parametrize
from support import clustered, ignoring, numerical_gradient

DATA = clustered([3] * 40, seed=6)


def unpenalised_score(case):
    """It is zero at the estimate, unless it balances Firth's penalty, which belongs to no row."""
    res = case.fitted()
    if "firth" not in case.options:
        return 0 * res.params
    return pd.Series(case.with_options(firth=False).build().score(res.params), res.params.index)


@parametrize(
    lambda case: (
        "|" in case.formula
        and case.likelihood
        and "member" not in case.options
        and "likelihood" not in case.options
    )
)
def test_dfbeta_foretells_the_fit_without_a_cluster(case):
    res, data = case.fitted(), case.data()
    dfbeta = res.residuals("dfbeta", by_cluster=True)
    chosen = (dfbeta["z"] / res.bse["z"]).abs().sub(0.06).abs().idxmin()
    # Default knots would move with the data, and dfbeta takes them as given.
    knots = res.model._sample.settled.get("knots")
    same = case if knots is None else case.with_options(knots=knots)
    change = res.params["z"] - same.fit(data[data.g != chosen]).params["z"]
    # dfbeta is the first-order term; the rest is of the order of the cluster's leverage.
    assert_allclose(change, dfbeta.loc[chosen, "z"], rtol=0.25)
    total = res.cov_params() @ unpenalised_score(case)
    assert_allclose((dfbeta.sum() - total) / res.bse, 0, atol=1e-6)


@parametrize(
    lambda case: (
        case.model.__name__ in ("CoxPH", "MatchedCox", "MatchedPH", "ParametricPH")
        and "link" not in case.options
    )
)
def test_martingale_residuals_are_the_scores_of_the_coefficients(case):
    res, data = case.fitted(), case.data()
    assert_allclose(
        [res.resid.sum(), res.resid @ data.z - unpenalised_score(case)["z"]], 0, atol=1e-6
    )
    assert (np.sign(res.residuals("deviance")) == np.sign(res.resid)).all()


def test_frailty_residuals_are_marginal_or_conditional():
    res = cs.FrailtyPH.from_formula("time + status ~ x + z | g", DATA).fit()
    cumhaz = DATA.time ** res.params["shape"] * np.exp(res.predict())
    theta, frailty = res.params["theta"], res.random_effects.estimate[DATA.g].to_numpy()
    assert_allclose(res.residuals("cox_snell"), np.log1p(theta * cumhaz) / theta)
    assert_allclose(res.residuals(conditional=True), DATA.status - frailty * cumhaz)
    assert_allclose(res.residuals(conditional=True) @ DATA.z, 0, atol=1e-7)
    assert list(res.residuals("score").index) == list(range(40))
    with pytest.raises(ValueError, match="by cluster, not by row"):
        res.residuals("dfbeta", by_cluster=False)
    aft = cs.FrailtyAFT.from_formula("time + status ~ x + z | g", DATA).fit()
    z = (np.log(DATA.time) - aft.predict()) / np.hypot(*aft.params[-2:])
    assert_allclose(aft.residuals("cox_snell"), -stats.norm.logsf(z), rtol=1e-7)


def test_interval_residuals_average_over_the_window():
    res = cs.ParametricAFT.from_formula(
        "Interval(lower, upper) ~ x + z", DATA, dist="lognormal"
    ).fit()
    cumhaz = lambda t: -stats.lognorm.logsf(t, res.params["sigma"], scale=np.exp(res.predict()))  # noqa: E731
    lows, highs = cumhaz(DATA.lower), cumhaz(DATA.upper)
    for row in np.flatnonzero(DATA.upper > DATA.lower)[:12]:
        low, high = lows[row], highs[row]
        mean = integrate.quad(lambda h: h * np.exp(-h), low, high)[0] / (
            np.exp(-low) - np.exp(-high)
        )
        assert_allclose(res.residuals("cox_snell")[row], mean, rtol=1e-7)

        def loss(log_scale, low=low, high=high):
            return -np.log(np.exp(-low * np.exp(log_scale)) - np.exp(-high * np.exp(log_scale)))

        best = optimize.minimize_scalar(
            loss,
            bounds=(-6, 3 - np.log(high) + 2 * (low == 0)),
            options={"xatol": 1e-9},
            method="bounded",
        )
        assert_allclose(res.residuals("deviance")[row] ** 2, 2 * (loss(0) - best.fun), atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "exact", "marginal"])
@pytest.mark.parametrize("bar", ["", " | g"])
def test_ph_test_is_the_score_test_on_split_rows(ties, bar):
    res = cs.CoxPH.from_formula(f"day + status ~ z + arm{bar}", DATA, ties=ties).fit()
    pieces = cs.split_times(DATA, "day", "status").eval("trend = z * log(day)")
    formula = f"Surv(start, day, status) ~ z + arm + trend{bar}"
    expected = cs.CoxPH.from_formula(formula, pieces, ties=ties).fit().score_test("trend = 0")
    table = res.test_ph("log")
    assert_allclose(table.statistic["z"], expected.statistic, rtol=1e-6)
    assert table.df.to_dict() == {"arm": 2, "z": 1, "GLOBAL": 3}


def test_frailty_ph_test_is_the_score_test_of_a_late_effect():
    data = DATA.assign(time=DATA.day)
    res = cs.FrailtyPH.from_formula("time + status ~ z | g", data).fit()
    late, z, events = data.time > 6, data.z - data.z.mean(), data.groupby("g").status.sum()
    g = (
        (late - late[data.status == 1].mean()),
        0 - late[data.status == 1].mean(),
        1 - late[data.status == 1].mean(),
    )

    def loglike(params):
        intercept, beta, shape, theta, trend = params
        eta, early = intercept + beta * data.z, np.minimum(data.time, 6) ** shape
        cumhaz = np.exp(eta) * (
            early * np.exp(trend * z * g[1]) + (data.time**shape - early) * np.exp(trend * z * g[2])
        )
        hazards = data.status @ (np.log(shape * data.time ** (shape - 1)) + eta + trend * z * g[0])
        rising = sum(np.log1p(theta * np.arange(d)).sum() for d in events)
        return (
            hazards + rising - (1 / theta + events) @ np.log1p(theta * cumhaz.groupby(data.g).sum())
        )

    point, steps = np.append(res.params, 0), np.full(5, 2e-3)
    score = numerical_gradient(loglike, point, steps)
    hessian = numerical_gradient(lambda at: numerical_gradient(loglike, at, steps), point, steps)
    ours = res.test_ph(lambda time: time > 6).statistic["z"]
    assert_allclose(ours, score @ np.linalg.solve(-hessian, score), rtol=1e-5)


def test_other_models_are_tested_in_their_cox_model():
    for model, cox in (cs.MatchedPH, cs.MatchedCox), (cs.ParametricAFT, cs.CoxPH):
        with ignoring(cs.BiasWarning):
            ours, expected = (
                m.from_formula("time + status ~ x + z | g", DATA).fit() for m in (model, cox)
            )
        pd.testing.assert_frame_equal(ours.test_ph(), expected.test_ph(), rtol=1e-6)
    with pytest.raises(ValueError, match="hazard ratios"):
        cs.FrailtyAFT.from_formula("time + status ~ x | g", DATA).fit().test_ph()


@pytest.mark.parametrize("within", [False, True])
def test_concordance_counts_every_pair(within):
    data = DATA.assign(z=DATA.z.round())
    res = cs.CoxPH.from_formula(
        "Surv(entry, day, status) ~ z + strata(site) | g", data, weights="w"
    ).fit()
    pairs = data.assign(risk=res.predict()).merge(
        data.assign(risk=res.predict()), on="g" if within else "site"
    )
    outlives = (pairs.day_y > pairs.day_x) | (pairs.day_y == pairs.day_x) & (pairs.status_y == 0)
    pairs = pairs[(pairs.status_x == 1) & outlives & (pairs.entry_y < pairs.day_x)]
    members = [pairs.g] * 2 if within else [pairs.g_x, pairs.g_y]

    def share(by_cluster):
        weights = pairs.w_x * pairs.w_y * by_cluster[members[0]] * by_cluster[members[1]]
        return np.average((1 + np.sign(pairs.risk_x - pairs.risk_y)) / 2, weights=weights)

    ours = res.concordance(within_clusters=within)
    influence = numerical_gradient(share, np.ones(40), np.full(40, 1e-3))
    # Within a cluster a pair is one observation, though it has the cluster's weight twice.
    assert_allclose([ours, ours.se], [share(np.ones(40)), np.linalg.norm(influence) / (1 + within)])


@pytest.mark.parametrize("transform", ["km", "rank"])
def test_ph_test_takes_whole_weights_as_repeated_rows(transform):
    weights, formula = 1 + 3 * (DATA.time > 8), "time + status ~ x + z"
    weighted = cs.CoxPH.from_formula(formula, DATA, weights=weights, ties="breslow").fit()
    repeated = cs.CoxPH.from_formula(
        formula, DATA.loc[DATA.index.repeat(weights)], ties="breslow"
    ).fit()
    assert_allclose(weighted.test_ph(transform), repeated.test_ph(transform), rtol=1e-7)
