import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special, stats

from clustersurv.core.frailty.distributions import FRAILTIES
from support import numerical_gradient

NEW = ["lognormal", "invgauss", "stable"]
each_law = pytest.mark.parametrize("name", NEW)
EVENTS, TOTAL = np.array([0, 0, 1, 2, 5, 40]), np.array([0.02, 3.0, 0.4, 9.0, 1.5, 55.0])

# Law, d, H, theta and the six terms, in arithmetic of 60 digits: the lognormal by integration,
# the others from the Taylor series of their Laplace transforms.
STORED = """
lognormal 0 0.05 0.6 -0.065739288473 -1.2818565667 1.2395036509
    -0.028443089281 -0.47507506741 -0.006192580099
lognormal 1 1.5 0.003 -1.5018699477 -0.99999330382 0.0029909446707
    -0.6216351872 0.0044462412114 1.1181881652
lognormal 2 1e-06 0.6 1.1999955183 -4.4816725578 16.512464984
    1.9999887958 -11.204103516 -2.8010148996e-05
lognormal 7 1.5 1e-07 -1.4999985625 -1.0000006 1.0000011e-07
    14.374994712 -6.00000165 -52.875004275
lognormal 60 60 0.099 -60.968001733 -1.0010280985 0.014284019352
    -4.3177055451 0.0073768813891 37.30649161
lognormal 3 2000 20 -25.629208711 -0.0016638346916 8.1963119264e-07
    0.02911130603 8.0480493308e-06 -0.0040641655544
lognormal 1000 900 1e-07 -899.99954504 -1.0000100491 9.9993015375e-08
    4549.1315932 -100.48283208 -8682910.8254
lognormal 1000 900 0.6 -897.84784687 -1.1109172469 0.0012322983093
    -0.81672457072 -0.0003225716383 1.3336138748
invgauss 0 0.05 0.6 -0.049271690165 -0.97128586236 0.54978445039
    0.0011789950777 0.045815370866 -0.00011203602027
invgauss 1 1.5 0.003 -1.5011199733 -0.9985033898 0.002977631211
    -0.37166069817 0.497735328 1.101324028
invgauss 2 1e-06 0.6 0.47000120425 -2.4249976056 2.3943694996
    0.62499739063 -2.6093677024 -0.39062548828
invgauss 7 1.5 1e-07 -1.4999988375 -1.00000055 1.00000095e-07
    11.624994413 -5.500000675 -55.874993377
invgauss 60 60 0.099 -60.963428444 -0.99392140996 0.014153194329
    -4.3041949703 0.017860518238 37.094501063
invgauss 3 2000 20 -30.822237098 -0.0043348303791 1.2949476767e-06
    0.28099387498 8.7243513913e-05 -0.022649805103
invgauss 1000 900 1e-07 -899.99955004 -1.0000099991 9.9993000373e-08
    4499.1401646 -99.98290205 -8597207.5324
invgauss 1000 900 0.6 -897.90007821 -1.1103621717 0.0012316693896
    -0.81684746494 -0.00032176861829 1.3340231904
stable 0 0.05 0.6 -0.30170881683 -2.4136705346 28.964046415
    -0.90383883979 -1.1965343817 -2.7076591824
stable 1 1.5 0.003 -1.5023974206 -0.99778799115 0.0033249093156
    -0.80101583205 0.735874963 -1.252330255
stable 2 1e-06 0.6 20.676369997 -1600533.6197 1.6003190507e+12
    12.952717393 -1010476.9261 -9.55104338
stable 7 1.5 1e-07 -1.4999901387 -1.0000257069 8.8117272035e-05
    98.612577072 -257.06684973 -9862.2313815
stable 60 60 0.099 -61.147738186 -0.95648569913 0.014450084795
    -8.0990281537 -0.31967415445 77.830001035
stable 3 2000 0.97 -26.633280667 -0.0015030072167 7.5123311964e-07
    -32.154171405 0.00020990935624 -1154.0977859
stable 1000 900 1e-07 -899.99981266 -1.0000186327 1.8730440015e-06
    1873.1625811 -186.29056881 -3820863.02
stable 1000 900 0.6 -898.99717967 -1.1109388907 0.0012342010198
    -2.9855832824 -0.0010546515596 -4.7652298196
"""


def prior(name, theta):
    if name == "stable":
        assert theta == 0.5  # the one with a density in closed form
        return stats.levy(scale=0.5)
    if name == "lognormal":
        return stats.lognorm(np.sqrt(theta))
    return stats.invgauss(theta, scale=1 / theta)


def brute_force(name, theta, events=EVENTS, total=TOTAL):
    """Return a fine grid of u, each cluster's posterior masses on it, and its log-likelihood."""
    w, step = np.linspace(-25, 25, 10_001, retstep=True)
    u = np.exp(w)
    logs = prior(name, theta).logpdf(u) + np.outer(events + 1, w) - np.outer(total, u)
    return u, special.softmax(logs, axis=1), special.logsumexp(logs, axis=1) + np.log(step)


def average(effects, cumhaz):
    def curve(cells, shift):
        return cumhaz * np.exp(shift), np.exp(shift)

    return effects.average(np.arange(len(effects.total)), curve)


@each_law
def test_terms_match_high_precision_values(name):
    table = np.reshape(STORED.split(), (-1, 10))
    for events, total, theta, *expected in table[table[:, 0] == name, 1:].astype(float):
        # The other clusters must make no difference.
        terms = FRAILTIES[name]().terms(np.r_[int(events), EVENTS], np.r_[total, TOTAL], theta)
        assert_allclose(np.array(terms)[:3, 0], expected[:3], rtol=1e-10)
        assert_allclose(np.array(terms)[3:, 0], expected[3:], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "theta"), [("stable", 0.5), *((n, t) for n in NEW[:2] for t in (0.05, 0.5, 4))]
)
def test_likelihood_and_posterior_match_integration(name, theta):
    law = FRAILTIES[name]()
    u, masses, value = brute_force(name, theta)
    assert_allclose(law.terms(EVENTS, TOTAL, theta).value, value, rtol=1e-11)
    effects = law.posterior(EVENTS, TOTAL, theta)
    for ours, values in (effects.frailty_moments(), u), (effects.shift_moments(), np.log(u)):
        mean = masses @ values
        assert_allclose(ours, [mean, masses @ values**2 - mean**2], rtol=1e-8)
    for cumhaz in 0, 1e-14, 1e-8, 1e-5, 1e-3, 0.1, 2:
        ours, hazard = average(effects, cumhaz)
        assert_allclose(-np.expm1(-ours), -masses @ np.expm1(-cumhaz * u), rtol=1e-9)
        later = brute_force(name, theta, total=TOTAL + cumhaz)[1] if cumhaz else masses
        assert_allclose(hazard, later @ u, rtol=1e-9)
    for share in 0.025, 0.975:
        limits = effects.shift_quantile(share)
        if name == "stable":
            mean, variance = effects.frailty_moments()
            reached = special.gammainc(mean**2 / variance, np.exp(limits) * mean / variance)
        else:
            below = interpolate.CubicSpline(np.log(u), masses.T).antiderivative()
            reached = np.diag(below(limits)) / below(25)
        assert_allclose(reached, share, atol=1e-7)


@each_law
@pytest.mark.parametrize("theta", [0.02, 0.1, 0.8])
def test_derivatives_by_theta(name, theta):
    law = FRAILTIES[name]()
    terms = np.array(law.terms(EVENTS, TOTAL, theta))
    slopes = numerical_gradient(
        lambda x: np.array(law.terms(EVENTS, TOTAL, x[0])), np.array([theta]), [1e-3 * theta]
    )
    assert_allclose(terms[3:], slopes[[0, 1, 3], :, 0], rtol=1e-7)


@each_law
def test_theta_zero_gives_the_boundary_score(name):
    law, d, h = FRAILTIES[name](), EVENTS, TOTAL
    score = ((d - h) ** 2 - (h if name == "lognormal" else d)) / 2
    if name == "stable":
        j = np.arange(2, 41)[:, None]
        ties = special.comb(d, j) * special.factorial(j - 2) * h ** (1.0 - j)
        score = (h - d) * np.log(h) - d + ties.sum(axis=0)
    terms = law.terms(d, h, 0.0)
    assert_allclose(terms[:4], [-h, np.full(6, -1), np.zeros(6), score], rtol=1e-12)
    assert_allclose(law.terms(d, h, 1e-13), terms, rtol=1e-9, atol=1e-11)
    effects = law.posterior(d, h, 0.0)
    assert_allclose([*effects.shift_moments(), effects.shift_quantile(0.9)], 0, atol=1e-15)
    assert_allclose(average(effects, 0.7), [[0.7] * 6, [1] * 6], rtol=1e-14)


@each_law
def test_no_data_give_the_prior(name):
    law, nothing = FRAILTIES[name](), (np.zeros(1, dtype=np.intp), np.zeros(1))
    terms = law.terms(*nothing, 0.5)
    assert np.isfinite(terms).all()
    assert_allclose([terms.value, terms.d_theta, terms.d_theta2], 0, atol=1e-11)
    effects, expected = law.posterior(*nothing, 0.5), prior(name, 0.5)
    assert_allclose(np.ravel(effects.frailty_moments()), expected.stats(), rtol=1e-12)
    for share in 0.001, 0.5, 0.975:
        assert_allclose(expected.cdf(np.exp(effects.shift_quantile(share))), share, rtol=1e-7)
    for cumhaz in 1e-6, 1.0, 1e4:
        u, masses, value = brute_force(name, 0.5, nothing[0], [cumhaz])
        assert_allclose(average(effects, cumhaz), [-value, masses @ u], rtol=1e-8)
    assert average(effects, 0.0)[0] == 0
    assert average(effects, np.inf)[0] == np.inf


@pytest.mark.parametrize("theta", [0.01, 0.3, 0.8])
def test_stable_prior_is_the_limit_of_little_data(theta):
    law = FRAILTIES["stable"]()
    effects = law.posterior(np.zeros(2, dtype=np.intp), np.array([0, 1e-70]), theta)
    moments = np.array(effects.shift_moments())
    assert_allclose(moments[:, 1], moments[:, 0], rtol=1e-7)


@each_law
def test_extreme_clusters_and_parameters(name):
    law = FRAILTIES[name]()
    events, total = np.repeat([0, 1, 1000], 4), np.tile([1e-9, 1, 1000, 1e7], 3)
    for theta in 0.0, 0.999 if name == "stable" else 200.0:
        assert np.isfinite(law.terms(events, total, theta)).all()
    for theta in law.upper, law.upper + 1, -0.1, np.nan:
        assert np.isnan(law.terms(EVENTS, TOTAL, theta).value).all()
    # A line search may overflow.
    assert not np.isfinite(law.terms(EVENTS[2:4], np.array([np.inf, np.nan]), 0.5).value).any()


@each_law
@pytest.mark.parametrize("theta", [0, 0.001, 0.005, 0.4, 0.7])
def test_kendall_tau_matches_its_integral(name, theta):
    """Tau is 4 times the integral of s L(s) L''(s), less one."""
    law, v = FRAILTIES[name](), np.linspace(-60, 25, 500)
    terms = law.terms(np.zeros(500, dtype=np.intp), np.exp(v), theta)
    heights = np.exp(2 * (v + terms.value)) * (terms.d_hh + terms.d_h**2)
    assert_allclose(law.kendall_tau(theta), 4 * integrate.trapezoid(heights, v) - 1, atol=3e-8)


@pytest.mark.parametrize("scale", [1e-3, 0.3, 2.0])
def test_inverse_gaussian_density(scale):
    density, z = FRAILTIES["invgauss"].density, np.linspace(-2, 2, 8)
    ours = np.array(density.log_density(z, scale))
    expected = prior("invgauss", scale**2).logpdf(np.exp(scale * z)) + scale * z + np.log(scale)
    assert_allclose(ours[0], expected, rtol=1e-10)

    def shifted(x):
        return [*density.log_density(z + x[0], x[1]), *density.scale_derivatives(z + x[0], x[1])]

    slopes = numerical_gradient(shifted, np.array([0, scale]), [4e-4, 4e-4])
    assert_allclose(ours[1:], slopes[:2, :, 0], rtol=1e-8)
    assert_allclose(density.scale_derivatives(z, scale), slopes[[0, 3], :, 1], rtol=1e-7)
