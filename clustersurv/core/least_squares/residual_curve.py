"""Predicted curves of a linear model whose errors follow the residuals' Kaplan-Meier curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import TIE_TOLERANCE, Array
from ..parametric.curves import FAR


@dataclass(frozen=True)
class ResidualCurves:
    """One shifted step curve per row. It takes cells, and is NaN where the residuals end."""

    #: For each member, the distinct residuals and the survival just after each.
    steps: Sequence[tuple[Array, Array]]
    eta: Array
    member: Array
    logged: bool

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose times are too large or small for floating point."""
        return (np.abs(self.eta) > FAR) & self.logged

    def _by_member(self, compute: Callable[..., Array], rows: Array, points: Array) -> Array:
        out = np.empty(len(rows))
        for code, (values, survival) in enumerate(self.steps):
            own = self.member[rows] == code
            with np.errstate(divide="ignore"):
                out[own] = compute(
                    values, np.append(1.0, survival), self.eta[rows[own]], points[own]
                )
        return out

    def _survival(self, values: Array, heights: Array, eta: Array, times: Array) -> Array:
        errors = (np.log(times) if self.logged else times) - eta
        margin = TIE_TOLERANCE * (1.0 if self.logged else np.abs(times) + np.abs(eta))
        unknown = (errors - margin > values[-1]) & (heights[-1] > 0)
        return np.where(unknown, np.nan, heights[np.searchsorted(values, errors + margin, "right")])

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return minus the log of the survival probability."""
        return self._by_member(lambda *cells: 0.0 - np.log(self._survival(*cells)), rows, times)

    def hazard(self, rows: Array, times: Array) -> Array:
        """Refuse: a step curve has jumps and no hazard."""
        raise ValueError(
            "A Buckley-James curve is a step function, without a hazard. Use which='cumhaz', or "
            "fit ParametricAFT."
        )

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        """Return the first time at which F(t) reaches the probability; NaN if it never does."""

        def compute(values: Array, heights: Array, eta: Array, levels: Array) -> Array:
            first = np.searchsorted(1 - heights[1:], levels * (1 - 1e-12))
            response = eta + np.append(values, np.nan)[first]
            return np.exp(response) if self.logged else response

        return self._by_member(compute, rows, probabilities)

    def rmst(self, rows: Array, times: Array) -> Array:
        """Return the area under the curve from zero to each time."""

        def compute(values: Array, heights: Array, eta: Array, ends: Array) -> Array:
            knots = np.exp(values) if self.logged else values
            areas = np.append(0.0, np.cumsum(heights[1:-1] * np.diff(knots)))

            def up_to(limits: Array) -> Array:
                return np.minimum(limits, knots[0]) + np.interp(limits, knots, areas)

            if self.logged:
                area = np.exp(eta) * up_to(ends * np.exp(-eta))
            else:
                area = up_to(ends - eta) - up_to(-eta)
            return np.where(np.isnan(self._survival(values, heights, eta, ends)), np.nan, area)

        return self._by_member(compute, rows, times)
