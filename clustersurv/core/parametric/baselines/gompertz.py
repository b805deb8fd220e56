"""The Gompertz hazard."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...arrays import Array
from ...special import with_derivatives
from .baseline import Baseline, LogTerm, TermFunction

_SERIES = with_derivatives(
    np.array([0, 1 / 2, 1 / 24, 0, -1 / 2880, 0, 1 / 181440, 0, -1 / 9676800])
)


def log_exprel(z: Array) -> tuple[Array, Array, Array]:
    """Return log(expm1(z) / z) and its first two derivatives, for z of either sign."""
    small = np.abs(z) < 0.1
    size = np.where(small, 1.0, np.abs(z))
    rise = -np.expm1(-size)
    odds = np.exp(-size) / rise
    value = np.maximum(z, 0) + np.log(rise / size)
    first = np.where(z > 0, 1 + odds - 1 / size, 1 / size - odds)
    second = 1 / (size * size) - odds / rise
    if small.any():
        value[small], first[small], second[small] = polyval(z[small], _SERIES)
    return value, first, second


class Gompertz(Baseline):
    """h0(t) = exp(slope * t / unit). With a negative slope, some never fail."""

    names = ("slope",)
    positive = (False,)
    flat = (0.0,)

    def __init__(self, unit: float = 1.0) -> None:
        self.unit = unit

    def log_hazard(self, times: Array) -> TermFunction:
        scaled = times / self.unit
        return lambda slope: LogTerm(slope[0] * scaled, scaled[None])

    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        gap = upper if lower is None else upper - lower
        start = 0.0 if lower is None else lower / self.unit
        log_gap, width = np.log(gap), gap / self.unit

        def term(slope: Array) -> LogTerm:
            value, first, second = log_exprel(slope[0] * width)
            gradient, hessian = start + width * first, width * width * second
            return LogTerm(slope[0] * start + log_gap + value, gradient[None], hessian[None, None])

        return term

    def rescaled(self, typical_time: float, has_constant: bool) -> Baseline:
        return Gompertz(typical_time)

    def reporting(self) -> tuple[Array, Array]:
        return np.array([1 / self.unit]), np.zeros(1)
