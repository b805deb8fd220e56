"""The distribution of log u for a positive stable u, which has no density in closed form."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ...arrays import Array
from ...segments import Segments
from .transform import TransformDistribution

_STEP = 0.35
_CELLS_AT_ONCE = 1 << 16


def log_moments(frailty: TransformDistribution, events: Array, total: Array, theta: float) -> Array:
    """Return the posterior mean and variance of log u, from the Laplace transform L.

    Over v = log s, exp(-s) - L(s) integrates to the mean of log u, and -2 (v + Euler's constant)
    times it to the mean square. Here u is measured against its own mean.
    """
    mean, variance = frailty.frailty_moments(events, total, theta)
    # On the left, L is within the variance times s**2 / 2 of exp(-s).
    low = -np.log1p(variance / mean / mean) / 2 - 16
    # On the right, log L is below H**a - (H + s)**a.
    a = 1 - theta
    high = np.maximum(np.log(mean) + np.log(total**a + 36) / a, 4)
    sizes = np.ceil((high - low) / _STEP).astype(np.intp)
    out = np.empty((2, len(total)))
    for some, _ in Segments(sizes).blocks(_CELLS_AT_ONCE):
        nodes = Segments(sizes[some])
        v, own = nodes.repeat(low[some]) + _STEP * nodes.rank, nodes.owner + some.start
        with np.errstate(over="ignore"):
            s = np.exp(v)
            cumhaz = frailty.marginal_cumhaz(events[own], total[own], theta, s / mean[own])[0]
        gap = _STEP * (np.expm1(-s) - np.expm1(-cumhaz))
        first, second = nodes.sum(gap), -2 * nodes.sum(gap * (v + np.euler_gamma))
        out[:, some] = np.log(mean[some]) + first, np.maximum(second - first * first, 0)
    return out


def prior_log_quantile(theta: float, probability: float) -> float:
    """Return a quantile of log u before any data.

    By Kanter's representation, log u is theta / a times log(A / E), where E is exponential and
    A is a function of a uniform angle.
    """
    a, (logit, step) = 1 - theta, np.linspace(-25, 25, 20_001, retstep=True)
    angle, weights = np.pi * special.expit(logit), special.expit(logit) * special.expit(-logit)
    sine = np.sin(np.pi * special.expit(-np.abs(logit)))
    log_a = a / theta * np.log(np.sin(a * angle) / sine) + np.log(np.sin(theta * angle) / sine)

    def excess(x: float) -> float:
        return float(step * weights @ np.exp(-np.exp(np.minimum(log_a - x, 700))) - probability)

    return theta / a * float(optimize.brentq(excess, log_a.min() - 7, log_a.max() + 40))
