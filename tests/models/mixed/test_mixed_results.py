"""Boundaries, tests, effects, predictions and simulation from a mixed model."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import clustersurv as cs
from mixed_data import levels, twins
from support import few_slopes, ignoring

DATA = levels(32, 9, seed=6, slope=0.9, ward=0.6, crossed=0.5)
MODELS = ["MixedCox", "MixedPH", "MixedAFT"]
CORR = "corr(Intercept,x|g)"


def build(model, terms, data=DATA, **options):
    return getattr(cs, model).from_formula(f"time + status ~ x + z + {terms}", data, **options)


@cache
def fitted(model, terms, **options):
    with ignoring(cs.BiasWarning):
        return build(model, terms, **options).fit()


def alike(slope=0.0):
    """Copies of one centre, whose times are stretched only so that a slope goes with a level."""
    one = levels(1, 16, seed=4, intercept=0)
    parts = [
        one.assign(g=g, time=one.time * np.exp(slope * shift * (1 + one.x)))
        for g, shift in enumerate(np.linspace(-1, 1, 8))
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "plain"), [("MixedCox", "CoxPH"), ("MixedPH", "ParametricPH")])
@few_slopes
def test_without_variation_the_fit_is_the_fixed_model(model, plain):
    with pytest.warns(cs.BoundaryWarning, match=r"`sd\(x\|g\)` (is|are) estimated at zero"):
        res = build(model, "(x | g)", alike()).fit()
    fixed = build(plain, "1", alike()).fit()
    assert res.converged
    assert_allclose(res.params, [*fixed.params, 0, 0, np.nan], atol=1e-7)
    assert_allclose(res.bse, [*fixed.bse, *[np.nan] * 3], rtol=1e-6)
    assert_allclose([res.llf, res.model.loglike(res.params)], fixed.llf, rtol=1e-12)
    assert res.test_dependence().pvalue == 1
    assert_allclose(res.wald_test("x = 0").statistic, fixed.wald_test("x = 0").statistic, 1e-5)
    assert not res.random_effects.to_numpy().any()
    asked = {"which": "survival", "times": 1}
    ours, theirs = (r.get_prediction(DATA[:2], **asked).summary_frame() for r in (res, fixed))
    assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"), [("MixedCox", {}), ("MixedPH", {}), ("MixedPH", {"nodes": 1})]
)
@few_slopes
def test_a_correlation_of_one_is_a_single_slope(model, options):
    data = alike(0.8)
    with pytest.warns(cs.BoundaryWarning, match="estimated at 1, which has no standard error"):
        res = build(model, "(x | g)", data, **options).fit()
    assert res.converged
    assert res.params[CORR] == 1
    assert np.isnan(res.bse).tolist() == (res.params.index == CORR).tolist()
    loading = res.params["sd(Intercept|g)"] + res.params["sd(x|g)"] * data.x
    single = build(model, "(0 + u | g)", data.assign(u=loading), **options).fit()
    assert_allclose([single.llf, single.params.iloc[-1]], [res.llf, 1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("terms", ["(x | g)", "(x + z | g)", "(x | g/w)", "(1 | g) + (1 | c)"])
def test_a_boundary_is_never_a_failure(model, terms):
    for seed in range(4):
        with ignoring(cs.BoundaryWarning, cs.BiasWarning):
            res = build(model, terms, levels(10, 12, seed, intercept=0.4 * (seed % 2))).fit()
        assert res.converged
        assert np.isfinite(res.bse[["x", "z"]]).all()


@pytest.mark.slow
def test_separation_is_named():
    data = DATA.assign(status=DATA.status * (1 - DATA.x))
    for model in "MixedCox", "MixedPH":
        with pytest.warns(cs.SeparationWarning, match=r"`x` \(-inf\)"):
            res = build(model, "(1 | g)", data).fit()
        with ignoring(cs.BiasWarning):
            others = (
                getattr(cs, model).from_formula("time + status ~ z | g", data[data.x == 0]).fit()
            )
        assert_allclose(res.params.drop("x"), others.params, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["MixedCox", "MixedPH"])
def test_likelihood_ratios_know_their_boundaries(model):
    whole, apart, one = (fitted(model, t) for t in ("(x | g)", "(x || g)", "(1 | g)"))
    test = whole.compare_lr_test(one)
    assert_allclose(test.statistic, 2 * (whole.llf - one.llf))
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, [1, 2]).mean())
    test = apart.compare_lr_test(one)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    test = whole.compare_lr_test(apart)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1))
    none = fitted("CoxPH" if model == "MixedCox" else "ParametricPH", "1")
    for test in whole.test_dependence(), whole.compare_lr_test(none):
        assert_allclose(test[:2], [2 * (whole.llf - none.llf), stats.chi2.sf(test.statistic, 3)])
        assert "conservative" in repr(test)
    with pytest.raises(ValueError, match="not a special case"):
        whole.compare_lr_test(fitted(model, "(1 | c)"))
    with pytest.raises(ValueError, match="not a special case"), ignoring(cs.BoundaryWarning):
        whole.compare_lr_test(build(model, "(1 | I(np.arange(len(x)) % 5))").fit())
    for constraint, expected in [({CORR: 0}, apart), ("sd(x|g) = 0", one)]:
        held = whole.model.fit_constrained(constraint)
        assert_allclose([held.llf, held.aic], [expected.llf, expected.aic], atol=1e-5)
    with pytest.raises(ValueError, match="cannot tie it"):
        whole.model.fit_constrained("sd(x|g) = sd(Intercept|g)")
    with pytest.raises(ValueError, match=r"must lie in \[-1, 1\]"):
        whole.model.fit_constrained({CORR: 1.5})


@pytest.mark.slow
def test_a_laplace_fit_is_compared_with_laplace_and_a_frailty_with_its_sd():
    crossed, one = fitted("MixedPH", "(1 | g) + (1 | c)"), fitted("MixedPH", "(1 | g)")
    laplace = fitted("MixedPH", "(1 | g)", nodes=1)
    assert abs(laplace.llf - one.llf) > 0.01
    assert_allclose(crossed.compare_lr_test(one).statistic, 2 * (crossed.llf - laplace.llf))
    frailty = build("FrailtyPH", "1 | g", frailty="lognormal").fit()
    whole = fitted("MixedPH", "(x | g)")
    assert_allclose(whole.compare_lr_test(frailty), whole.compare_lr_test(one), rtol=1e-6)
    assert len(cs.compare([whole, one, frailty]).results) == 3


@pytest.mark.slow
@pytest.mark.parametrize("model", ["MixedPH", pytest.param("MixedCox", marks=pytest.mark.slow)])
def test_limits_of_variances(model):
    res = fitted(model, "(x | g)")
    margin = stats.norm.isf(0.025) * res.bse[CORR] / (1 - res.params[CORR] ** 2)
    assert_allclose(
        np.arctanh(res.conf_int().loc[CORR]),
        np.arctanh(res.params[CORR]) + margin * np.array([-1, 1]),
    )
    for name in "sd(x|g)", CORR:
        for limit in res.plausibility_interval(name, 0.4):
            assert_allclose(
                res.llf - res.model.fit_constrained({name: limit}).llf, -np.log(0.4), atol=1e-5
            )


@pytest.mark.slow
def test_a_cox_coefficients_profile_does_not_lean():
    with ignoring(cs.BiasWarning):
        res = build("MixedCox", "(1 | g)", levels(2000, 2, intercept=1.0)).fit()
    assert abs(res.model.score(res.params)[0] * res.bse["x"]) > 0.05
    limits = (np.array(res.plausibility_interval("x")) - res.params["x"]) / res.bse["x"]
    assert_allclose(limits, [-1.96, 1.96], atol=0.1)


def posterior_by_brute_force(res, rows):
    """Return a grid of one centre's intercepts and slopes, and their posterior probabilities."""
    level, x, z, shape, first, second, r = res.params
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), axis=-1).reshape(-1, 2)
    covariance = [[first**2, r * first * second], [r * first * second, second**2]]
    eta = (level + x * rows.x + z * rows.z).to_numpy() + grid @ [np.ones(len(rows)), rows.x]
    logs = (rows.status.to_numpy() * eta - np.exp(eta) * rows.time.to_numpy() ** shape).sum(axis=1)
    return grid, special.softmax(logs + stats.multivariate_normal.logpdf(grid, cov=covariance))


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "error"), [(None, 1e-5), (1, 0.01)])
def test_effects_and_curves_against_brute_force(nodes, error):
    res, new = (
        fitted("MixedPH", "(x | g)", nodes=nodes),
        pd.DataFrame({"x": [0, 1], "z": 0, "g": 3}),
    )
    eta = res.predict(new).to_numpy()

    def survival(grid, weights):
        return weights @ np.exp(-np.exp(eta + grid @ [[1, 1], [0, 1]]))

    prior = posterior_by_brute_force(res, DATA[:0])
    assert_allclose(res.predict(new, which="survival", times=1)[1], survival(*prior), atol=1e-8)
    grid, weights = posterior_by_brute_force(res, DATA[DATA.g == 3])
    mean = weights @ grid
    assert_allclose(res.predict(new, conditional=True), eta + np.cumsum(mean), atol=error)
    # A row's posterior is taken as normal.
    own = res.predict(new, which="survival", times=1, conditional=True)[1]
    assert_allclose(own, survival(grid, weights), atol=0.01)
    if nodes is None:
        expected = np.column_stack([mean, np.sqrt(weights @ (grid - mean) ** 2)])
        assert_allclose(res.random_effects.xs(3, level="level").iloc[:, :2], expected, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size", "error"), [(40, 20, 0.002), (300, 2, 0.01)])
def test_cox_curves_are_those_of_the_exact_frailty(count, size, error):
    data, formula = levels(count, size, seed=2), "time + status ~ x + z | g"
    with ignoring(cs.BiasWarning):
        res = cs.MixedCox.from_formula(formula, data).fit()
    exact = cs.FrailtyCox.from_formula(formula, data, frailty="lognormal").fit()
    for asked in {"which": "survival", "times": [0.5, 1.5]}, {"which": "rmst", "times": 1.5}:
        for conditional in [False, True][: 1 + (size > 2)]:
            ours, theirs = (
                r.get_prediction(data[:4], **asked, conditional=conditional).summary_frame()
                for r in (res, exact)
            )
            assert_allclose(ours.iloc[:, 0], theirs.iloc[:, 0], atol=error * (1 + 2 * conditional))
            assert_allclose(ours.iloc[:, 1], theirs.iloc[:, 1], rtol=0.06)
    ours, theirs = (r.standardize("x", times=[0.5, 1.5]).table for r in (res, exact))
    assert_allclose(ours.estimate, theirs.estimate, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("terms", ["(x | g)", "(z || g)", "(1 | g) + (1 | c)"])
def test_standardize_averages_the_predictions(model, terms):
    with ignoring(cs.BiasWarning, cs.BoundaryWarning):
        res = fitted(model, terms)
        found = res.standardize("x", times=1).table
        one = res.standardize("x", times=1, data=DATA[:1]).table
    for x in 0, 1:
        by_row = res.get_prediction(DATA.assign(x=x), which="survival", times=1).summary_frame()
        assert_allclose(found.estimate.iloc[x], by_row.iloc[:, 0].mean(), atol=1e-8)
        if "Laplace" in res.summary().as_text():  # under quadrature the errors are a sandwich
            assert_allclose(one.std_error.iloc[x], by_row.iloc[0, 1], rtol=0.03)


@pytest.mark.slow
def test_a_new_centres_ratio():
    res = fitted("MixedCox", "(x | g)")
    margin = stats.t.isf(0.05, 30) * np.hypot(res.params["sd(x|g)"], res.bse["x"])
    expected = [*np.exp(res.params["x"] + np.array([0, -margin, margin])), 30]
    assert_allclose(res.prediction_interval(0.1).loc["x"], expected)
    with pytest.raises(ValueError, match="needs a term with both"):
        fitted("MixedCox", "(1 | g)").prediction_interval()
    with pytest.raises(ValueError, match="differs from pair to pair"):
        _ = res.kendall_tau


@pytest.mark.slow
def test_new_rows_need_known_levels_only_for_conditional_predictions():
    res = fitted("MixedCox", "(1 | g/w)")
    new = DATA[:3].assign(w=[0, np.nan, 1])
    assert res.predict(new.drop(columns=["g", "w"]), which="survival", times=1).notna().all().all()
    assert res.predict(new, conditional=True).isna().tolist() == [False, True, False]
    assert res.predict(new[1:2], which="survival", times=1, conditional=True).isna().all().all()
    assert_allclose(res.predict(DATA, conditional=True), res.predict(conditional=True))
    with pytest.raises(cs.DataError, match=r"grouping `g:w` has \(0, 9\), which the fit has not"):
        res.predict(new.assign(w=9), conditional=True)
    for model in MODELS:
        other, asked = (
            fitted(model, "(x || g)"),
            {"which": "survival", "times": 1, "conditional": True},
        )
        alone = other.get_prediction(DATA[40:41], **asked).summary_frame()
        assert_allclose(alone, other.get_prediction(DATA[40:60], **asked).summary_frame()[:1])
    assert res.random_effects.index[-1] == ("g:w", "Intercept", (31, 2))
    assert res.concordance(DATA) == res.concordance()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Laplace's approximation misjudges")
def test_a_level_that_is_never_at_risk_keeps_its_prior():
    early = DATA[:2].assign(g=[0, 32], w=7, time=DATA.time.min() / 2, status=0)
    res, before = (
        build("MixedCox", "(1 | g/w)", pd.concat([DATA, early])).fit(),
        fitted("MixedCox", "(1 | g/w)"),
    )
    assert_allclose(res.params, before.params, atol=1e-7)
    last = res.random_effects.groupby("grouping").last()
    assert_allclose(last[["estimate", "sd"]], np.column_stack([[0, 0], res.params[2:]]), atol=1e-9)


@pytest.mark.slow
def test_start_stop_pieces_change_nothing_and_curves_follow_time():
    pieces = cs.split_times(DATA, "time", "status", at=[0.6])
    formula = "Surv(start, time, status) ~ x + z{} + (x | g)"
    res = cs.MixedCox.from_formula(formula.format(""), pieces).fit()
    whole = fitted("MixedCox", "(x | g)")
    assert_allclose(res.params, whole.params, atol=1e-7)
    by_row = res.residuals(conditional=True).groupby(level=0).sum()
    assert_allclose(by_row, whole.residuals(conditional=True), atol=1e-6)
    with pytest.raises(ValueError, match=r"Use residuals\(conditional=True\)"):
        res.residuals()
    model = cs.MixedCox.from_formula(formula.format(" + I(z * (time > 0.6))"), pieces)
    held = model.fit_constrained({model.exog_names[2]: 0})
    for conditional in False, True:
        asked = {"which": "survival", "times": [0.5, 1], "conditional": conditional}
        ours, theirs = (r.get_prediction(DATA[:2], **asked).summary_frame() for r in (held, whole))
        assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.slow
@few_slopes
def test_the_jackknife_leaves_out_whole_centres():
    data = levels(5, 30, slope=1.0, ward=0.8)
    res = build("MixedCox", "(1 | g:w) + (0 + x | g)", data).fit(cov_type="jackknife")
    with ignoring(cs.BoundaryWarning):
        refits = [
            build("MixedCox", "(1 | g:w) + (0 + x | g)", data[data.g != g]).fit().params
            for g in range(5)
        ]
    assert_allclose(res.bse, 2 * np.std(refits, axis=0), rtol=1e-5)
    assert np.isfinite(res.standardize("x", times=1).table.std_error).all()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "terms"), [("MixedCox", "(x | g)"), ("MixedAFT", "(1 | g/w)")])
def test_a_refit_to_simulated_times_finds_the_parameters(model, terms):
    res = build(model, terms, levels(600, 12, slope=0.8, ward=0.6)).fit()
    again = build(model, terms, pickle.loads(pickle.dumps(res)).simulate(seed=1)).fit()
    assert (abs(again.params - res.params) < 3 * res.bse).all()


@pytest.mark.slow
def test_simulated_twins_are_related_and_survive_to_entry():
    data, relatedness = twins(3000, genetic=1.2)
    data["entry"] = 0.15
    data = data[data.groupby("pair").time.transform("min") > 0.15]
    formula, options = (
        "Surv(entry, time, status) ~ x | id",
        {"relatedness": relatedness, "truncation": "conditional"},
    )
    res = cs.MixedPH.from_formula(formula, data, **options).fit()
    assert (abs(res.params - [0, 0.5, 1.5, 1.2, 0.6]) < 3 * res.bse).all()
    again = cs.MixedPH.from_formula(formula, res.simulate(seed=1), **options).fit()
    assert (abs(again.params - res.params) < 3 * res.bse).all()


@pytest.mark.slow
def test_the_caterpillar_plot_has_a_panel_for_each_effect():
    res = fitted("MixedCox", "(x | g)")
    figure = cs.graphics.plot_random_effects(res)
    assert [ax.get_title().split(",")[0] for ax in figure.axes] == ["Intercept by g", "x by g"]
    drawn = figure.axes[1].lines[0].get_ydata()
    assert_allclose(drawn, np.sort(res.random_effects.query("term == 'x'").estimate))
    with pytest.raises(ValueError, match=r"Add term='Intercept\|g'"):
        cs.graphics.plot_random_effects(res, ax=figure.axes[0])
    assert len(cs.graphics.plot_random_effects(res, term="x|g").axes) == 1
    plt.close("all")


def test_a_huge_sd_warns_but_small_units_of_a_slope_do_not():
    data = pd.DataFrame({"g": np.arange(60) // 6, "x": [0, 1] * 30})
    data["time"] = 1 + data.g + np.random.default_rng(0).uniform(0, 0.01, 60)
    with pytest.warns(cs.BiasWarning, match="effects of `g` have an SD of .* on the log hazard"):
        cs.MixedCox.from_formula("time ~ x + (1 | g)", data).fit()
    small = DATA.assign(x=DATA.x / 1000)
    res = cs.MixedCox.from_formula("time + status ~ x + (0 + x | g)", small).fit()
    assert res.params.iloc[-1] > 100


def test_a_kinship_shows_no_arrays_of_its_storage():
    found = cs.kinship([1, 2, 3], father=[0, 0, 1], mother=[0, 0, 2])
    assert {name for name in dir(found) if name[0] != "_"} == {
        "ids",
        "matrix",
        "to_frame",
        "toarray",
    }
