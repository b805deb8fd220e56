"""The Weibull hazard."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...special import log_failure
from .baseline import Baseline, LogTerm, TermFunction


class Weibull(Baseline):
    """H0(t) = (t / unit) ** shape.

    Fits use a typical time as the unit; otherwise the intercept and the shape are nearly
    collinear when times are far from one.
    """

    names = ("shape",)
    positive = (True,)
    flat = (1.0,)

    def __init__(self, unit: float = 1.0) -> None:
        self.log_unit = np.log(unit)

    def log_hazard(self, times: Array) -> TermFunction:
        y = np.log(times) - self.log_unit

        def term(shape: Array) -> LogTerm:
            value = (shape[0] - 1) * y + (np.log(shape[0]) - self.log_unit)
            return LogTerm(value, y + 1 / shape, np.broadcast_to(-(shape**-2.0), (1, 1, len(y))))

        return term

    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        y = np.log(upper) - self.log_unit
        if lower is None:
            return lambda shape: LogTerm(shape[0] * y, y[None])
        with np.errstate(divide="ignore"):
            log_ratio = np.log1p((upper - lower) / lower)

        def term(shape: Array) -> LogTerm:
            # H0(upper) - H0(lower) = H0(upper) * (1 - exp(-shape * log_ratio))
            share, slope, curvature = log_failure(shape[0] * log_ratio)
            second = (curvature - slope) / shape**2
            return LogTerm(shape[0] * y + share, y + slope / shape, second[None])

        return term

    def rescaled(self, typical_time: float, has_constant: bool) -> Baseline:
        return Weibull(typical_time) if has_constant else self

    def reporting(self) -> tuple[Array, Array]:
        return np.ones(1), np.array([-self.log_unit])

    def start(self, event_times: Array) -> Array:
        spread = np.std(np.log(event_times))
        if self.log_unit == 0 or len(event_times) < 5 or spread == 0:
            return np.ones(1)
        return np.clip([np.pi / np.sqrt(6) / spread], 0.05, 4.0)
