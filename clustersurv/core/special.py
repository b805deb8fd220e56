"""Special functions in forms that keep their digits at both ends of their range."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .arrays import Array

_LOG1P_RATIO_SERIES = (-1.0) ** np.arange(11) / np.arange(1, 12)
_LOG1P_RATIO_DERIVATIVES = np.column_stack(
    [np.pad(polyder(_LOG1P_RATIO_SERIES, order), (0, order)) for order in range(3)]
)


def log_failure(hazard: Array) -> tuple[Array, Array, Array]:
    """Return log(1 - exp(-D)) and its first two derivatives by log D, for 0 < D <= inf."""
    hazard = np.minimum(hazard, 700.0)
    failure = -np.expm1(-hazard)
    slope = hazard * np.exp(-hazard) / failure
    return np.log(failure), slope, slope * (1 - slope - hazard)


def log_failure_of_log(log_hazard: Array) -> tuple[Array, Array, Array]:
    """As ``log_failure``, given log D, which may be too negative to exponentiate."""
    clipped = np.clip(log_hazard, -40.0, 7.0)
    value, slope, curvature = log_failure(np.exp(clipped))
    return value + np.minimum(log_hazard + 40.0, 0.0), slope, curvature


def log1p_ratio(s: Array) -> tuple[Array, Array, Array]:
    """Return log1p(s) / s and its first two derivatives, for s >= 0."""
    small = np.flatnonzero(s < 0.01)
    safe = np.maximum(s, 0.01)
    shrink = 1 / (1 + safe)
    value = np.log1p(safe) / safe
    first = (shrink - value) / safe
    second = -(shrink * shrink + 2 * first) / safe
    if len(small):
        value[small], first[small], second[small] = polyval(s[small], _LOG1P_RATIO_DERIVATIVES)
    return value, first, second
