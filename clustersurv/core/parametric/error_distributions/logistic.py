"""The logistic error."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Array
from ...special import log_failure
from .distribution import Derivatives, ErrorDistribution, affine_derivatives


class Logistic(ErrorDistribution):
    """S(z) = 1 / (1 + exp(z))."""

    mean = 0.0
    sd = np.pi / np.sqrt(3)
    resolution = 0.6

    def log_density(self, z: Array) -> Derivatives:
        value, first, second = self.log_survival(z)
        return z + 2 * value, 1 + 2 * first, 2 * second

    def log_survival(self, z: Array) -> Derivatives:
        odds = np.exp(-np.abs(z))
        larger = 1 / (1 + odds)
        smaller = odds * larger
        value = -np.maximum(z, 0) - np.log1p(odds)
        return value, -np.where(z > 0, larger, smaller), -larger * smaller

    def log_interval(self, z: Array, width: Array) -> Array:
        # F(top) - F(z) = F(top) S(z) (1 - exp(-width)), and a shift leaves the width alone.
        top = z + width
        terms = affine_derivatives(z, self.log_survival(z)) + affine_derivatives(
            top, self.log_failure(top)
        )
        for index, part in zip((0, 2, 5), log_failure(width), strict=True):
            terms[index] += part
        return terms

    def quantile(self, probability: Array) -> Array:
        return special.logit(probability)
