"""The minimum extreme-value error, which makes times Weibull."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...special import log_failure, log_failure_of_log
from .distribution import Derivatives, ErrorDistribution, LogFunction, affine_derivatives


class ExtremeValue(ErrorDistribution):
    """S(z) = exp(-exp(z))."""

    mean = -np.euler_gamma
    sd = np.pi / np.sqrt(6)
    resolution = 0.35

    def log_density(self, z: Array) -> Derivatives:
        minus_cumhaz = -np.exp(z)
        return z + minus_cumhaz, 1 + minus_cumhaz, minus_cumhaz

    def log_survival(self, z: Array) -> Derivatives:
        minus_cumhaz = -np.exp(z)
        return minus_cumhaz, minus_cumhaz, minus_cumhaz

    def log_observed(self, exact: Array) -> LogFunction:
        event = exact[:, None].astype(float)

        def function(z: Array) -> Derivatives:
            minus_cumhaz = -np.exp(z)
            return event * z + minus_cumhaz, event + minus_cumhaz, minus_cumhaz

        return function

    def log_failure(self, z: Array) -> Derivatives:
        return log_failure_of_log(z)

    def log_interval(self, z: Array, width: Array) -> Array:
        # S(z) (1 - exp(-exp(u))), where exp(u) is the cumulative hazard of the interval. A shift
        # adds to u, and u_a and u_aa are its derivatives by the log scale factor.
        share, slope, curvature = log_failure(width)
        top = z + width
        value, first, second = log_failure_of_log(top + share)
        u_a, u_aa = top + slope, top + curvature
        cross = second * u_a
        within = [value, first, first * u_a, second, cross + first, cross * u_a + first * u_aa]
        return affine_derivatives(z, self.log_survival(z)) + np.array(within)

    def quantile(self, probability: Array) -> Array:
        return np.log(-np.log1p(-probability))
