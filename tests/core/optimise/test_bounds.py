from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from clustersurv.base.results.intervals import _bounded_limits
from clustersurv.core.optimise.constraints import Subspace
from clustersurv.core.optimise.likelihood import Bounds, Evaluation, Likelihood, ParameterSpace
from clustersurv.core.optimise.newton import maximise
from clustersurv.core.optimise.profile import Profile

INFORMATION = np.array([[50.0, 45.0], [45.0, 50.0]])
SPREAD = np.sqrt(np.linalg.inv(INFORMATION)[1, 1])


class Bowl(Likelihood):
    """A normal log-likelihood of two correlated parameters. The second is bounded."""

    def __init__(self, top, bounds, start=(5.0, 0.2)):
        self.top, self.first = np.array([2.0, top]), np.array(start)
        space = ParameterSpace(np.eye(2), np.array([False, bounds.lower == 0]), 1, bounds=bounds)
        self.space = replace(space, variance=1 if bounds.lower == 0 else None)

    def start(self):
        return self.first

    def evaluate(self, params):
        assert self.space.allows(params)
        gap = params - self.top
        return Evaluation(-gap @ INFORMATION @ gap / 2, -INFORMATION @ gap, -INFORMATION)

    def scores(self, params):
        return self.evaluate(params).gradient[:, None]

    def limits(self):
        best = maximise(self)
        profile = Profile(self, Subspace.whole(2), best.params, best.covariance(), 1)
        return [profile.limit(2.0, side) for side in (-1, 1)]


@pytest.mark.parametrize("bounds", [Bounds(1, -1, 1), Bounds(1, 0, 1), Bounds(1, 0, 3)], ids=str)
@pytest.mark.parametrize("top", [-4, -0.999999, 0.4, 0.999999, 1.000001, 4])
@pytest.mark.parametrize("start", [(5, 0.2), (-9, 1), (9, 1)])
def test_an_estimate_rests_on_a_bound_only_if_it_should(bounds, top, start):
    optimum = maximise(Bowl(top, bounds, start))
    expected = np.clip(top, bounds.lower, bounds.upper)
    assert optimum.outcome == "converged"
    assert_allclose(optimum.params, [2 - 0.9 * (expected - top), expected], atol=1e-9)
    assert (optimum.on_bound or optimum.at_boundary) == (expected != top)
    if expected != top:
        assert optimum.params[1] == expected
        assert_allclose(optimum.covariance(), [[1 / 50, 0], [0, 0]])


@pytest.mark.parametrize("attained", [True, False])
def test_profile_limits_stay_in_range(attained):
    assert_allclose(Bowl(0.8, Bounds(1, 0, 1, attained)).limits(), [0.8 - 2 * SPREAD, 1])
    assert_allclose(Bowl(0.3, Bounds(1, 0, 1, attained)).limits(), [0, 0.3 + 2 * SPREAD])


def test_profile_limits_from_an_estimate_on_a_bound():
    expected = -1.2 + np.hypot(0.2, 2 * SPREAD)
    assert_allclose(Bowl(-1.2, Bounds(1, -1, 1)).limits(), [-1, expected])


def test_wald_limits_use_the_logit_below_an_end_that_is_never_attained():
    margin = np.array([-1, 1]) * np.log(9) / 4
    assert_allclose(_bounded_limits(Bounds(0, 0, 1, False), 0.5 + margin, 0.5, margin), [0.1, 0.9])
    assert_allclose(_bounded_limits(Bounds(0, 0, 1), 0.5 + margin, 0.5, margin), [0, 1])
