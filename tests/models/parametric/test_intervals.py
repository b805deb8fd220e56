"""Interval-censored regression against Peng's cases, exact arithmetic and limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import clustersurv as cs
from support import assert_fit_matches, case_data, clustered, ignoring, reference

CASES = reference("interval")
HAZARDS = ("exponential", "weibull", "gompertz")
BREAST = "Interval(lower, upper) ~ chemo"


def model_and_options(dist):
    if dist in HAZARDS:
        return cs.ParametricPH, {"baseline": dist}
    return cs.ParametricAFT, {"dist": dist.removesuffix("_aft")}


def of_kind(kind):
    return pytest.mark.parametrize(
        "name", [n for n, c in CASES.items() if c["options"]["kind"] == kind]
    )


@of_kind("fit")
def test_fit(name):
    case, options = CASES[name], CASES[name]["options"]
    kind, chosen = model_and_options(options["dist"])
    entry = ", entry=entry" if "entry" in options else ""
    formula = f"Interval(lower, upper{entry}) ~ {' + '.join(case['covariates']) or 1}"
    formula += " | pair" * ("cluster" in options)
    model = kind.from_formula(formula, case_data(case), point=options.get("point"), **chosen)
    with ignoring(*[cs.BiasWarning] * ("point" in options)):
        res = model.fit(cov_type="nonrobust")
    assert_fit_matches(res, case, in_se=1e-6, rtol_se=1e-6, names={"gamma": "slope"})
    if "bse_cluster" in case:
        assert_allclose(model.fit().bse, list(case["bse_cluster"].values()), rtol=1e-6)
    if "tests" in case:
        tests = case["tests"]
        ours = [res.wald_test(tests["null"]).statistic, res.llr, res.score_test().statistic]
        assert_allclose(ours, [tests["wald"], tests["lr"], tests["score"]], rtol=1e-6)


@of_kind("rows")
def test_extreme_rows(name):
    """Widths down to 1e-12 and both far tails, against arithmetic of hundreds of digits."""
    kind, options = model_and_options(CASES[name]["options"]["dist"])
    params = list(CASES[name]["params"].values())
    for row in CASES[name]["rows"]:
        upper = np.inf if row["upper"] is None else row["upper"]
        # A model needs an event, so a plain one stands beside the row, and is then taken away.
        both = kind([row["lower"], 7], np.ones(2), upper=[upper, 7], **options)
        plain = kind([7], np.ones(1), **options)
        for method, key in ("loglike", "loglike"), ("score", "score"), ("hessian", "hessian"):
            ours = getattr(both, method)(params) - getattr(plain, method)(params)
            assert_allclose(ours, row[key], rtol=1e-9, atol=1e-9, err_msg=f"{key} of {row}")


def test_one_group_with_equal_widths_has_a_closed_form():
    lower = np.array([0, 2, 800, 3, 5, 9.0])
    upper = np.where([1, 1, 1, 1, 0, 0], lower + 1.5, np.inf)
    res = cs.ParametricPH(lower, np.ones(6), upper=upper, baseline="exponential").fit()
    assert_allclose(np.exp(res.params), np.log1p(1.5 * 4 / lower.sum()) / 1.5)
    far = cs.ParametricPH([800], np.ones(1), upper=[801], baseline="exponential")
    assert_allclose(far.loglike([0.0]), -800 + np.log1p(-np.exp(-1)))


MODELS = [
    *(
        model_and_options(dist)
        for dist in (*HAZARDS, "weibull_aft", "lognormal", "loglogistic", "gumbel")
    ),
    (cs.FrailtyPH, {}),
    (cs.FrailtyAFT, {}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), MODELS)
def test_shrinking_intervals_reach_the_exact_fit(model, options):
    data = clustered([3] * 40, seed=2)
    exact = model.from_formula("time + status ~ x + z | g", data, **options).fit()
    for width in 1e-2, 1e-6, 1e-12:
        narrow = data.assign(upper=(data.time * (1 + width)).where(data.status == 1))
        res = model.from_formula("Interval(time, upper) ~ x + z | g", narrow, **options).fit()
        assert_allclose((res.params - exact.params) / exact.bse, 0, atol=10 * width + 1e-8)
        assert_allclose(res.bse, exact.bse, rtol=3 * width + 1e-7)
    assert_allclose(res.llf - np.log(narrow.upper - narrow.time).sum(), exact.llf, rtol=1e-10)


def test_current_status_data_are_a_binary_regression():
    from statsmodels.discrete.discrete_model import Probit

    data = clustered([1] * 300, censored=0)
    data["visit"] = np.random.default_rng(0).uniform(1, 20, 300)
    data["failed"] = (data.time <= data.visit).astype(int)
    data["lower"], data["upper"] = (
        data.visit.mask(data.failed == 1),
        data.visit.mask(data.failed == 0),
    )
    res = cs.ParametricAFT.from_formula("Interval(lower, upper) ~ x", data, dist="lognormal").fit()
    probit = Probit.from_formula("failed ~ x + np.log(visit)", data).fit(disp=0)
    assert_allclose(np.append(-res.params[:2], 1) / res.params["sigma"], probit.params, rtol=1e-6)
    assert_allclose(res.llf, probit.llf)


def test_a_group_that_is_all_left_censored_has_no_estimate():
    breast = cs.datasets.load("breast_cosmesis")
    breast.loc[breast.chemo == 1, ["lower", "upper"]] = 0, 20
    with pytest.warns(cs.SeparationWarning, match=r"`chemo` \(\+inf\)"):
        cs.ParametricPH.from_formula(BREAST, breast).fit()


def test_shortcuts_warn_and_are_set_beside_the_true_fit():
    breast = cs.datasets.load("breast_cosmesis")
    with pytest.warns(cs.BiasWarning, match="56 intervals"):
        shortcut = cs.ParametricPH.from_formula(BREAST, breast, point="upper").fit()
    true = cs.ParametricPH.from_formula(BREAST, breast).fit()
    table, stored = true.compare_points(), CASES["breast_cosmesis_weibull"]
    pd.testing.assert_frame_equal(shortcut.compare_points(), table)
    for point in "midpoint", "upper":
        case = CASES[f"breast_cosmesis_weibull_{point}"]
        assert_allclose(
            table.loc[point, "shift"], pd.Series(case["params"]) - pd.Series(stored["params"]), 1e-5
        )
        assert_allclose(
            table.loc[point, "variance_ratio"],
            (pd.Series(case["bse"]) / pd.Series(stored["bse"])) ** 2,
            1e-5,
        )
    assert np.isnan(cs.compare([true, shortcut]).table.aic).tolist() == [False, True]


def test_gumbel_times_have_quantiles_and_offsets_on_their_own_scale():
    breast = cs.datasets.load("breast_cosmesis")
    res = cs.ParametricAFT.from_formula(BREAST, breast, dist="gumbel").fit()
    law = stats.gumbel_l(res.params[:2].sum(), res.params["sigma"])
    frame = res.get_prediction({"chemo": 1}, which="quantile", q=[0.01, 0.5]).summary_frame()
    assert_allclose(frame.predicted, law.ppf([0.01, 0.5]))
    assert frame.ci_lower.iloc[0] < frame.predicted.iloc[0] < 0
    moved = cs.ParametricAFT.from_formula(
        f"{BREAST} + offset(3 * chemo)", breast, dist="gumbel"
    ).fit()
    assert_allclose(moved.params + np.array([0, 3, 0]), res.params)
    with pytest.raises(ValueError, match="no time ratio"):
        res.time_ratios()


def test_a_falling_gompertz_hazard_leaves_some_who_never_fail():
    model = cs.ParametricPH([1, 2], np.ones(2), [1, 0], baseline="gompertz")
    assert_allclose(model.loglike([0, -1]), -1 + np.expm1(-1) + np.expm1(-2))
    quantiles = model.predict([0, -1], [[1]], which="quantile", q=[0.5, 0.7])
    assert_allclose(quantiles, [[-np.log1p(-np.log(2)), np.inf]])


@pytest.mark.slow
def test_frailty_with_many_intervals_in_a_cluster_matches_direct_integration():
    data = clustered([1, 2, 60, 400], seed=1)
    model = cs.FrailtyPH.from_formula("Interval(lower, upper) ~ x | g", data)
    intercept, beta, shape, theta = -3.2, 0.6, 1.4, 1.7
    total = 0.0
    for _, part in data.groupby("g"):
        risk, exact = (
            np.exp(intercept + beta * part.x).to_numpy(),
            (part.lower == part.upper).to_numpy(),
        )
        low, high = (
            risk * end.fillna(np.inf).to_numpy() ** shape for end in (part.lower, part.upper)
        )
        hazard = (shape * low / part.lower.to_numpy().clip(1e-300))[exact]

        def log_integrand(w, low=low, high=high, exact=exact, hazard=hazard):
            u = np.exp(w)
            windows = np.log(-np.expm1(-u * (high - low)[~exact])).sum()
            prior = stats.gamma.logpdf(u, 1 / theta, scale=theta) + w
            return prior - u * low.sum() + windows + np.log(u * hazard).sum()

        grid = np.linspace(-6, 3, 91)
        heights = [log_integrand(w) for w in grid]
        top, mode = max(heights), grid[np.argmax(heights)]
        area = integrate.quad(
            lambda w, top=top: np.exp(log_integrand(w) - top),
            -60,
            6,
            points=mode + np.array([-1, 0, 1]),
            epsabs=1e-12,
        )
        total += top + np.log(area[0])
    assert_allclose(model.loglike([intercept, beta, shape, theta]), total, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_frailty_with_intervals_can_end_at_zero():
    data = clustered([2] * 60, theta=0, seed=0)
    with pytest.warns(cs.BoundaryWarning):
        res = cs.FrailtyPH.from_formula("Interval(lower, upper) ~ x + z | g", data).fit()
    plain = cs.ParametricPH.from_formula("Interval(lower, upper) ~ x + z", data).fit()
    assert_allclose([res.params[:-1], res.bse[:-1]], [plain.params, plain.bse], rtol=1e-6)
    assert res.conf_int().loc["theta", 1] > 0
