"""The piecewise and spline baselines."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.core.parametric.baselines import KNOTTED
from support import clustered, numerical_gradient

KIDNEY = "time + status ~ age + female"
ANY = "Interval(lower, upper, entry=np.minimum(entry, lower)) ~ x + z"


def build(formula, baseline, data=None, **options):
    data = cs.datasets.load("kidney") if data is None else data
    return cs.ParametricPH.from_formula(formula, data, baseline=baseline, **options)


def test_spline_on_kidney():
    res = build(KIDNEY, "spline").fit()
    assert_allclose(res.model.knots, [2, 23.246, 47.739, 155.498, 562], atol=5e-4)
    assert_allclose(res.params["age"], 0.003511, atol=5e-7)
    assert_allclose([res.params["female"], res.llf], [-0.85184, -331.62397], atol=5e-6, rtol=0)
    assert "2, 23.246, 47.7389, 155.498, 562" in res.summary().as_text()


@pytest.mark.parametrize("knots", [[4, 9], [1e-6, 1e6]])
@pytest.mark.parametrize("strata", ["", " + strata(site)"])
def test_two_knots_give_the_weibull(knots, strata):
    data = clustered((3,) * 40)
    spline = build(ANY + strata, "spline", data, knots=knots).fit()
    weibull = build(ANY + strata, "weibull", data).fit()
    assert_allclose(spline.llf, weibull.llf, rtol=1e-12)
    assert_allclose(spline.bse[["x", "z"]], weibull.bse[["x", "z"]], rtol=1e-7)
    for what in {"which": "quantile"}, {"which": "rmst", "times": 30}:
        assert_allclose(spline.predict(data[:4], **what), weibull.predict(data[:4], **what), 1e-7)


def test_piecewise_is_poisson_regression_on_split_rows():
    data, knots = clustered((3,) * 40), [3, 6, 10]
    assert data.query("status == 1").day.isin(knots).any()
    res = build("Surv(entry, day, status) ~ x + z", "piecewise", data, knots=knots).fit()
    parts = [
        data.assign(
            lived=np.minimum(data.day, end) - np.maximum(data.entry, start),
            failed=data.status * (data.day <= end),
            piece=start,
        )
        for start, end in zip([0, *knots], [*knots, np.inf], strict=True)
    ]
    split = pd.concat(parts, ignore_index=True).query("lived > 0")
    exog = np.column_stack(
        [np.ones(len(split)), split.x, split.z, np.equal.outer(split.piece.to_numpy(), knots)]
    )
    poisson = sm.Poisson(split.failed, exog, exposure=split.lived).fit(disp=0)
    assert_allclose(res.params, poisson.params, rtol=1e-7)
    assert_allclose(res.bse, poisson.bse, rtol=1e-7)
    assert_allclose(res.llf, poisson.llf - split.failed @ np.log(split.lived))


@pytest.mark.parametrize("name", KNOTTED)
def test_cumulative_hazards_against_numerical_integration(name):
    knots = np.array([0.01, 2, 3, 40])
    baseline = KNOTTED[name](knots)
    levels = np.array([[1.5], [-0.5], [0.7], [-2]])[: len(baseline.names)]
    lower = np.array([0, 0, 0.001, 1, 2, 2.5, 3 - 1e-13, 50, 50, 0.001])
    upper = np.array([0.004, 90, 2.5, 1 + 1e-13, 3, 2.6, 3, 50 + 1e-11, 500, 0.001 + 1e-16])

    def hazard(time):
        return np.exp(baseline.log_hazard(np.array([time]))(levels).value[0])

    def area(a, b):
        # By the share of the way along, since quad cannot bisect a span of a few hundred floats.
        inside = [(knot - a) / (b - a) for knot in knots if a < knot < b] or None
        options = {"points": inside, "epsabs": 0, "epsrel": 1e-11}
        return (b - a) * integrate.quad(lambda s: hazard(a + s * (b - a)), 0, 1, **options)[0]

    expected = np.log(list(map(area, lower, upper)))
    function = baseline.log_cumhaz(lower, upper)
    for params in levels, np.tile(levels, len(upper)):
        assert_allclose(function(params).value, expected, atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOTTED)
def test_nested_baselines_and_strata(name):
    data = clustered((3,) * 60)
    formula = "time + status ~ x"
    full = build(formula + " + strata(site)", name, data, knots=[2, 6, 10]).fit()
    pooled = build(formula, name, data, knots=[2, 6, 10]).fit()
    simpler = ["exponential", "weibull"] if name == "spline" else ["exponential"]
    tests = [(full, pooled)]
    for baseline in simpler:
        one = build(formula, baseline, data).fit()
        tests += [
            (pooled, one),
            (full, one),
            (full, build(full.model.formula, baseline, data).fit()),
        ]
    for large, small in tests:
        test = large.compare_lr_test(small)
        assert_allclose(test.statistic, 2 * (large.llf - small.llf))
        assert test.df == len(large.params) - len(small.params)
    with pytest.raises(ValueError, match="not a special case"):
        full.compare_lr_test(build(formula, "gompertz", data).fit())
    point = full.params.to_numpy() + 0.01
    expected = numerical_gradient(full.model.score, point, np.full(len(point), 1e-3))
    assert_allclose(full.model.hessian(point), expected, atol=1e-7)


def test_knots_are_saved_and_stay_fixed_in_a_bootstrap():
    options = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 3}}
    default = build(KIDNEY, "piecewise").fit(**options)
    given = build(KIDNEY, "piecewise", knots=pd.Series(default.model.knots)).fit(**options)
    assert_allclose(default.bootstrap_params, given.bootstrap_params)
    given.remove_data()
    assert pickle.loads(pickle.dumps(given)).model.knots.tolist() == [23, 43, 156]


def test_a_piece_without_events_is_explained():
    with pytest.raises(cs.DataError, match=r"no events after time 562,.*Remove the knot at 562"):
        build(KIDNEY, "piecewise", knots=[30, 562])
    data = pd.DataFrame({"t": [1, 2, 3, 4, 1, 2, 5, 6, 7, 8, 9, 10], "s": [*"aaaabbbbbbbb"]})
    with pytest.raises(cs.DataError, match="after time 5 in stratum a"):
        build("t ~ strata(s)", "piecewise", data, knots=[5])
    assert build("t ~ strata(s)", "piecewise", data).knots.tolist() == [2]


def test_knots_that_the_visits_cannot_resolve_are_refused():
    visits = pd.DataFrame({"lower": [0, 4, 4, 8, 4, 12], "upper": [4, 8, 8, 12, 12, np.inf]})
    formula = "Interval(lower, upper) ~ 1"
    for knots, blamed in ([4, 6, 8], 6), ([5], None), ([4, 6], None), ([1, 2], 1):
        if blamed is None:
            assert build(formula, "piecewise", visits, knots=knots).fit().bse.max() < 10
            continue
        with pytest.raises(cs.DataError, match=f"No visit tells the hazard before time {blamed} "):
            build(formula, "piecewise", visits, knots=knots)
    with pytest.raises(cs.DataError, match=r"3 periods.*4 knots"):
        build(formula, "spline", visits, knots=[2, 6, 8, 10])
    default = build(formula, "spline", visits).fit()
    assert len(default.model.knots) == 3
    assert_allclose(default.llf, cs.turnbull(formula, visits).llf)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "bar"), [(cs.ParametricPH, ""), (cs.FrailtyPH, " | g")])
def test_a_hazard_that_heads_for_zero_is_explained(model, bar):
    visits = pd.DataFrame({"lower": [0, 0, 0, 8, 8], "upper": [4, 4, 8, np.inf, np.inf]})
    visits["g"] = [0, 0, 1, 1, 2]
    formula = f"Interval(lower, upper) ~ 1{bar}"
    with pytest.warns((ConvergenceWarning, cs.BoundaryWarning)) as caught:
        model.from_formula(formula, visits, baseline="piecewise", knots=[4]).fit()
    assert "fewer `knots`" in str(caught[-1].message)


def test_a_spline_that_cannot_start_at_zero_gives_no_curves():
    model = build("Surv(time / 2, time, status) ~ 1", "spline", knots=[1, np.e])
    assert np.isfinite(model.loglike([0, -1.5]))
    assert build("time + status ~ 1", "spline", knots=[1, np.e]).loglike([0, -1.5]) == -np.inf
    with pytest.raises(ValueError, match="no survival curve"):
        model.predict([0, -1.5], which="survival", times=[3])


@pytest.mark.parametrize("knots", [4, "a", [], [5], [0, 5], [9, 5], [5, 5], [5, np.nan], [[1, 2]]])
def test_bad_knots_are_refused(knots):
    with pytest.raises(ValueError, match="knots"):
        build(KIDNEY, "spline", knots=knots)


def test_knots_need_a_baseline_and_events_that_can_use_them():
    with pytest.raises(ValueError, match="has no knots"):
        build(KIDNEY, "weibull", knots=[5, 9])
    for name in KNOTTED:
        with pytest.raises(cs.DataError, match="too few distinct event times"):
            build("t ~ 1", name, {"t": [3, 3, 3]})
