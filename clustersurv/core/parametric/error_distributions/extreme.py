"""The minimum extreme-value error, which makes times Weibull."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...special import log_failure, log_failure_of_log
from .distribution import ErrorDistribution, Smooth, moved


class ExtremeValue(ErrorDistribution):
    """S(z) = exp(-exp(z))."""

    mean = -np.euler_gamma
    sd = np.pi / np.sqrt(6)
    resolution = 0.35

    def log_density(self, z: Array) -> Smooth:
        minus_cumhaz = -np.exp(z)
        return z + minus_cumhaz, 1 + minus_cumhaz, minus_cumhaz

    def log_survival(self, z: Array) -> Smooth:
        minus_cumhaz = -np.exp(z)
        return minus_cumhaz, minus_cumhaz, minus_cumhaz

    def log_observed(self, exact: Array) -> Callable[[Array], Smooth]:
        event = exact[:, None].astype(float)

        def function(z: Array) -> Smooth:
            minus_cumhaz = -np.exp(z)
            return event * z + minus_cumhaz, event + minus_cumhaz, minus_cumhaz

        return function

    def log_failure(self, z: Array) -> Smooth:
        return log_failure_of_log(z)

    def log_interval(self, z: Array, width: Array) -> Array:
        # Survival to z, then failure under the window's hazard exp(u). A shift adds to u, and a
        # stretch moves it by u_a and u_aa.
        share, slope, bend = log_failure(width)
        top = z + width
        value, first, second = log_failure_of_log(top + share)
        u_a, u_aa = top + slope, top + bend
        cross = second * u_a
        window = [value, first, first * u_a, second, cross + first, cross * u_a + first * u_aa]
        return moved(z, self.log_survival(z)) + np.array(window)

    def quantile(self, probability: Array) -> Array:
        return np.log(-np.log1p(-probability))
