"""Hasan's three processes of dependent unit exponentials: their joint distributions at a lag."""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from ..arrays import Array

PROCESSES = ("ar1", "ma1", "exchangeable")
_MAX_CUMHAZ = 700.0  # a cumulative hazard that is in effect infinite


def correlation(process: str, rho: float, lag: Array) -> Array:
    """Return the correlation of two times ``lag`` >= 1 occasions apart."""
    if process == "ar1":
        return rho**lag
    return rho * (1 - rho) * (lag == 1) if process == "ma1" else rho**2 * np.ones(np.shape(lag))


def rho_of(process: str, r: float) -> float:
    """Invert the correlation at lag one, after clipping it to what the process can give."""
    r = min(max(r, 0.0), 0.99)
    if process == "ma1":
        return float(1 - np.sqrt(1 - 4 * min(r, 0.25))) / 2
    return r if process == "ar1" else float(np.sqrt(r))


@np.errstate(all="ignore")
def joint_survival(process: str, rho: float, u: Array, v: Array, lag: Array) -> Array:
    """Return P(the earlier occasion's value > u, the later one's > v)."""
    u, v = np.minimum(u, _MAX_CUMHAZ), np.minimum(v, _MAX_CUMHAZ)
    independent = np.exp(-u - v) * np.ones(np.shape(lag))
    if rho == 0:
        return independent
    if process == "ar1":
        return np.exp(-np.maximum(u, v + (1 - rho**lag) * u))
    if process == "ma1":
        q = rho**2 / (1 - rho + rho**2)
        early = (1 - q) * np.exp(-(1 - rho) * u - v)
        late = np.exp(-u) - q * np.exp(-u / rho + (1 - rho) * v / rho**2)
        neighbours = q * np.exp(-u / rho - v) + np.where(rho * u <= v, early, late)
        return np.where(lag == 1, neighbours, independent)
    least = np.minimum(u, v)
    return independent * (1 + rho * least * exprel((2 - 1 / rho) * least))


@np.errstate(all="ignore")
def martingale_covariance(process: str, rho: float, a: Array, b: Array, lag: Array) -> Array:
    """Return Cov(M, M') when the earlier and later times are censored at hazards a and b."""
    a, b = np.minimum(a, _MAX_CUMHAZ), np.minimum(b, _MAX_CUMHAZ)
    if rho == 0:
        return np.zeros(np.broadcast(a, b, lag).shape)
    if process == "ar1":
        r = np.maximum(rho**lag, 1e-300)
        return -r * np.expm1(-np.minimum(a, b / r))
    if process == "ma1":
        w = np.minimum(a, b / rho)
        tail = np.exp(-a / rho) - np.exp(-w - (a - w) / rho)
        return (rho**2 * tail - rho * (1 - rho) * np.expm1(-w)) * (lag == 1)
    return -(rho**2) * np.expm1(-np.minimum(a, b) / rho) * np.ones(np.shape(lag))
