"""The piecewise-constant hazard."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...risk_sets import tie_upper_limit
from .baseline import KnottedBaseline, LogTerm, Moments, TermFunction


class Piecewise(KnottedBaseline):
    """h0 is one up to and at the first knot, and exp(parameter j) after knot j."""

    min_knots = 1

    def piece(self, times: Array) -> Array:
        """Number the piece of each time. One that ties with a knot is in the piece ending there."""
        return np.searchsorted(tie_upper_limit(self.knots), times)

    def log_hazard(self, times: Array) -> TermFunction:
        inside = (self.piece(times) == np.arange(1, len(self.knots) + 1)[:, None]).astype(float)
        return lambda levels: LogTerm((levels * inside).sum(axis=0), inside)

    def log_cumhaz(self, lower: Array | None, upper: Array) -> TermFunction:
        starts, ends = np.append(0.0, self.knots)[:, None], np.append(self.knots, np.inf)[:, None]
        # Time spent in each piece, which keeps the digits that H0(upper) - H0(lower) would lose.
        spent = np.minimum(upper, ends) - np.maximum(0.0 if lower is None else lower, starts)
        with np.errstate(divide="ignore"):
            log_spent = np.log(np.maximum(spent, 0.0))
        unit = np.eye(len(self.knots))
        diagonal = unit[:, :, None] * unit

        def term(levels: Array) -> LogTerm:
            parts = log_spent.copy()
            parts[1:] += levels
            largest = parts.max(axis=0)
            parts = np.exp(parts - largest)
            total = parts.sum(axis=0)
            shares = parts[1:] / total
            return LogTerm(largest + np.log(total), shares, Moments(diagonal, shares))

        return term
