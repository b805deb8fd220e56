from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs
from clustersurv.planning import best_visits, shortcut_bias, visit_precision
from support import ignoring, reference

DESIGNS = {k: c for k, c in reference("interval").items() if c["options"]["kind"] == "design"}
ARMS, VISITS, FOLLOWED = {"treat": [0, 1]}, np.array([3.0, 6, 12, 24]), [0.95, 0.9, 0.8, 0.6]
TRUTH = {
    "exponential": {"Intercept": -2.3, "treat": 0.7},
    "weibull": {"Intercept": -3.5, "treat": 0.5, "shape": 1.4},
    "gompertz": {"Intercept": -2.3, "treat": 0.7, "slope": -0.06},
}
ONE_GROUP = {"params": {"Intercept": np.log(0.1)}, "baseline": "exponential"}


@pytest.mark.parametrize("case", DESIGNS.values(), ids=DESIGNS)
def test_stored_designs(case):
    options, arms = case["options"], pd.DataFrame(case["options"]["arms"])
    design = (case["params"], options["visits"], arms[case["covariates"]], arms.n)
    given = {"followed": options["attend"], "baseline": options["dist"]}
    plan, table = visit_precision(*design, **given), shortcut_bias(*design, **given)
    assert_allclose(plan.information, case["information"], rtol=1e-9)
    assert plan.bse.to_dict() == pytest.approx(case["bse"], rel=1e-9)
    if options["dist"] != "exponential":
        return
    assert plan.efficiency.to_dict() == pytest.approx(case["efficiency_vs_exact_times"], rel=1e-9)
    for point in ("midpoint", "upper"):
        for column, values in case[f"pseudo_{point}"].items():
            assert table.loc[point, column].to_dict() == pytest.approx(values, rel=1e-9)
        assert_allclose(table.limit[point] - table.bias[point], list(case["params"].values()))
    # Peng's figures are means of 1000 simulated trials; the variances have four decimals.
    published = case["published"]
    assert (plan.bse**2).to_dict() == pytest.approx(published["V_true"], abs=1e-4)
    gap = table.limit["upper"] - pd.Series(published["pseudo_upper"])
    assert (gap.abs() < 4 * np.sqrt(table.actual_variance["upper"] / 1000)).all()


@pytest.mark.parametrize(("m", "most"), [(1, 0.6476), (2, 0.8203), (3, 0.8910), (4, 0.9269)])
def test_best_visits_without_a_horizon(m, most):
    visits = best_visits(n_visits=m, **ONE_GROUP)
    gaps = np.diff(visits, prepend=0)[::-1] / 10
    assert_allclose(gaps, [1.5936, 1.0176, 0.7540, 0.6004][:m], rtol=0, atol=5e-5)
    assert_allclose(visit_precision(visits=visits, **ONE_GROUP).information, most, atol=5e-5)


def test_best_visits_with_a_horizon():
    visits = best_visits(n_visits=4, horizon=24, **ONE_GROUP)
    assert_allclose(visits, [4.431, 9.637, 15.955, 24], rtol=0, atol=5e-4)
    assert visits[-1] == 24
    assert_allclose(visit_precision(visits=visits, **ONE_GROUP).information, 0.8860, atol=5e-5)
    assert_allclose(best_visits(n_visits=1, horizon=24, **ONE_GROUP), 15.936, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, "treat"])
def test_best_visits_beat_a_grid_when_arms_are_far_apart(target):
    params = TRUTH["weibull"] | {"treat": 4.0}
    given = {"arms": ARMS, "sizes": [3, 1], "followed": lambda t: np.exp(-t / 30)}

    def loss(visits):
        plan = visit_precision(params, visits, **given)
        return plan.bse[target] if target else -np.linalg.det(plan.information)

    best = best_visits(params, 2, target=target, **given)
    rivals = [
        *combinations([0.4, 1, 2.5, 12], 2),
        *best * (1 + np.kron([[1], [-1]], np.eye(2)) / 99),
    ]
    assert loss(best) < min(map(loss, rivals))


@pytest.mark.slow
@pytest.mark.parametrize("baseline", TRUTH)
def test_plans_are_what_the_model_reports_on_a_large_trial(baseline):
    params, n, rng = TRUTH[baseline], 40_000, np.random.default_rng(0)
    treat = np.arange(n) % 4 // 3
    time = rng.exponential(size=n) / np.exp(params["Intercept"] + params["treat"] * treat)
    if baseline == "gompertz":
        time = np.log(np.maximum(1 + params["slope"] * time, 1e-300)) / params["slope"]
    time **= 1 / params.get("shape", 1)
    edges = np.append(0, VISITS)
    last = edges[(rng.random((n, 1)) < FOLLOWED).sum(axis=1)]
    seen, cell = time <= last, np.searchsorted(VISITS, time).clip(max=3)
    data = pd.DataFrame({"treat": treat, "time": np.minimum(time, last), "status": seen})
    data["lower"] = np.where(seen, edges[cell], last)
    data["upper"] = np.where(seen, VISITS[cell], np.inf)

    def fit(response="Interval(lower, upper)", **options):
        formula, rows = f"{response} ~ treat", data[last > 0]
        return cs.ParametricPH.from_formula(formula, rows, baseline=baseline, **options).fit()

    design = (params, VISITS, ARMS, [0.75 * n, 0.25 * n])
    plan = visit_precision(*design, followed=FOLLOWED, baseline=baseline)
    table = shortcut_bias(*design, followed=FOLLOWED, baseline=baseline)
    res = fit()
    assert list(plan.bse.index) == list(res.params.index)
    # A reported error has a sampling error of about 0.5% here.
    assert_allclose(res.bse, plan.bse, rtol=0.02)
    assert_allclose((fit("time + status").bse / res.bse) ** 2, plan.efficiency, rtol=0.02)
    for point in ("midpoint", "upper"):
        with ignoring(cs.BiasWarning):
            res, expected = fit(point=point), table.loc[point]
        assert ((res.params - expected.limit) ** 2 < 16 * expected.actual_variance).all()
        assert_allclose(res.bse, np.sqrt(expected.reported_variance), rtol=0.02)


@pytest.mark.slow
def test_actual_variance_is_the_delta_method_on_the_counts_of_each_arm():
    params, edges, shares = TRUTH["weibull"], np.append(0, VISITS), np.array(FOLLOWED)
    alive = np.exp(-np.exp([[-3.5], [-3.0]]) * edges**1.4)
    chances = np.hstack([-np.diff(alive) * shares, alive[:, 1:] * -np.diff(shares, append=0)])
    data = pd.DataFrame({"time": np.tile(VISITS, 4), "status": np.tile(np.repeat([1, 0], 4), 2)})
    data["treat"] = np.repeat([0, 1], 8)

    def estimate(counts):
        with ignoring(cs.DataWarning):
            model = cs.ParametricPH.from_formula("time + status ~ treat", data, weights=counts)
            return model.fit().params.to_numpy()

    counts = 1e4 * chances.ravel()
    slopes = np.array([estimate(counts + d) - estimate(counts - d) for d in np.eye(16) / 2])
    variance = sum(
        np.diag(rows.T @ stats.multinomial.cov(10_000, [*chance, 0.05])[:8, :8] @ rows)
        for rows, chance in zip(np.split(slopes, 2), chances, strict=True)
    )
    table = shortcut_bias(params, VISITS, ARMS, 1e4, followed=FOLLOWED).loc["upper"]
    assert_allclose(table.actual_variance, variance, rtol=1e-6)


@pytest.mark.parametrize("shape", [0.2, 1, 8])
def test_exact_uncensored_weibull_times_have_their_known_variance(shape):
    plan = visit_precision({"Intercept": 0, "shape": shape}, np.array([0.5, 2, 1e6]) ** (1 / shape))
    assert_allclose((plan.efficiency * plan.bse**2)["shape"], 6 * (shape / np.pi) ** 2, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("baseline", TRUTH)
def test_the_unit_of_time_does_not_matter(baseline, unit):
    def results(unit):
        params = pd.Series(TRUTH[baseline])
        params["Intercept"] -= params.get("shape", 1) * np.log(unit)
        factor = np.where(params.index == "slope", unit, 1)
        given = {"arms": ARMS, "baseline": baseline, "followed": lambda t: 0.98 ** (t / unit)}
        plan = visit_precision(params / factor, VISITS * unit, **given)
        table = shortcut_bias(params / factor, VISITS * unit, **given).loc["upper"]
        errors = [plan.bse, table.bias, table.reported_variance**0.5, table.actual_variance**0.5]
        best = best_visits(params / factor, 2, horizon=24 * unit, **given)
        return np.vstack([np.array(errors) * factor, plan.efficiency])[:, 1:], best / unit

    (errors, best), (plain_errors, plain_best) = results(unit), results(1)
    assert_allclose(errors, plain_errors, rtol=1e-8)
    assert_allclose(best, plain_best, rtol=1e-5)


@pytest.mark.parametrize("function", [visit_precision, shortcut_bias])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"visits": [0, 3, 6]}, "Leave out the start"),
        ({"visits": [6, 3]}, "increasing"),
        ({"visits": [3, np.inf]}, "finite"),
        ({"visits": [3]}, "at least 2 visit"),
        ({"visits": VISITS * 1e4}, "same unit of time"),
        ({"followed": [1, 0, 0, 0]}, "that someone attends"),
        ({"followed": [0.9, 1, 1, 1]}, "never rising"),
        ({"followed": [95, 90, 80, 60]}, "between 0 and 1"),
        ({"followed": 0.9}, "one share for each"),
        ({"sizes": [10, 0]}, "positive"),
        ({"sizes": [10]}, "each of the 2"),
        ({"arms": {"treat": [1, 1]}}, "constant"),
        ({"arms": {"treat": [0, 1, np.nan]}}, "missing"),
        ({"arms": {"shape": [0, 1]}}, "Rename"),
        ({"baseline": "exponential"}, "Intercept, treat; it names Intercept, treat, shape"),
        ({"baseline": "lognormal"}, "must be one of"),
        ({"params": TRUTH["weibull"] | {"shape": 0}}, "shape in params must be positive"),
        ({"params": TRUTH["weibull"] | {"treat": np.nan}}, "treat in params must be finite"),
    ],
)
def test_refusals(function, change, message):
    with pytest.raises(ValueError, match=message):
        function(**{"params": TRUTH["weibull"], "visits": VISITS, "arms": ARMS} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_visits": 1}, "at least 2 visit"),
        ({"n_visits": 2.5}, "integer"),
        ({"target": "traet"}, "Did you mean 'treat'"),
        ({"horizon": -1}, "positive"),
        ({"followed": FOLLOWED}, "function of time"),
        ({"params": TRUTH["gompertz"], "baseline": "gompertz"}, "give a horizon"),
    ],
)
def test_refusals_of_the_search(change, message):
    with pytest.raises(ValueError, match=message):
        best_visits(**{"params": TRUTH["weibull"], "n_visits": 4, "arms": ARMS} | change)
