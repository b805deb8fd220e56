"""The copulas against their joint survival functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from clustersurv.core.copulas import COPULAS
from clustersurv.core.copulas.clayton import Clayton
from clustersurv.core.copulas.tails import mean_excess, tail_integral
from support import numerical_gradient, reference

PATTERNS = np.array([[0.0, 0, 1, 1], [0, 1, 0, 1]])
ONES = np.ones(4)


@pytest.mark.parametrize(
    ("family", "theta"),
    [
        *[("clayton", theta) for theta in (0, 1e-8, 0.004, 0.07, 1.3, 30)],
        *[("gumbel1", theta) for theta in (0, 0.6, 1)],
        *[("gumbel2", theta) for theta in (-1, 0, 0.6, 1)],
    ],
)
@pytest.mark.parametrize(("a", "b"), [(0.3, 1.7), (0.9, 0.9), (2.5, 0.2)])
def test_derivatives_match_numerical_ones(family, theta, a, b):
    def terms(point):
        return np.array(
            COPULAS[family]().terms(point[0] * ONES, point[1] * ONES, *PATTERNS, point[2])
        )

    point = np.array([a, b, theta])
    exact, numerical = terms(point), numerical_gradient(terms, point, [2e-5] * 3)
    assert_allclose(exact[1:4], numerical[0].T, rtol=1e-8, atol=1e-8)
    second = exact[[[4, 6, 7], [6, 5, 8], [7, 8, 9]]]
    assert_allclose(second, numerical[1:4].transpose(0, 2, 1), rtol=1e-8, atol=1e-8)


def test_extreme_hazards_keep_their_digits():
    terms = COPULAS["clayton"]().terms(900 * ONES, 900 * ONES, *PATTERNS, 30.0)
    assert np.isfinite(terms).all()
    assert_allclose(terms.value[0], 900 - np.log(2) / 30, rtol=1e-13)
    terms = COPULAS["gumbel2"]().terms(50 * ONES, 50 * ONES, *PATTERNS, -1.0)
    assert_allclose(terms.value, np.log([2, 3, 3, 4]) - 50)
    x = np.array([1e-6, 1, 499, 501, 1e4, 1e30])
    assert_allclose(mean_excess(x), tail_integral(x, np.ones_like), rtol=1e-12)


@pytest.mark.parametrize(("family", "theta"), [("clayton", 1.5), ("gumbel1", 1), ("gumbel2", -0.7)])
def test_kendalls_tau_is_its_integral(family, theta):
    copula, grid = COPULAS[family](), np.linspace(-18, 3.5, 160)
    a, b = (np.exp(z).ravel() for z in np.meshgrid(grid, grid))
    logs = sum(copula.terms(a, b, d, d, theta).value - a - b for d in (0.0, 1.0))
    mean = integrate.trapezoid(
        integrate.trapezoid((np.exp(logs) * a * b).reshape(160, -1), grid), grid
    )
    assert_allclose(copula.kendall_tau(theta), 4 * mean - 1, atol=1e-6)


def test_conditional_moments_match_the_reference():
    for row in reference("bivariate")["gumbel_moments"]["other"]["rows"]:
        copula, theta, z1, z2 = COPULAS[row["family"]](), row["theta"], row["z1"], row["z2"]
        a, b, d2 = np.exp([z1]), np.exp([z2]), row["partner_status"]
        mean, square = copula.excess(a, b, d2, theta), copula.excess_square(a, b, d2, theta)
        product = (z1 + mean) * z2
        if not d2:
            product += z1 * copula.excess(b, a, 0, theta) + copula.excess_product(a, b, theta)
        found = np.concatenate([z1 + mean, z1 * z1 + 2 * z1 * mean + square, product])
        assert_allclose(found, [row["E_Z1"], row["E_Z1_sq"], row["E_Z1_Z2"]], rtol=0, atol=1e-7)


@pytest.mark.parametrize("theta", [1e3, 1e17])
def test_clayton_keeps_its_digits_as_theta_runs_off(theta):
    one = np.ones(1)
    expected = np.log1p(theta) + 1 - (2 + 1 / theta) * np.log(2)
    np.testing.assert_allclose(Clayton().terms(one, one, one, one, theta).value, expected, 1e-13)
