"""The constant hazard."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from .baseline import Baseline, LogTerm, TermFunction


class Exponential(Baseline):
    """H0(t) = t."""

    def log_hazard(self, times: Array) -> TermFunction:
        term = LogTerm(np.zeros(len(times)), np.zeros((0, len(times))))
        return lambda _: term

    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        width = upper if lower is None else upper - lower
        term = LogTerm(np.log(width), np.zeros((0, len(upper))))
        return lambda _: term
