import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from clustersurv.core.frailty.em import expectation_maximisation
from clustersurv.core.optimise.newton import maximise
from support import female_rats, ignoring

FORMULA = "time + status ~ x + z | g"
SIZES = {
    "small": [1, 2, 3, 6] * 10,
    "singletons and pairs": [1, 2] * 150,
    "one to 3000": [1] * 30 + [2, 5, 20, 100] * 2 + [3000],
    "few and large": [300, 150, 40, 70, 5, 100],
}


def simulate(sizes, ratio, censored, sigma=0.5):
    """Lognormal times, with sigma_cluster equal to ``ratio`` times sigma."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(len(SIZES[sizes])), SIZES[sizes])
    x, z = rng.integers(0, 2, len(g)) * 1.0, rng.normal(size=len(g))
    noise = ratio * rng.normal(size=g.max() + 1)[g] + rng.normal(size=len(g))
    y, end = 1 + sigma * (x - 0.6 * z + noise), rng.normal(0, 0.6 * sigma, len(g))
    end += np.quantile(y - end, 1 - censored) if censored else np.inf
    columns = {"time": np.exp(np.minimum(y, end)), "status": (y <= end) * 1}
    return pd.DataFrame({"g": g, "x": x, "z": z, "w": 1 + g % 3, **columns})


def fit(data, **arguments):
    return cs.FrailtyAFT.from_formula(FORMULA, data).fit(**arguments)


def residuals(data, params):
    return np.log(data.time) - params["Intercept"] - params["x"] * data.x - params["z"] * data.z


@pytest.mark.parametrize("ratio", [0.5, 10, 1000])
def test_uncensored_fit_has_the_normal_closed_forms(ratio):
    data = simulate("small", ratio, 0, sigma=0.5 / ratio)
    res = fit(data)
    between, within = res.params.iloc[-2:] ** 2
    groups = residuals(data, res.params).groupby(data.g)
    llf = sum(
        stats.multivariate_normal.logpdf(e, cov=between + within * np.eye(len(e)))
        for _, e in groups
    )
    assert_allclose(res.llf, llf - np.log(data.time).sum(), rtol=0, atol=1e-7)
    variance = 1 / (1 / between + groups.size() / within)
    mean, sd = variance * groups.sum() / within, np.sqrt(variance)
    expected = np.column_stack([mean, sd, *stats.norm.interval(0.9, mean, sd)])
    assert_allclose(res.get_random_effects(0.1), expected, rtol=0, atol=1e-6 * sd.min())


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, 10])
def test_uncensored_fit_matches_mixedlm(ratio):
    data = simulate("small", ratio, 0)
    res = fit(data)
    exog = np.column_stack([np.ones(len(data)), data.x, data.z])
    peer = MixedLM(np.log(data.time).to_numpy(), exog, data.g.to_numpy())
    peer = peer.fit(reml=False, method="bfgs", gtol=1e-8)
    assert_allclose(res.params, [*peer.fe_params, peer.cov_re[0, 0] ** 0.5, peer.scale**0.5], 1e-5)
    assert_allclose(res.bse.iloc[:3], peer.bse_fe, rtol=1e-4)
    assert_allclose(res.llf + np.log(data.time).sum(), peer.llf, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "em"])
def test_zero_boundary_gives_lognormal_regression(method):
    data = simulate("singletons and pairs", 0, 0.9)
    with pytest.warns(cs.BoundaryWarning, match="sigma_cluster"):
        res = fit(data, method=method)
    others = res.params.drop("sigma_cluster")

    def minus_llf(values):
        e = residuals(data, dict(zip(others.index, values, strict=True))) / values[-1]
        exact = stats.norm.logpdf(e) - np.log(values[-1] * data.time)
        return -np.where(data.status, exact, special.log_ndtr(-e)).sum()

    plain = optimize.minimize(minus_llf, others + 0.02, jac="3-point", tol=1e-7)
    assert_allclose([*others, res.llf], [*plain.x, -plain.fun], atol=1e-6)
    assert res.converged
    assert res.params["sigma_cluster"] == res.intraclass_correlation == res.kendall_tau == 0
    assert np.isnan(res.bse["sigma_cluster"])
    assert tuple(res.test_dependence()) == (0, 1, 1)
    assert not res.random_effects.to_numpy().any()
    lower, upper = res.conf_int().loc["sigma_cluster"]
    drop = res.llf - res.model.fit_constrained({"sigma_cluster": upper}).llf
    assert_allclose([lower, 2 * drop], [0, 3.8414588], rtol=1e-6)
    median = res.predict({"x": [0], "z": [0]}, which="quantile")
    assert_allclose(median, np.exp(others["Intercept"]))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", list(SIZES)[1:])
@pytest.mark.parametrize(("ratio", "censored"), [(0, 0), (0.1, 0.9), (1, 0.9), (10, 0), (10, 0.9)])
def test_default_start_reaches_the_maximum_on_hard_data(sizes, ratio, censored):
    with ignoring(cs.BoundaryWarning):
        res = fit(simulate(sizes, ratio, censored))
    assert res.converged
    assert res.llf >= res.model.loglike([1, 0.5, -0.3, 0.5 * ratio, 0.5])
    assert abs(res.params["z"] + 0.3) < 4 * res.bse["z"]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1e-6, 10])
@pytest.mark.parametrize("method", ["newton", "em"])
def test_a_power_of_the_times_only_rescales_the_fit(sigma, method):
    usual, res = (
        fit(simulate("small", 1, 0.3)),
        fit(simulate("small", 1, 0.3, sigma), method=method),
    )
    assert_allclose(res.params.iloc[1:] / sigma, usual.params.iloc[1:] / 0.5, rtol=1e-6)


def test_an_em_step_without_censoring_has_the_normal_closed_form():
    data = simulate("small", 1, 0)
    likelihood = cs.FrailtyAFT.from_formula(FORMULA, data)._likelihood
    start = np.array([0.5, 0.0, 0.0, 0.7, 0.9])
    y, x = np.log(data.time), np.column_stack([np.ones(len(data)), data.x, data.z])
    variance = 1 / (1 / 0.7**2 + np.bincount(data.g) / 0.9**2)
    mean = variance * np.bincount(data.g, y - x @ start[:3]) / 0.9**2
    beta, squares = np.linalg.lstsq(x, y - mean[data.g], rcond=None)[:2]
    variances = np.mean(mean**2 + variance), squares[0] / len(y) + variance[data.g].mean()
    step = expectation_maximisation(likelihood, likelihood.space.working(start), 1, False)[0]
    assert_allclose(likelihood.space.report(step), [*beta, *np.sqrt(variances)], rtol=1e-7)


@pytest.mark.slow
def test_plain_em_climbs_to_the_maximum_and_acceleration_is_far_quicker():
    data = simulate("small", 1, 0.4)
    likelihood = cs.FrailtyAFT.from_formula(FORMULA, data, weights="w")._likelihood
    best, start = maximise(likelihood), likelihood.start()
    plain, many = expectation_maximisation(likelihood, start, 1000, accelerate=False)
    quick, few = expectation_maximisation(likelihood, start, 1000)
    assert_allclose([plain, quick], [best.params] * 2, atol=1e-6)
    assert 5 * few < many < 1000
    path = [expectation_maximisation(likelihood, start, n, False)[0] for n in range(6)]
    assert (np.diff([likelihood.evaluate(params).value for params in path]) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "ratio", "censored"),
    [("singletons and pairs", 10, 0.9), ("few and large", 10, 0), ("few and large", 0, 0.5)],
)
def test_accelerated_em_alone_copes_with_hard_data(sizes, ratio, censored):
    likelihood = cs.FrailtyAFT.from_formula(FORMULA, simulate(sizes, ratio, censored))._likelihood
    params, steps = expectation_maximisation(likelihood, likelihood.start(), 30)
    assert steps < 30
    assert_allclose(params, maximise(likelihood).params, atol=1e-6)


@pytest.fixture(scope="module", params=[1, 10])
def censored(request):
    data = simulate("small", request.param, 0.5)
    return data, fit(data)


@pytest.mark.slow
def test_strength_of_dependence(censored):
    _, res = censored
    between, within = res.params.iloc[-2:] ** 2
    rho = between / (between + within)
    assert_allclose(res.intraclass_correlation, rho)
    # Two clusters are concordant when their members' differences have one sign.
    slope = rho / np.sqrt(1 - rho**2)
    both = integrate.quad(lambda d: stats.norm.pdf(d) * special.ndtr(slope * d), 0, 10)[0]
    assert_allclose(res.kendall_tau, 4 * both - 1)
    assert f"intraclass correlation {rho:.4f}" in str(res.summary())


@pytest.mark.slow
def test_population_averaged_times_are_lognormal(censored):
    _, res = censored
    new, sd = {"x": [1], "z": [0]}, np.hypot(*res.params.iloc[-2:])
    centre = res.params.iloc[:2].sum()
    law, times = stats.lognorm(sd, scale=np.exp(centre)), np.exp(centre + sd * np.arange(-7, 8, 2))
    partial_mean = law.mean() * special.ndtr((np.log(times) - centre) / sd - sd)
    for which, expected in {
        "survival": law.sf(times),
        "cumhaz": -law.logsf(times),
        "hazard": law.pdf(times) / law.sf(times),
        "rmst": partial_mean + times * law.sf(times),
    }.items():
        assert_allclose(res.predict(new, which=which, times=times).iloc[0], expected, rtol=1e-6)
    shares = [1e-6, 0.5, 0.999]
    assert_allclose(res.predict(new, which="quantile", q=shares).iloc[0], law.ppf(shares), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("share_of_events", [0, 0.5])
def test_posterior_and_conditional_predictions_match_direct_integration(censored, share_of_events):
    data, res = censored
    g = (data.groupby("g").status.mean() - share_of_events).abs().iloc[::-1].idxmin()
    own, (between, sigma) = data[data.g == g], res.params.iloc[-2:]
    e, status = residuals(own, res.params).to_numpy(), own.status.to_numpy()

    def integral(function, top=12 * between):
        def weighted(w):
            u = (e - w) / sigma
            logs = np.where(status, -u * u / 2, special.log_ndtr(-u)).sum() - (w / between) ** 2 / 2
            return function(w) * np.exp(logs)

        return integrate.quad(weighted, -12 * between, top, points=e[e < top], epsabs=0, limit=200)[
            0
        ]

    effect, total = res.random_effects.loc[g], integral(np.ones_like)
    assert_allclose(effect.estimate, integral(lambda w: w) / total)
    assert_allclose(effect.sd**2, integral(lambda w: (w - effect.estimate) ** 2) / total)
    reached = [integral(np.ones_like, limit) / total for limit in (effect.lower, effect.upper)]
    assert_allclose(reached, [0.025, 0.975], atol=1e-7)
    for y in effect.lower, effect.upper + 2 * sigma:
        time = np.exp(res.params["Intercept"] + y)
        survival = integral(lambda w, y=y: special.ndtr((w - y) / sigma)) / total
        bell = integral(lambda w, y=y: np.exp(-(((w - y) / sigma) ** 2) / 2)) / total
        hazard = bell / (np.sqrt(2 * np.pi) * sigma * time * survival)
        for which, expected in ("survival", survival), ("hazard", hazard):
            new = {"x": [0], "z": [0], "g": [g]}
            ours = res.predict(new, which=which, times=time, conditional=True)
            assert_allclose(ours, expected, rtol=1e-7)


@pytest.mark.slow
def test_times_that_agree_within_every_cluster_do_not_converge():
    data = simulate("small", 1, 0).assign(time=lambda d: 1.0 + d.g)
    with pytest.warns(ConvergenceWarning, match="sigma"):
        assert not fit(data).converged


def test_refusals():
    rats = female_rats()
    with pytest.raises(cs.DataError, match=r"`litter` has one row.*ParametricAFT"):
        cs.FrailtyAFT.from_formula("time + status ~ 1 | litter", rats.query("rx == 1"))
    model = cs.FrailtyAFT.from_formula("time + status ~ rx | litter", rats)
    with pytest.raises(ValueError, match="cannot take constraints"):
        model.fit_constrained({"rx": 0}, method="em")
