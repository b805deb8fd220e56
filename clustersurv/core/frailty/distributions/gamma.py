"""Gamma frailty."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from ...arrays import Array
from ...effects import EffectDistribution, GammaEffects
from ...special import exp_remainder, log1p_ratio, with_derivatives
from ..densities import Density
from .distribution import FrailtyDistribution, MarginalTerms

# Stirling's remainder of lgamma(1 / s**2), as a series in s.
_STIRLING = np.zeros(19)
_STIRLING[2::4] = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]
_STIRLING = with_derivatives(_STIRLING)
# Above this the plain formulas keep twelve digits, in a third of the time of the series.
_PLAIN_SCALE = 0.2


@lru_cache(maxsize=4)
def _stirling_remainder(scale: float) -> Array:
    """Return that remainder and its first two derivatives by the scale."""
    if scale < 0.2:
        return polyval(scale, _STIRLING)
    a = np.float64(scale) ** -2
    value = special.gammaln(a) - (a - 0.5) * np.log(a) + a - 0.5 * np.log(2 * np.pi)
    first = special.digamma(a) - np.log(a) + 0.5 / a
    second = special.polygamma(1, a) - 1 / a - 0.5 / a**2
    return np.array([value, -2 * first * a / scale, 4 * second * a**3 + 6 * first * a**2])


class LogGammaDensity(Density):
    """z = log(u) / sqrt(theta)."""

    def log_density(self, z: Array, scale: float) -> tuple[Array, Array, Array]:
        w = scale * z
        constant = 0.5 * np.log(2 * np.pi) + _stirling_remainder(scale)[0]
        if scale > _PLAIN_SCALE:
            expm1 = np.expm1(w)
            return (w - expm1) / scale**2 - constant, expm1 / -scale, -1 - expm1
        remainder = exp_remainder(w)[0]
        return -z * z * remainder - constant, -z * (1 + w * remainder), -np.exp(w)

    def scale_derivatives(self, z: Array, scale: float) -> tuple[Array, Array]:
        constant, w = _stirling_remainder(scale), scale * z
        if scale > _PLAIN_SCALE:
            expm1 = np.expm1(w)
            first = 2 * (expm1 - w) - w * expm1
            second = w * (expm1 - w * (1 + expm1)) - 3 * first
            return first / scale**3 - constant[1], second / scale**4 - constant[2]
        _, first, second = exp_remainder(w)
        squared = z * z
        return -squared * z * first - constant[1], -squared * squared * second - constant[2]


class Gamma(FrailtyDistribution):
    """u is gamma with mean one and variance theta."""

    title = "gamma"
    meaning = "frailty variance"
    density = LogGammaDensity()

    def terms(self, events: Array, total: Array, theta: float) -> MarginalTerms:
        # The sum of log1p(k theta) over k < d. As a difference of log-gammas at 1 / theta it
        # would lose every digit near theta = 0.
        k = np.maximum(np.arange(-1, events.max()), 0)
        slope = k / (1 + k * theta)
        rising = np.cumsum([np.log1p(k * theta), slope, -slope * slope], axis=1)
        rising = rising.take(events, axis=1)

        s = theta * total
        ratio, ratio1, ratio2 = log1p_ratio(s)
        shrink = 1 / (1 + s)
        mean = (1 + theta * events) * shrink
        shrunk, squared = total * shrink, total * total
        return MarginalTerms(
            value=rising[0] - (events * s + total) * ratio,
            d_h=-mean,
            d_hh=theta * mean * shrink,
            d_theta=rising[1] - events * shrunk - squared * ratio1,
            d_h_theta=(total - events) * shrink * shrink,
            d_theta2=rising[2] + events * shrunk * shrunk - squared * (total * ratio2),
        )

    def posterior(self, events: Array, total: Array, theta: float) -> EffectDistribution:
        size = 1 + theta * events
        return GammaEffects(size / (1 + theta * total), theta / size)

    def kendall_tau(self, theta: float) -> float:
        return theta / (theta + 2)

    def draw_log(self, generator: np.random.Generator, n: int, theta: float) -> Array:
        # A gamma variate of small shape underflows, but one of shape + 1 times U ** (1 / shape) has
        # the same distribution, and a finite log.
        raised = generator.gamma(1 / theta + 1, theta, n)
        return np.log(raised) - theta * generator.standard_exponential(n)
