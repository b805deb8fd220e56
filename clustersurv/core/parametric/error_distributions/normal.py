"""The normal error."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Array, legendre_rule
from .distribution import Derivatives, ErrorDistribution, LogFunction, affine_derivatives

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_NODES, _WEIGHTS = legendre_rule(8)
_FAR = 10.0


class Normal(ErrorDistribution):
    """The standard normal distribution."""

    mean = 0.0
    sd = 1.0
    resolution = 0.75

    def log_density(self, z: Array) -> Derivatives:
        return -0.5 * z * z - _LOG_ROOT_TWO_PI, -z, np.broadcast_to(-1.0, z.shape)

    def log_survival(self, z: Array) -> Derivatives:
        near = np.minimum(z, _FAR)
        tail, upper = special.ndtr(-np.abs(near)), z > 0
        value = np.where(upper, np.log(np.maximum(tail, 1e-300)), np.log1p(-tail))
        log_density = -0.5 * z * z - _LOG_ROOT_TWO_PI
        hazard = np.exp(log_density - value)
        excess = hazard - z
        if z.size and z.max() > _FAR:
            # That difference loses its digits; Laplace's continued fraction does not.
            beyond = z > _FAR
            far = fraction = z[beyond]
            for k in range(14, 1, -1):
                fraction = far + k / fraction
            excess[beyond], hazard[beyond] = 1 / fraction, far + 1 / fraction
            value[beyond] = log_density[beyond] - np.log(hazard[beyond])
        return value, -hazard, -hazard * excess

    def log_observed(self, exact: Array) -> LogFunction:
        censored = np.flatnonzero(~exact)

        def function(z: Array) -> Derivatives:
            value, first, constant = self.log_density(z)
            terms = value, first, constant.copy()
            for whole, part in zip(terms, self.log_survival(z.take(censored, 0)), strict=True):
                whole[censored] = part
            return terms

        return function

    def log_interval(self, z: Array, width: Array) -> Array:
        width = np.broadcast_to(width, z.shape)
        narrow = width * np.maximum(np.abs(z + width / 2), 1) < 0.5
        terms = np.empty((6, *z.shape))
        terms[:, narrow] = self._narrow(z[narrow], width[narrow])
        terms[:, ~narrow] = self._wide(z[~narrow], width[~narrow])
        return terms

    def _wide(self, z: Array, width: Array) -> Array:
        """Use S(z) (1 - S(z + width) / S(z)), after reflecting the midpoint to be positive."""
        side = np.where(2 * z + width > 0, 1.0, -1.0)
        near = np.maximum(z, -z - width)
        terms = affine_derivatives(near, self.log_survival(near))
        cumhaz = terms - affine_derivatives(near + width, self.log_survival(near + width))
        failure = -np.expm1(-cumhaz[0])
        odds = np.exp(-cumhaz[0]) / failure
        terms[0] += np.log(failure)
        terms[1:] += odds * cumhaz[1:]
        terms[3:] -= odds * (1 + odds) * cumhaz[[1, 1, 2]] * cumhaz[[1, 2, 2]]
        terms[[1, 4]] *= side
        return terms

    def _narrow(self, z: Array, width: Array) -> Array:
        """Average the exact-time terms over the interval; differences would cancel here."""
        points = z + np.outer(_NODES, width)
        value, d_b, d_a, d_bb, d_ba, d_aa = affine_derivatives(points, self.log_density(points))
        share = _WEIGHTS[:, None] * np.exp(value - value[0])
        total = share.sum(axis=0)
        share /= total

        def mean(values: Array) -> Array:
            return np.einsum("qn,qn->n", share, values)

        b, a = mean(d_b), mean(d_a)
        d_b, d_a = d_b - b, d_a - a
        second = [mean(d_bb + d_b * d_b), mean(d_ba + d_b * d_a), mean(d_aa + d_a * d_a)]
        return np.array([value[0] + np.log(total * width), b, a + 1, *second])

    def quantile(self, probability: Array) -> Array:
        return special.ndtri(probability)
