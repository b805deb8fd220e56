import numpy as np
import pytest
from numpy.testing import assert_allclose

from clustersurv.core.optimise.constraints import Subspace
from clustersurv.core.optimise.likelihood import Evaluation, Likelihood, ParameterSpace
from clustersurv.core.optimise.newton import maximise
from clustersurv.core.optimise.peaks import highest_peak
from clustersurv.core.rows import Rows


class Toy(Likelihood):
    """A sum of one function per parameter, each giving its value and two derivatives."""

    def __init__(self, functions, start, positive=None, variance=None):
        self.functions, self.first = functions, np.array(start, dtype=float)
        size = len(functions)
        positive = np.array(positive or [False] * size)
        self.space = ParameterSpace(np.eye(size), positive, int((~positive).sum()), variance)

    def start(self):
        return self.first

    def evaluate(self, params):
        value, first, second = np.array(
            [f(x) for f, x in zip(self.functions, params, strict=True)]
        ).T
        return Evaluation(value.sum(), first, np.diag(second))

    def scores(self, params):
        return self.evaluate(params).gradient[:, None]


def parabola(top):
    return lambda x: (-((x - top) ** 2), -2 * (x - top), -2.0)


def cauchy(x):
    return -np.log1p(x * x), -2 * x / (1 + x * x), -2 * (1 - x * x) / (1 + x * x) ** 2


def test_climbs_from_where_the_function_is_convex():
    optimum = maximise(Toy([cauchy], [30.0]))
    assert optimum.outcome == "converged"
    assert_allclose(optimum.params, 0, atol=1e-12)


def test_a_supremum_at_infinity_is_not_convergence():
    optimum = maximise(Toy([lambda x: (-np.exp(-x), np.exp(-x), -np.exp(-x)), parabola(1)], [0, 0]))
    assert optimum.outcome == "diverged"
    assert_allclose(optimum.step, [1, 0], atol=1e-9)


def test_a_minimum_is_not_convergence():
    assert maximise(Toy([lambda x: (x * x, 2 * x, 2.0)], [0.0])).outcome == "stalled"


@pytest.mark.parametrize(("top", "expected"), [(-0.3, 0), (0.0, 0), (2e-5, 2e-5), (4, 4)])
def test_a_variance_ends_at_zero_only_if_it_should(top, expected):
    optimum = maximise(Toy([parabola(2), parabola(top)], [0, 0.5], [False, True], variance=1))
    assert optimum.outcome == "converged"
    assert optimum.at_boundary == (expected == 0)
    assert_allclose(optimum.params, [2, expected], rtol=1e-8)


def test_constraints_match_lagranges_solution():
    toy = Toy([parabola(1), parabola(2), parabola(6)], [0, 0, 1], [False, False, True])
    subspace = Subspace.whole(3).constrained(np.ones((2, 3)), np.full(2, 3.0), toy.space.positive)
    optimum = maximise(toy, subspace=subspace)
    assert 2 in subspace.free
    assert_allclose(optimum.params, [-1, 0, 4], atol=1e-12)
    assert_allclose(optimum.covariance(), (np.eye(3) - 1 / 3) / 2)


def test_a_curved_level_ridge_is_no_maximum():
    class Ridge(Toy):
        def evaluate(self, params):
            a, b = params
            gap, slope = np.exp(a) + np.exp(b) - 3, np.exp(params)
            return Evaluation(
                -gap * gap / 2, -gap * slope, -np.outer(slope, slope) - np.diag(gap * slope)
            )

    for start in [1.0, 0.5], [2.0, 1.0], [0.7, 0.1], [3.0, 3.5]:
        assert maximise(Ridge([None, None], start)).outcome != "converged"


def test_a_peak_far_from_zero_gives_way_to_a_higher_one_near_zero():
    quartic = -10 * np.polynomial.Polynomial.fromroots([0.2, 0.2, 2, 2]) - [0, 0.5]
    near, _, far = quartic.deriv().roots()
    likelihood = Toy([lambda x: [quartic.deriv(k)(x) for k in range(3)]], [1.0], [True], 0)
    lower = maximise(likelihood, np.array([2.0]))
    one_event = Rows(np.ones(1), np.ones(1, dtype=bool), np.ones((1, 1)))
    higher = highest_peak(likelihood, lower, Subspace.whole(1), one_event)
    assert_allclose([*lower.params, *higher.params], [far, near])
