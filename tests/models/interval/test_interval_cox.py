"""IntervalCox, and the rank tests and Turnbull limits that share its solver."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import clustersurv as cs
from clustersurv.core.interval import point as points
from support import clustered, ignoring, numerical_gradient, reference

STORED = reference("interval_cox")
BREAST, BY_CHEMO = cs.datasets.load("breast_cosmesis"), "Interval(lower, upper) ~ chemo"
FOLDER = Path(__file__).parents[2] / "reference"
FIXED, SPREAD = (pd.read_csv(FOLDER / f"interval_{k}_sim.csv") for k in ("fixed", "irregular"))
TABLES = {"breast_cosmesis": BREAST, "interval_fixed_sim": FIXED, "interval_irregular_sim": SPREAD}
TERMS = "Interval(lower, upper) ~ trt + x"
KINDS = [{}, {"model": "po"}, {"frailty": "gamma"}]


def fit(formula, data, **options):
    return cs.IntervalCox.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize("name", [name for name in STORED if "rank" not in name])
def test_stored_fit(name):
    case = STORED[name]
    res, values = fit(case["formula"], TABLES[case["data"]], **case["options"]), case["values"]
    assert_allclose(res.params, pd.Series(values["params"])[res.params.index], atol=1e-7)
    assert_allclose(res.bse, pd.Series(values["bse"])[res.params.index], rtol=1e-6)
    assert_allclose(res.llf, values["llf"], rtol=1e-10)


def test_stored_rank_test():
    test, values = cs.rank_test(BY_CHEMO, BREAST), STORED["cosmesis_rank"]["values"]
    assert_allclose([test.statistic, test.df], [values["statistic"], values["df"]])
    assert test.z > 0
    assert_allclose(test.table.score[1] ** 2 / test.cov.loc[1, 1], test.statistic)


def literal_llf(res, data, raised_from=np.inf, by=0.0):
    """The likelihood as written, with the baseline's cumulative hazard raised after a time."""
    ends = np.column_stack([data.lower, data.upper.fillna(np.inf)])
    times = np.unique(ends[np.isfinite(ends)])
    cumhaz = res.baseline(times).cumhaz.to_numpy() + by * (times >= raised_from)
    at_ends = np.append(cumhaz, np.inf)[np.searchsorted(times, ends)]
    risk = np.exp(res.predict().to_numpy())[:, None]
    if res.model._options["model"] == "po":
        return np.log(-np.diff(1 / (1 + np.expm1(at_ends) * risk))).sum()
    if "theta" not in res.params:
        return np.log(-np.diff(np.exp(-at_ends * risk))).sum()
    u, weights = special.roots_genlaguerre(150, 1 / res.params.theta - 1)
    before, after = (at_ends * risk).T[..., None] * u / 5
    logs = np.log(-np.expm1(before - after)) - before
    # The nodes are those of a gamma density whose scale is a fifth.
    shift = u - u / 5 / res.params.theta - np.log(5 * res.params.theta) / res.params.theta
    by_cluster = pd.DataFrame(logs).groupby(data.id.to_numpy()).sum().to_numpy() + shift
    return np.log(np.exp(by_cluster) @ weights / special.gamma(1 / res.params.theta)).sum()


@pytest.mark.parametrize("options", [*KINDS[:2], pytest.param(KINDS[2], marks=pytest.mark.slow)])
def test_no_further_mass_raises_the_literal_likelihood(options):
    data = SPREAD[SPREAD.id <= 60].reset_index(drop=True)
    with ignoring(cs.BiasWarning):
        res = fit(f"{TERMS} | id", data, **options)
    top = literal_llf(res, data)
    assert_allclose(top, res.llf, rtol=1e-8)
    for time in np.unique(data.upper.dropna())[::4]:
        assert literal_llf(res, data, time, 1e-5) < top + 1e-8


@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_the_conditions_for_a_maximum_hold(options, seed):
    data = clustered([3] * 60, seed=seed)
    res = fit("Interval(lower, upper) ~ x + z + strata(site) | g", data, weights="w", **options)
    likelihood = res.model._likelihood
    found = likelihood.solved(likelihood.space.working(res.params.to_numpy()))
    assert found.gain <= 1e-9 * data.w.sum()
    assert found.level_score @ found.solve(found.level_score[None])[0] < 1e-10
    assert_allclose(res.model.score(res.params) * res.bse, 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", KINDS)
def test_conjugate_gradients_match_the_factorisation(options, monkeypatch):
    dense = fit(f"{TERMS} | id", SPREAD, **options)
    monkeypatch.setattr(points, "_MOST_DENSE", 2)
    other = fit(f"{TERMS} | id", SPREAD, **options)
    assert_allclose([other.params, other.bse], [dense.params, dense.bse], rtol=1e-7)


@pytest.mark.slow
def test_large_clusters_have_the_curvature_of_their_profile():
    data = clustered([90] * 6, seed=2)
    with ignoring(cs.BiasWarning):
        res = fit("Interval(lower, upper) ~ x + z | g", data, frailty="gamma")
    curvature = numerical_gradient(res.model.score, res.params.to_numpy(), np.full(3, 1e-5))
    assert_allclose(res.model.hessian(res.params), curvature, rtol=1e-4, atol=1e-4)


def binomial_fit(rows, periods):
    design = np.column_stack([rows[["trt", "x"]], pd.get_dummies(periods, dtype=float)])
    link = sm.families.links.CLogLog()
    return sm.GLM(rows.failed * 1.0, design, sm.families.Binomial(link)).fit(method="newton")


def test_one_grid_of_visits_gives_the_complementary_log_log_model():
    visits, data = np.unique(FIXED.upper.dropna()), FIXED[~(FIXED.upper - FIXED.lower > 0.4)]
    rows = data.merge(pd.DataFrame({"visit": visits}), how="cross")
    rows = rows[rows.visit <= rows.upper.fillna(rows.lower)].assign(
        failed=lambda d: d.visit == d.upper
    )
    expected, res = binomial_fit(rows, rows.visit), fit(TERMS, data)
    assert_allclose([res.params, res.bse], [expected.params[:2], expected.bse[:2]], rtol=1e-6)
    assert_allclose(res.llf, expected.llf)


@pytest.mark.slow
def test_exact_times_give_the_discrete_likelihood_which_is_near_cox():
    data = clustered([1] * 300, theta=0).rename(columns={"x": "trt", "z": "x"})
    data = data.assign(time=data.time.clip(upper=data.time.quantile(0.9)).round(1) + 0.1)
    rows = data.merge(pd.DataFrame({"at": np.unique(data.time[data.status == 1])}), how="cross")
    rows = rows[rows["at"] <= rows.time].assign(
        failed=lambda d: (d["at"] == d.time) & (d.status == 1)
    )
    res, cox = (
        m.from_formula("time + status ~ trt + x", data).fit() for m in (cs.IntervalCox, cs.CoxPH)
    )
    assert_allclose(res.params, binomial_fit(rows, rows["at"]).params[:2], rtol=1e-6)
    assert_allclose((res.params - cox.params) / cox.bse, 0, atol=0.1)


@pytest.mark.parametrize("model", ["ph", "po"])
def test_no_covariates_give_turnbulls_curves(model):
    res = fit("Interval(lower, upper) ~ strata(trt)", SPREAD, model=model)
    curve, times = cs.turnbull("Interval(lower, upper) ~ trt", SPREAD), np.linspace(0, 3, 200)
    survival = res.predict({"trt": [0, 1]}, which="survival", times=times).to_numpy()
    assert np.isnan(survival).any()
    assert_allclose(survival.T, curve.survival(times), atol=1e-7)
    assert_allclose(res.llf, curve.llf)


@pytest.mark.slow
def test_no_dependence_gives_the_plain_fit():
    data = SPREAD.assign(id=SPREAD.lower.rank(method="first") % 100)
    with pytest.warns(cs.BoundaryWarning):
        res = fit(f"{TERMS} | id", data, frailty="gamma")
    assert_allclose(res.params, [*fit(TERMS, data).params, 0], atol=1e-8)
    assert_allclose(res.random_effects.estimate, 1)


@pytest.mark.slow
def test_a_posterior_mean_is_its_integral():
    res, own = fit(f"{TERMS} | id", FIXED, frailty="gamma"), FIXED[FIXED.id == 1]
    ends = [res.baseline(own[end].fillna(0)).cumhaz.to_numpy() for end in ("lower", "upper")]
    risk, theta = np.exp(res.predict(own).to_numpy()), res.params.theta

    def density(u):
        chances = np.exp(-u * ends[0] * risk) - own.upper.notna() * np.exp(-u * ends[1] * risk)
        return chances.prod() * stats.gamma.pdf(u, 1 / theta, scale=theta)

    first, total = (integrate.quad(lambda u, k=k: u**k * density(u), 0, 40)[0] for k in (1, 0))
    assert_allclose(res.random_effects.estimate[1], first / total, rtol=1e-6)


def binomial_limits(alive, total):
    def excess(s):
        deviance = 2 * np.subtract(*stats.binom.logpmf(alive, total, [alive / total, s]))
        return deviance - stats.chi2.ppf(0.95, 1)

    ends = [(1e-12, alive / total), (alive / total, 1 - 1e-12)]
    return [a if a >= b else optimize.brentq(excess, a, b) for a, b in ends]


@pytest.mark.slow
def test_turnbull_limits_of_complete_times_are_binomial():
    curve = cs.turnbull("time ~ 1", {"time": np.arange(1.0, 21)})
    limits = curve.conf_int([0.5, 1, 7.5, 19, 25])
    expected = [binomial_limits(alive, 20) for alive in (20, 19, 13, 1, 0)]
    expected[0][1], expected[-1][0] = 1, 0
    assert_allclose(limits[["lower", "upper"]], expected, atol=1e-6)


def test_limits_inside_a_cell_span_those_of_its_ends():
    limits = cs.turnbull("Interval(lower, upper) ~ 1", FIXED).conf_int([0.35, 0.5, 0.7])
    assert np.isnan(limits.survival[1])
    assert_allclose(
        [limits.upper[1], limits.lower[1]], [limits.upper[0], limits.lower[2]], atol=1e-6
    )


def test_copies_within_a_cluster_do_not_narrow_the_limits():
    single = FIXED.assign(g=FIXED.index)
    plain, copied = (
        cs.turnbull("Interval(lower, upper) ~ 1 | g", data).conf_int(0.7)
        for data in (single, pd.concat([single] * 3))
    )
    assert_allclose(copied, plain, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", KINDS)
def test_limits_of_a_prediction_are_where_the_likelihood_has_fallen(options):
    data = FIXED[FIXED.id <= 40]
    res = fit(TERMS + " | id" * ("frailty" in options), data, **options)
    limits = res.get_prediction({"trt": [1], "x": [0.5]}, which="survival", times=0.7).conf_int()[0]
    rows, k = res.model._likelihood.data, len(res.params)
    best = res.model._likelihood.solved(rows.space.working(res.params.to_numpy()))
    edge = np.flatnonzero(np.isclose(rows.edges.right, 0.7))[0]
    centred = (np.array([1, 0.5]) - rows.centre) * np.diag(rows.space.matrix)[:2]

    def deviance(values, survival):
        params, levels = values[:k], np.cumsum(np.append(0, np.exp(values[k:])))
        scale = -np.log(survival) if "model" not in options else 1 / survival - 1
        scale = scale if k == 2 else np.expm1(params[2] * scale) / params[2]
        levels += np.log(scale) - centred @ params[:2] - levels[edge]
        return 2 * (res.llf - rows.terms(levels, params).value)

    start = np.append(best.params, np.log(np.diff(best.levels)))
    bounds = [(0.05, 5) if j == 2 < k else (None, None) for j in range(len(start))]
    for limit in limits:
        least = optimize.minimize(deviance, start, (limit,), bounds=bounds, tol=1e-10).fun
        assert_allclose(least, stats.chi2.ppf(0.95, 1), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", KINDS)
def test_the_error_of_a_standardized_area_is_that_of_its_influences(options):
    def area(weights):
        model = cs.IntervalCox.from_formula(
            f"{TERMS} | id", FIXED, weights=weights[FIXED.id % 4], **options
        )
        res = model.fit(cov_type="cluster", cov_kwds={"groups": FIXED.id % 4})
        return res.standardize("trt", which="rmst", times=1.2).table.iloc[1]

    with ignoring(cs.BiasWarning):
        influence = numerical_gradient(lambda w: area(w).estimate, np.ones(4), np.full(4, 1e-4))
        assert_allclose(area(np.ones(4)).std_error, np.linalg.norm(influence), rtol=1e-4)


def test_areas_and_quantiles_of_a_curve_by_hand():
    data = {"lower": [0, 0, 2, 5, 6.0], "upper": [1, 1, 4, 5, np.inf]}
    res = fit("Interval(lower, upper) ~ 1", data)
    assert_allclose(res.predict(which="rmst", times=[3, 6, 7]).iloc[0], [1.95, 3.0, np.nan])
    assert_allclose(
        res.predict(which="quantile", q=[0.4, 0.5, 0.8, 0.9]).iloc[0], [1, 4, 5, np.nan]
    )


@pytest.mark.parametrize(("test", "model"), [("logrank", "ph"), ("peto", "po")])
def test_a_rank_test_is_the_models_score_test(test, model):
    data = SPREAD.assign(arm=SPREAD.trt + (SPREAD.x > 1))
    formula = "Interval(lower, upper) ~ C(arm) + strata(site) | id"
    null = cs.IntervalCox.from_formula(formula, data, model=model)
    scores, information = null.score_obs([0, 0]), null.information([0, 0])
    for cov_type, variance in [("nonrobust", information), ("robust", scores.T @ scores)]:
        found = cs.rank_test(formula, data, test, cov_type=cov_type)
        assert found.df == 2
        assert_allclose(found.statistic, scores.sum(0) @ np.linalg.solve(variance, scores.sum(0)))
    few = cs.rank_test(formula, data, test, cov_type="small_sample")
    assert found.pvalue < few.pvalue * 10 and 20 < few.df[1] < 200


@pytest.mark.slow
def test_compare_and_compare_points_include_it():
    assert {"IntervalCox", "IntervalCox gamma"} <= set(cs.compare(f"{TERMS} | id", FIXED).results)
    table = fit(BY_CHEMO, BREAST).compare_points().estimate
    middle = BREAST.assign(
        t=BREAST[["lower", "upper"]].replace(np.inf, np.nan).mean(axis=1),
        s=np.isfinite(BREAST.upper),
    )
    assert_allclose(table["midpoint"], cs.CoxPH.from_formula("t + s ~ chemo", middle).fit().params)


def test_the_plot_shades_the_cells():
    plt = pytest.importorskip("matplotlib.pyplot")
    figure = cs.graphics.plot_survival(fit(TERMS, FIXED), {"trt": [0, 1], "x": 0}, until=1.1)
    assert [len(boxes.get_paths()) for boxes in figure.axes[0].collections] == [3, 3]
    plt.close(figure)


TWO_VISITS = pd.DataFrame({"arm": np.arange(600) % 2, "failed": np.arange(600) % 3 == 0}).assign(
    lower=lambda d: (d.arm + 1) * ~d.failed, upper=lambda d: (d.arm + 1).where(d.failed)
)


@pytest.mark.parametrize("call", [fit, cs.rank_test])
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("Interval(lower, upper, entry=lower / 2) ~ trt", FIXED, "delayed entry.*ParametricPH"),
        ("Interval(lower, upper) ~ trt + strata(id)", FIXED, "median stratum has 4.*after the bar"),
        ("Interval(lower, upper) ~ arm", TWO_VISITS, "never examined at comparable times"),
        ("Interval(0 * lower, upper) ~ trt", FIXED.dropna(), "overlap|never examined"),
    ],
)
def test_data_that_break_the_estimator_are_refused(call, formula, data, message):
    with pytest.raises((cs.DataError, cs.FormulaError), match=message):
        call(formula, data)


@pytest.mark.parametrize("call", [fit, cs.rank_test])
def test_small_strata_and_few_current_status_rows_are_doubted(call):
    with pytest.warns(cs.BiasWarning, match="median stratum has 20 rows"):
        found = call("Interval(lower, upper) ~ trt + strata(id % 20)", FIXED)
    assert "median stratum" in str(found.summary() if call is fit else found)
    data = clustered([1] * 200, censored=0).assign(visit=np.linspace(1, 20, 200))
    failed = data.time <= data.visit
    with pytest.warns(cs.BiasWarning, match="only 200 current-status rows"):
        call(
            "Interval(lower, upper) ~ x",
            data.assign(lower=data.visit * ~failed, upper=data.visit.where(failed)),
        )


def test_separation_is_reported():
    data = FIXED.assign(spared=FIXED.upper.isna() & (FIXED.id % 3 == 0))
    with pytest.warns(cs.SeparationWarning):
        res = fit(f"{TERMS} + spared", data)
    assert_allclose(res.params[["trt", "x"]], fit(TERMS, data[~data.spared]).params, atol=1e-5)


def test_turnbulls_summary_and_plot_take_the_options_of_other_curves():
    plt = pytest.importorskip("matplotlib.pyplot")
    formula = "Interval(lower, upper) ~ trt | id"
    curve = cs.turnbull(formula, FIXED)
    pd.testing.assert_frame_equal(curve.summary(times=0.7).frame, curve.conf_int(0.7))
    figure = curve.plot(which="risk", until=1.2, test=True, labels=["Placebo", "Drug"])
    texts = [text.get_text() for text in figure.findobj(plt.Text)]
    assert (
        f"Log-rank test for intervals (robust): p = {cs.rank_test(formula, FIXED).pvalue:.4f}"
        in texts
    )
    assert "Drug" in texts
    plt.close(figure)
