"""Inverse Gaussian frailty."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Array
from ...segments import Segments
from ...special import exp_remainder
from ..densities import Density
from .distribution import MarginalTerms
from .transform import TransformDistribution


class LogInverseGaussianDensity(Density):
    """z = log(u) / sqrt(theta)."""

    def log_density(self, z: Array, scale: float) -> tuple[Array, Array, Array]:
        w = scale * z
        # These are 2 sinh(w / 2) / scale and cosh(w / 2), with their limits at scale zero.
        sine, cosine = 2 * np.sinh(w / 2) / scale if scale else z, np.cosh(w / 2)
        return -(w + sine * sine + np.log(2 * np.pi)) / 2, -scale / 2 - sine * cosine, -np.cosh(w)

    def scale_derivatives(self, z: Array, scale: float) -> tuple[Array, Array]:
        up, down, squared = exp_remainder(scale * z), exp_remainder(-scale * z), z * z
        return -z * (1 + squared * (up[1] - down[1])) / 2, -(squared**2) * (up[2] + down[2]) / 2


def _log_bessel_polynomial(events: Array, x: Array) -> Array:
    """Return the log of the sum of (d - 1 + k)! x**k / (k! (d - 1 - k)!) over k < d.

    Its two derivatives by x follow. Each term's derivative is ``ratio`` times the term before,
    so nothing is divided by x, which vanishes with theta.
    """
    out, several = np.zeros((3, len(events))), np.flatnonzero(events > 1)
    if len(several):
        terms = Segments(events[several])
        d, k = terms.repeat(terms.sizes), terms.rank
        factorial = special.gammaln(np.arange(1, 2 * terms.sizes.max()))
        powers = np.where(k > 0, k * terms.repeat(np.log(x[several])), 0.0)
        value, shares = terms.softmax(
            factorial[d - 1 + k] - factorial[d - 1 - k] - factorial[k] + powers
        )
        ratio = (d + k) * (d - 1.0 - k)
        first = terms.sum(shares * ratio)
        second = terms.sum(shares * ((ratio - terms.repeat(first)) ** 2 - 2 * ratio * (k + 1)))
        out[:, several] = value, first, second
    return out


class InverseGaussian(TransformDistribution):
    """u is inverse Gaussian with mean one and variance theta."""

    title = "inverse Gaussian"
    meaning = "frailty variance"
    density = LogInverseGaussianDensity()

    @np.errstate(all="ignore")
    def terms(self, events: Array, total: Array, theta: float) -> MarginalTerms:
        if not 0 <= theta < self.upper:
            return MarginalTerms.undefined(len(total))
        shrink = 1 / (1 + 2 * theta * total)
        root, shrunk = np.sqrt(shrink), total * shrink
        x, complement = theta * root / 2, 1 - theta * shrunk
        value, first, second = _log_bessel_polynomial(events, x)
        count, spread = events + x * first, x * (first + x * second)
        half = total * root / (1 + root)  # the log of the Laplace transform is -2 half
        return MarginalTerms(
            value=value - 2 * half - events * np.log1p(2 * theta * total) / 2,
            d_h=-root - count * theta * shrink,
            d_hh=theta * shrink * (root + (2 * count + spread) * theta * shrink),
            d_theta=root * (2 * half * half + first / 2) - count * shrunk,
            d_h_theta=shrunk * root - shrink * (count * shrink + complement * spread),
            d_theta2=shrunk * (2 * count * shrunk - (1 + complement) * first * root / 2)
            + shrink * (complement * complement * second / 4 - 2 * half * half * half * (3 + root)),
        )

    def kendall_tau(self, theta: float) -> float:
        if theta > 0.004:
            return float(np.exp(2 / theta) * special.expn(3, 2 / theta))
        # The exponential would overflow, and the asymptotic series is exact to rounding.
        return float(theta / 2 * (1 + np.cumprod(-theta / 2 * np.arange(3, 15)).sum()))

    def draw_log(self, generator: np.random.Generator, n: int, theta: float) -> Array:
        # (u - 1)**2 / (theta u) is chi-square. That leaves u and 1 / u, and u has the odds 1 : u.
        size = 2 * np.arcsinh(np.sqrt(theta) * np.abs(generator.standard_normal(n)) / 2)
        return np.where(generator.logistic(size=n) > size, size, -size)
