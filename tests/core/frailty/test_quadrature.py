"""The shared quadrature against adaptive integration, closed forms and numerical derivatives."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import clustersurv as cs
from clustersurv.core.frailty import quadrature, random_effect
from clustersurv.core.frailty.densities import NormalDensity
from clustersurv.core.frailty.distributions import Gamma
from clustersurv.core.frailty.random_effect import RandomEffect
from clustersurv.core.optimise.newton import maximise
from clustersurv.core.parametric.baselines import Exponential, Weibull
from clustersurv.core.parametric.error_distributions import ExtremeValue, Logistic, Normal
from clustersurv.core.parametric.hazards import ProportionalHazards
from clustersurv.core.parametric.location_scale import LocationScale
from clustersurv.core.rows import Rows
from support import clustered, numerical_gradient

EXACT, RIGHT, LEFT, INTERVAL = range(4)
FAMILIES = {
    "normal": LocationScale(Normal()),
    "logistic": LocationScale(Logistic()),
    "extreme": LocationScale(ExtremeValue()),
    "gamma": ProportionalHazards(Weibull()),
}
# The log density, log survival and log distribution function of each error, written afresh.
EXTREME = (lambda e: e - np.exp(e), lambda e: -np.exp(e), lambda e: np.log(-np.expm1(-np.exp(e))))
LAWS = {
    "normal": (
        lambda e: -(e * e + np.log(2 * np.pi)) / 2,
        lambda e: special.log_ndtr(-e),
        special.log_ndtr,
    ),
    "logistic": (
        lambda e: special.log_expit(e) + special.log_expit(-e),
        lambda e: special.log_expit(-e),
        special.log_expit,
    ),
    "extreme": EXTREME,
    "gamma": EXTREME,
}
# The kinds of a cluster's rows, and how far its log times lie from their expected place.
CLUSTERS = [
    ([EXACT], 0),
    ([RIGHT], 0),
    ([RIGHT] * 3, 2),
    ([LEFT] * 2, -1),
    ([INTERVAL] * 2, 1),
    ([EXACT, RIGHT, LEFT, INTERVAL], 0),
    ([EXACT, RIGHT], 14),
    ([EXACT, LEFT, INTERVAL], -25),
]


def rows_of(clusters):
    """Log times are e, more than e, less than e, or between e and e + 0.5."""
    kind = np.concatenate([kinds for kinds, _ in clusters])
    groups = np.repeat(np.arange(len(clusters)), [len(kinds) for kinds, _ in clusters])
    e = np.random.default_rng(1).normal(size=len(kind)) + np.array([c[1] for c in clusters])[groups]
    lower = np.where(kind == LEFT, 0, np.exp(e))
    upper = np.exp(e + np.array([0, np.inf, 0, 0.5])[kind])
    exog = np.ones((1, len(e)))
    return Rows(lower, kind != RIGHT, exog, upper, groups=groups, constant=np.ones(1)), kind, e


def kernel(name, rows):
    density = Gamma().density if name == "gamma" else NormalDensity()
    return RandomEffect(rows, FAMILIES[name], density, as_variance=name == "gamma")


def point(name, likelihood, scale):
    """Put the intercept at zero, and sigma or the shape at one."""
    reported = [0.0, 1.0, scale**2] if name == "gamma" else [0.0, scale, 1.0]
    return likelihood.space.working(np.array(reported))


@np.errstate(all="ignore")
def by_quad(name, kind, e, scale):
    density, survival, failure = LAWS[name]
    exact, right, left, inside = (e[kind == each] for each in range(4))

    def given(w):
        low, high = inside + w, inside + w + 0.5
        larger = np.where(low > 0, survival(low), failure(high))
        smaller = np.where(low > 0, survival(high), failure(low))
        parts = [density(exact + w) - exact, survival(right + w), failure(left + w)]
        return np.concatenate([*parts, larger + np.log(-np.expm1(smaller - larger))]).sum()

    if scale == 0:
        return given(0.0)
    a = scale**-2

    def log_integrand(w):
        if name == "gamma":
            value = given(w) + a * (np.log(a) + w - np.exp(w)) - special.gammaln(a)
        else:
            value = given(w) - (a * w * w + np.log(2 * np.pi / a)) / 2
        return value if value > -1e100 else -1e100

    start = -e.mean()
    mode = optimize.minimize_scalar(lambda w: -log_integrand(w), (start, start + 0.1)).x
    top, total = log_integrand(mode), 0.0
    for side in -1, 1:
        edges = [mode, mode + side * min(scale, 0.1)]
        while log_integrand(edges[-1]) > top - 40:
            edges.append(mode + 4 * (edges[-1] - mode))
        ends = sorted([mode, edges[-1]])
        total += integrate.quad(
            lambda w: np.exp(log_integrand(w) - top), *ends, points=edges, epsabs=0, limit=200
        )[0]
    return top + np.log(total)


def assert_matches_quad(name, clusters, scale):
    rows, kind, e = rows_of(clusters)
    likelihood = kernel(name, rows)
    found = likelihood.derivatives(point(name, likelihood, scale))
    own = [rows.groups == g for g in range(len(clusters))]
    expected = [by_quad(name, kind[mask], e[mask], scale) for mask in own]
    assert_allclose(found.values, expected, rtol=1e-13, atol=1e-7)
    assert np.isfinite(found.hessian).all()


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        *product(FAMILIES, [0, 0.05, 1, 4.5, 10]),
        ("normal", 500),
        ("logistic", 500),
        ("extreme", 100),
    ],
)
def test_every_kind_of_cluster_matches_adaptive_integration(name, scale):
    assert_matches_quad(name, CLUSTERS, scale)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_clusters_of_thousands_match_adaptive_integration(name):
    clusters = [([LEFT], 0), ([EXACT, RIGHT] * 1000, 3), ([RIGHT] * 2000, 0), ([INTERVAL], 0)]
    assert_matches_quad(name, clusters, 2 if name == "gamma" else 10)


@pytest.mark.parametrize("name", ["normal", "logistic", "extreme"])
@pytest.mark.parametrize(("distance", "scale"), [(150, 11), (650, 10), (-400, 30)])
def test_mode_is_found_from_far_up_a_wall(name, distance, scale):
    assert_matches_quad(name, [([EXACT, RIGHT], distance)], scale)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_absurd_parameters_are_quietly_impossible_or_poor(name):
    likelihood = kernel(name, rows_of([CLUSTERS[2], CLUSTERS[5]])[0])
    best = maximise(likelihood).value
    for params in [
        [1e6, 1, 1],
        [-1e300, 1, 1],
        [0, 1e-300, 1e-300],
        [0, 1e8, 1e-8],
        [0, 1e-8, 1e8],
        [0, 1e200, 1e200],
        [0, 0, 0],
        [np.nan, 1, 1],
    ]:
        assert not likelihood.evaluate(np.array(params, dtype=float)).value > best
    assert np.isnan(likelihood.scores(np.array([np.nan, 1, 1]))).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_rows_times_nodes():
    likelihood = kernel("normal", rows_of([([RIGHT] * 4000, 0)])[0])
    tracemalloc.start()
    evaluation = likelihood.evaluate(point("normal", likelihood, 10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert evaluation.finite
    assert peak < 50e6


def mixed_rows(formula="Interval(lower, upper) ~ x + z + offset(o) | g", sizes=(1, 2, 3, 9) * 4):
    return cs.FrailtyAFT.from_formula(formula, clustered(sizes), weights="w")._sample.rows


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("variance", [0.2, 5])
def test_derivatives_are_right_however_the_rows_are_cut(name, variance, monkeypatch):
    likelihood = kernel(name, mixed_rows())
    params = likelihood.start() + 0.1
    params[likelihood.space.variance] = variance

    def value_and_gradient(params):
        return np.append(*likelihood.evaluate(params)[:2])

    whole = likelihood.derivatives(params)
    numerical = numerical_gradient(value_and_gradient, params, np.full(5, 1e-3))
    assert_allclose(likelihood.scores(params).sum(axis=1), numerical[0], rtol=1e-6, atol=1e-6)
    assert_allclose(whole.hessian, numerical[1:], rtol=1e-6, atol=1e-6)
    monkeypatch.setattr(quadrature, "_CELLS_AT_ONCE", 60)
    monkeypatch.setattr(quadrature, "_CELLS_KEPT", 200)
    for cut, expected in zip(likelihood.derivatives(params), whole, strict=True):
        assert_allclose(cut, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("sizes", [(1, 2, 3, 9) * 4, (1, 2, 1000)])
@pytest.mark.parametrize("theta", [0, 1e-14, 1e-8, 1e-6, 3e-5, 1e-3, 1, 20])
def test_gamma_frailty_matches_its_closed_form_down_to_zero(sizes, theta):
    model = cs.FrailtyPH.from_formula("time + status ~ x + z | g", clustered(sizes), weights="w")
    likelihood = kernel("gamma", model._sample.rows)
    reported = np.array([-3.5, 0.7, -0.4, 1.5, theta])
    params, slope = likelihood.space.working(reported), likelihood.space.inverse
    value, _, hessian = likelihood.evaluate(params)
    assert_allclose(value, model.loglike(reported), rtol=0, atol=1e-7)
    scores, expected = likelihood.scores(params).T @ slope, model.score_obs(reported)
    assert_allclose(scores, expected, rtol=1e-6, atol=1e-6)
    assert_allclose(slope.T @ hessian @ slope, model.hessian(reported), rtol=1e-5)


@pytest.mark.parametrize("theta", [0.05, 3])
def test_gamma_posterior_matches_its_closed_form(theta):
    model = cs.FrailtyPH.from_formula("time + status ~ x | g", clustered((1, 2, 5, 300) * 2))
    likelihood, reported = kernel("gamma", model._sample.rows), np.array([-3.5, 0.7, 1.5, theta])
    ours = likelihood.posterior(likelihood.space.working(reported))
    exact = model._likelihood.posterior(model._likelihood.space.working(reported))
    assert_allclose(ours.shift_moments(), exact.shift_moments(), atol=1e-9)
    assert_allclose(ours.frailty_moments(), exact.frailty_moments(), rtol=1e-9)
    for probability in 0.001, 0.5, 0.975:
        assert_allclose(
            ours.shift_quantile(probability), exact.shift_quantile(probability), atol=1e-5
        )


@pytest.mark.parametrize("scale", [0, 0.3, 2])
def test_prior_has_the_moments_of_a_lognormal_frailty(scale):
    prior = random_effect.prior_effects(FAMILIES["gamma"], NormalDensity(), np.ones(1), scale)
    expected = stats.lognorm(scale).stats() if scale else (1, 0)
    assert_allclose(np.ravel(prior.frailty_moments()), expected, rtol=1e-7, atol=1e-20)


def test_a_family_without_ancillary_parameters_has_a_start():
    family = ProportionalHazards(Exponential())
    assert (
        maximise(RandomEffect(mixed_rows(), family, NormalDensity(), False)).outcome == "converged"
    )
