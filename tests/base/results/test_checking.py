"""Residuals, the test of proportional hazards and concordance, beyond the stored Cox cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import clustersurv as cs
from cases import parametrize
from support import clustered, female_rats, few_clusters, ignoring, numerical_gradient

DATA = clustered([3] * 40, seed=6)


def unpenalised_score(case):
    """It is zero at the estimate, unless it balances Firth's penalty, which belongs to no row."""
    res = case.fitted()
    if "firth" not in case.options:
        return 0 * res.params
    return pd.Series(case.with_options(firth=False).build().score(res.params), res.params.index)


@pytest.mark.slow
@parametrize(
    lambda case: (
        "|" in case.formula
        and case.likelihood
        and case.scores
        and "member" not in case.options
        and "likelihood" not in case.options
    )
)
def test_dfbeta_foretells_the_fit_without_a_cluster(case):
    res, data = case.fitted(), case.data()
    dfbeta = res.residuals("dfbeta", by_cluster=True)
    z = next(name for name in ("z", "2:z", "terminal:z") if name in res.params)
    chosen = (dfbeta[z] / res.bse[z]).abs().sub(0.06).abs().idxmin()
    # Default knots would move with the data, and dfbeta takes them as given.
    knots = res.model._sample.model_constants.get("knots")
    same = case if knots is None else case.with_options(knots=knots)
    change = res.params[z] - same.fit(data[data.g != chosen]).params[z]
    # dfbeta is the first-order term; the rest is of the order of the cluster's leverage.
    assert_allclose(change, dfbeta.loc[chosen, z], rtol=0.25)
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@few_clusters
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


@few_clusters
@pytest.mark.parametrize("strata", ["litter", "litter, rx > 2"])
def test_concordance_in_strata_that_equal_the_clusters_is_the_matched_one(strata):
    res = cs.CoxPH.from_formula(f"time + status ~ rx + strata({strata}) | litter", female_rats())
    matched = cs.MatchedCox.from_formula("time + status ~ rx | litter", female_rats()).fit()
    assert_allclose([res.fit().concordance().se, matched.concordance().se], 0.0675, atol=5e-5)


LAYOUTS = {
    "nested": 2 * DATA.g + (DATA.k > 2),
    "equal": DATA.g,
    "crossed": DATA.k,
    "mixed": DATA.g.where(DATA.g < 20, -DATA.k),
}


def assert_error_is_the_jackknife(res, data):
    pairs = data.assign(risk=res.predict() * res.model._traits().risk_sign)
    pairs = pairs.assign(alone=pairs.groupby("s").g.transform("nunique") == 1)
    pairs = pairs.merge(pairs, on=["s", "alone"]).query("status_x == 1 and time_y > time_x")

    def share(by_cluster):
        weights = by_cluster[pairs.g_x] * np.where(pairs.alone, 1, by_cluster[pairs.g_y])
        return np.average(pairs.risk_x > pairs.risk_y, weights=weights)

    influence = numerical_gradient(share, np.ones(40), np.full(40, 1e-3))
    ours = res.concordance()
    assert_allclose([ours, ours.se], [share(np.ones(40)), np.linalg.norm(influence)])


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_concordance_counts_a_pair_once_in_a_stratum_within_a_cluster(layout):
    data = DATA.assign(s=LAYOUTS[layout])
    res = cs.CoxPH.from_formula("time + status ~ z + strata(s) | g", data).fit()
    assert_error_is_the_jackknife(res, data)


@pytest.mark.slow
@pytest.mark.parametrize("model", [cs.ParametricPH, cs.ParametricAFT, cs.FrailtyPH, cs.FrailtyCox])
def test_concordance_error_allows_for_such_strata_in_other_models(model):
    whole = DATA.groupby("g").status.transform("all") & (DATA.g < 12)
    data = DATA.assign(s=DATA.g.where(whole, -1))
    with ignoring(cs.BoundaryWarning, cs.BiasWarning):
        res = model.from_formula("time + status ~ z + strata(s) | g", data).fit()
    assert data.s.nunique() > 2
    assert_error_is_the_jackknife(res, data)


@parametrize(
    lambda c: (
        "Interval" not in c.formula
        and c.model not in (cs.FineGray, cs.ProportionalMeans, cs.JointFrailty)
    ),
    costly=True,
)
def test_concordance_of_the_fitted_rows_given_anew(case):
    res, cause = case.fitted(), {"cause": 2} if case.model is cs.CauseSpecificCox else {}
    again = res.concordance(case.data().sample(frac=1, random_state=0), **cause)
    assert_allclose(list(vars(again).values()), list(vars(res.concordance(**cause)).values()))


def test_concordance_of_new_rows():
    lung = cs.datasets.load("lung")
    res = cs.CoxPH.from_formula("time + status ~ center(age) + ph_ecog", lung[::2]).fit()
    new = lung[1::2].assign(time=lambda d: d.time.mask(d.index == 1))
    rows = new.assign(risk=res.predict(new)).dropna(subset=["time", "risk"])
    alone = cs.CoxPH.from_formula("time + status ~ risk", rows).fit().concordance()
    assert len(rows) == len(new) - 2
    for ours in res.concordance(new), res.concordance(data=new.to_dict("list")):
        assert_allclose([ours, ours.se], [alone, alone.se])
    with pytest.raises((cs.DataError, cs.FormulaError), match="status"):
        res.concordance(new.drop(columns="status"))
    with pytest.warns(cs.DataWarning, match="no concordance"):
        assert np.isnan(res.concordance(new.assign(status=0)))


@few_clusters
def test_concordance_arguments():
    res = cs.CoxPH.from_formula("time + status ~ z | g", DATA, weights="w").fit()
    assert res.concordance(True) == res.concordance(within_clusters=True) != res.concordance()
    assert res.concordance(DATA, weights="w") == res.concordance()
    assert np.isnan(res.concordance(DATA[DATA.g == 0].assign(status=1), weights="w").se)
    with pytest.raises(cs.DataError, match="needs `weights=`"):
        res.concordance(DATA)
    with pytest.raises(cs.DataError, match="from_formula"):
        cs.CoxPH(DATA.time, DATA[["z"]], status=DATA.status).fit().concordance(DATA)


def crossing_hazards(early_ends, early_status=1):
    """Rows that enter at 50, and then some that have left before."""
    x = np.tile([0, 1], 200)
    time = 50 + 10 * np.random.default_rng(0).weibull(np.where(x, 3, 0.8))
    late = pd.DataFrame({"a": 50, "t": time, "s": 1, "x": x})
    early = pd.DataFrame({"a": 40, "t": early_ends, "s": early_status})
    data = pd.concat([late, early.assign(x=early.index % 2)], ignore_index=True)
    return data.assign(g=data.index // 2)


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
def test_ph_test_ignores_a_lone_early_event(transform):
    data = crossing_hazards([45.0])
    whole, late = (cs.CoxPH.from_formula("Surv(a, t, s) ~ x", d).fit() for d in (data, data[:-1]))
    assert_allclose(whole.test_ph(transform), late.test_ph(transform), rtol=1e-7)
    assert whole.test_ph(transform).pvalue["x"] < 1e-30


@pytest.mark.parametrize("ends", [[45.0], [45.0, 45.0], np.linspace(41, 49, 30)])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cs.CoxPH, {"weights": np.full(430, 0.1)}),
        (cs.MatchedCox, {}),
        (cs.ParametricPH, {}),
        pytest.param(cs.FrailtyCox, {}, marks=pytest.mark.slow),
        pytest.param(cs.FrailtyPH, {"truncation": "riskset"}, marks=pytest.mark.slow),
    ],
)
def test_ph_test_outlasts_a_pooled_curve_at_zero(model, options, ends):
    data = crossing_hazards(ends)
    options = {name: v[: len(data)] if name == "weights" else v for name, v in options.items()}
    with ignoring(cs.BoundaryWarning):
        res = model.from_formula("Surv(a, t, s) ~ x | g", data, **options).fit()
    assert res.test_ph().pvalue["x"] < 1e-6


def test_ph_test_warns_of_a_pooled_curve_near_zero():
    data = crossing_hazards(np.linspace(41, 49, 100), np.arange(100) < 99)
    res = cs.CoxPH.from_formula("Surv(a, t, s) ~ x", data.astype({"s": int})).fit()
    with pytest.warns(cs.DataWarning, match="transform='rank'"):
        res.test_ph()
    assert res.test_ph(transform="rank").pvalue["x"] < 1e-6


@few_clusters
@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
@pytest.mark.parametrize("bar", ["", " | g"])
def test_ph_test_without_information_has_no_pvalue(transform, bar):
    # x varies among those at risk at the first time only.
    data = pd.DataFrame({"t": [1, 1, 1, 1, 2, 3, 4] * 6, "x": [0, 1, 1, 1, 0, 0, 0] * 6})
    data = data.assign(s=[1, 1, 0, 0, 1, 1, 1] * 6, g=data.index // 2)
    res = cs.CoxPH.from_formula(f"t + s ~ x{bar}", data).fit()
    with pytest.warns(cs.DataWarning, match="no test for `x`"):
        assert res.test_ph(transform).pvalue.isna().all()
    tied = cs.CoxPH.from_formula("t + s ~ x", data.assign(t=np.tile([0.3, 0.1 + 0.2], 21))).fit()
    with pytest.raises(cs.DataError, match="all fall at one time"):
        tied.test_ph(transform)
