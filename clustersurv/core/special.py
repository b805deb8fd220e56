"""Special functions in forms that keep their precision at both ends of their range."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .arrays import Array


def with_derivatives(series: Array) -> Array:
    """Stack the coefficients of a power series and its first two derivatives, for ``polyval``."""
    return np.column_stack([np.pad(polyder(series, order), (0, order)) for order in range(3)])


_LOG1P_RATIO = with_derivatives((-1.0) ** np.arange(11) / np.arange(1, 12))
_EXP_REMAINDER = with_derivatives(1 / np.cumprod(np.arange(2.0, 13.0)))


def log_failure(hazard: Array) -> tuple[Array, Array, Array]:
    """Return log(1 - exp(-D)) and its first two derivatives by log D, for 0 < D <= inf."""
    hazard = np.minimum(hazard, 700.0)
    odds = np.expm1(hazard)
    slope = hazard / odds
    return np.log(odds / (1 + odds)), slope, slope * (1 - slope - hazard)


def log_failure_of_log(log_hazard: Array) -> tuple[Array, Array, Array]:
    """As ``log_failure``, given log D, which may be too negative to exponentiate."""
    clipped = np.clip(log_hazard, -40.0, 7.0)
    value, slope, curvature = log_failure(np.exp(clipped))
    if np.min(log_hazard, initial=0.0) < -40:
        value = value + np.minimum(log_hazard + 40.0, 0.0)
    return value, slope, curvature


def log1p_ratio(s: Array) -> tuple[Array, Array, Array]:
    """Return log1p(s) / s and its first two derivatives, for s >= 0."""
    small = np.flatnonzero(s < 0.01)
    safe = np.maximum(s, 0.01)
    reciprocal = 1 / (1 + safe)
    value = np.log1p(safe) / safe
    first = (reciprocal - value) / safe
    second = -(reciprocal * reciprocal + 2 * first) / safe
    if len(small):
        value[small], first[small], second[small] = polyval(s[small], _LOG1P_RATIO)
    return value, first, second


def exp_remainder(w: Array) -> tuple[Array, Array, Array]:
    """Return (exp(w) - 1 - w) / w**2 and its first two derivatives."""
    small = np.abs(w) < 0.1
    safe = np.where(small, 1.0, w)
    expm1 = np.expm1(safe)
    value = (expm1 - safe) / (safe * safe)
    first = (expm1 / safe - 2 * value) / safe
    second = (expm1 + 1 - 2 * value - 4 * safe * first) / (safe * safe)
    if small.any():
        value[small], first[small], second[small] = polyval(w[small], _EXP_REMAINDER)
    return value, first, second


def softmax(logs: Array) -> tuple[Array, Array]:
    """Return the log-sum-exp along the last axis, and each exp(value) over that sum."""
    top = logs.max(axis=-1, keepdims=True)
    heights = np.exp(logs - top)
    total = heights.sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], heights / total
