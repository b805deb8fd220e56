"""Lognormal frailty.

Let x be log u less its posterior mode, and m = H exp(mode). Then x has the weight
exp(-m (exp(x) - 1 - x)) on a normal density, so clusters with similar m can share one trapezoid
grid, and all their moments come from one matrix product.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Array, chunks
from ..densities import NormalDensity
from .distribution import MarginalTerms
from .transform import TransformDistribution

_FALL = 36.0  # of the log integrand, at the ends of a grid
_CELLS_AT_ONCE = 1 << 16
_MOST_THETA = 1000.0  # beyond this, u itself spans more than the floating-point range


def _nodes(least: float, most: float, scale: float) -> tuple[Array, float]:
    """Return a grid for z = x / scale, and its step, that serves every m from least to most."""
    low = -np.sqrt(2 * _FALL)
    for _ in range(4):  # Newton's steps on a convex function stay on the safe side
        expm1 = np.expm1(scale * low)
        excess = low * low / 2 + least * (expm1 - scale * low) - _FALL
        low -= excess / (low + least * scale * expm1)
    # The variance of u weights the upper tail by exp(2 x).
    curvature = 1 + least * scale**2
    high = (2 * scale + np.sqrt(4 * scale**2 + 2 * _FALL * curvature)) / curvature
    if scale > 0:
        cutoff = np.log1p(scale * high + (_FALL + 2 * scale * high) / least)
        high = min(high, cutoff / scale, 300 / scale)
    step = 1 / np.sqrt(2 + (2 * most + 16) * scale**2)
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1), step


def _moments(m: Array, theta: float, of_frailty: bool) -> Array:
    """Return the mean weight, then weighted means of functions of x and of g = exp(x) - 1.

    They are g and g**2, then either g**3 and g**4, or x to x**4, g x and g x**2.
    """
    scale, out = np.sqrt(theta), np.full((5 if of_frailty else 9, len(m)), np.nan)
    kinds = np.floor(np.log2(1 + theta * m))
    for kind in np.unique(kinds[np.isfinite(kinds)]):
        alike = np.flatnonzero(kinds == kind)
        z, step = _nodes(m[alike].min(), m[alike].max(), scale)
        x, g = scale * z, np.expm1(scale * z)
        others = [g**3, g**4] if of_frailty else [x, x * x, x**3, x**4, g * x, g * x * x]
        normal = np.exp(-z * z / 2) * step / np.sqrt(2 * np.pi)
        functions = normal * np.array([np.ones(len(z)), g, g * g, *others])
        for block in chunks(len(alike), len(z), _CELLS_AT_ONCE):
            some = alike[block]
            logs = np.multiply.outer(x - g, m[some])
            # Underflow is slow.
            out[:, some] = functions @ np.exp(np.maximum(logs, -700, out=logs), out=logs)
    out[1:] /= out[0]
    return out


def _cumulants(first: Array, second: Array, third: Array, fourth: Array) -> tuple[Array, ...]:
    """Return the second to fourth cumulants, from moments about a point near the mean."""
    k2 = second - first * first
    k3 = third - first * (3 * k2 + first * first)
    return k2, k3, fourth - 3 * k2 * k2 - first * (4 * k3 + first * (6 * k2 + first * first))


class Lognormal(TransformDistribution):
    """log u is normal with mean zero and variance theta."""

    title = "lognormal"
    meaning = "variance of log frailty"
    density = NormalDensity()

    @np.errstate(all="ignore")
    def terms(self, events: Array, total: Array, theta: float) -> MarginalTerms:
        if not 0 <= theta <= _MOST_THETA:
            return MarginalTerms.undefined(len(total))
        log_ratio = np.log(theta * total)
        # The data's curvature at the mode, over the prior's.
        ratio = special.wrightomega(log_ratio + theta * events).real
        mode = np.where(ratio > 1, np.log(ratio) - log_ratio, theta * events - ratio)
        # Each formula for the derivatives has cancellation where the other is accurate.
        weak = (ratio < 1) & (theta < 0.1)
        out = np.empty((6, len(total)))
        for chosen, method in ((weak, _by_frailty), (~weak, _by_log_frailty)):
            if chosen.any():
                out[:, chosen] = method(events[chosen], total[chosen], mode[chosen], theta)
        return MarginalTerms(*out)

    def kendall_tau(self, theta: float) -> float:
        step = 0.2 / np.sqrt(1 + theta / 2)
        z = np.arange(0, 9, step)
        heights = np.tanh(z * np.sqrt(theta / 2)) ** 2 * np.exp(-z * z / 2)
        return float(heights.sum() * step * np.sqrt(2 / np.pi))

    def draw_log(self, generator: np.random.Generator, n: int, theta: float) -> Array:
        return np.sqrt(theta) * generator.standard_normal(n)


def _by_frailty(events: Array, total: Array, mode: Array, theta: float) -> MarginalTerms:
    """Differentiate by the heat equation, from the cumulants of u. This holds at theta = 0."""
    u_at_mode = np.exp(mode)
    m = total * u_at_mode
    weight, *moments = _moments(m, theta, of_frailty=True)
    k1, (k2, k3, k4) = 1 + moments[0], _cumulants(*moments)
    # The derivatives of f + d log H by log H; all but the first are divided by m.
    first = events - m * k1
    second = m * k2 - k1
    third = m * (3 * k2 - m * k3) - k1
    fourth = m * (7 * k2 - m * (6 * k3 - m * k4)) - k1
    return MarginalTerms(
        value=mode * (events + m) / 2 - m + np.log(weight),
        d_h=-u_at_mode * k1,
        d_hh=u_at_mode * u_at_mode * k2,
        d_theta=(m * second + first * first) / 2,
        d_h_theta=u_at_mode * (third / 2 + first * second),
        d_theta2=m * (fourth / 4 + m * second * second / 2 + first * (third + first * second)),
    )


def _by_log_frailty(events: Array, total: Array, mode: Array, theta: float) -> MarginalTerms:
    """Differentiate the normal density, which takes the cumulants of log u."""
    u_at_mode = np.exp(mode)
    m = total * u_at_mode
    weight, g, gg, x, xx, xxx, xxxx, gx, gxx = _moments(m, theta, of_frailty=False)
    mean, (k2, k3, k4) = mode + x, _cumulants(x, xx, xxx, xxxx)
    excess, square = k2 - theta, theta * theta
    return MarginalTerms(
        value=mode * (events - mode / (2 * theta)) - m + np.log(weight),
        d_h=-u_at_mode * (1 + g),
        d_hh=u_at_mode * u_at_mode * (gg - g * g),
        d_theta=(excess + mean * mean) / (2 * square),
        d_h_theta=-u_at_mode * (gxx - g * xx + 2 * mode * (gx - g * x)) / (2 * square),
        d_theta2=(k4 / 4 + excess * excess / 2 + mean * (k3 + mean * excess)) / (square * square),
    )
