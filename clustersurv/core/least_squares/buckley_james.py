"""Least squares for censored responses, imputed from the residuals' Kaplan-Meier curve."""

from __future__ import annotations

import numpy as np

from ...exceptions import DataError
from ..arrays import Array, weighted_gram
from ..cycles import Limit, iterate_to_cycle
from ..optimise.scaling import standardise
from ..rows import Rows
from ..segments import sort_values

#: Residuals this close, in standard deviations of the response, are tied.
_TIED = 1e-10
#: A design is singular if some direction has less than this share of its sum of squares.
_SINGULAR = 1e-13


class ResidualTable:
    """The Kaplan-Meier table of residuals.

    Attributes
    ----------
    values, hazard, survival : an entry per distinct residual; survival is that just after it
    rank : each row's place among them
    """

    def __init__(self, residuals: Array, status: Array, weights: Array | None, tied: float) -> None:
        order, ordered = sort_values(residuals)
        is_new = np.empty(len(order), dtype=bool)
        is_new[0] = True
        np.greater(ordered[1:] - ordered[:-1], tied, out=is_new[1:])
        self.rank = np.empty_like(order)
        if weights is None and is_new.all():
            self.values, self.rank[order] = ordered, np.arange(len(order))
            self.hazard = status[order] / np.arange(len(order), 0.0, -1)
        else:
            self.values, self.rank[order] = ordered[is_new], is_new.cumsum() - 1
            at_risk = np.bincount(self.rank, weights)[::-1].cumsum()[::-1]
            events = np.bincount(self.rank, status if weights is None else status * weights)
            self.hazard = events / at_risk
        self.survival = (1 - self.hazard).cumprod()

    def excess(self, power: int = 1) -> Array:
        """Return each row's mean of ``E**power - e**power`` given that the error E exceeds its e.

        Any mass that remains at the end of the curve is put on the largest residual.
        """
        values = self.values if power == 1 else self.values**power
        survival, excess = self.survival[:-1], np.zeros(len(values))
        areas = survival * (values[1:] - values[:-1])
        alive = slice(np.count_nonzero(survival))
        np.divide(areas[::-1].cumsum()[::-1][alive], survival[alive], out=excess[alive])
        return excess[self.rank]


class CensoredRegression:
    """One response and its design, in coordinates that do not depend on units.

    A point's length is the root mean square of its fitted values, in standard deviations of the
    response, and the origin is least squares that ignores the censoring.
    """

    def __init__(self, rows: Rows, logged: bool) -> None:
        response = np.log(rows.time) if logged else rows.time
        response = response if rows.offset is None else response - rows.offset
        self.status, self.censored, self.weights = rows.status, ~rows.status, rows.weights
        self._total = float(rows.case_weights.sum())
        share = rows.case_weights / self._total
        level = share @ response
        self.spread = float(np.sqrt(share @ (response - level) ** 2)) or 1.0

        columns, space = standardise(np.array(rows.exog, dtype=float), rows.constant)
        gram = weighted_gram(columns, share)
        root = _inverse_root(gram)
        self._basis, self._share = (root.T * self.spread) @ columns, share / self.spread**2
        self._events_root = _inverse_root(weighted_gram(self._basis, self._share * self.status))
        self._to_coefficients = space.matrix @ root * self.spread
        self._to_point = root.T @ gram @ space.inverse / self.spread

        fitted = self.project(response - level)
        self._residuals = response - level - fitted @ self._basis
        self._origin = self._to_coefficients @ fitted + level * np.asarray(rows.constant)

    def coefficients(self, point: Array) -> Array:
        """Return a point's coefficients, as they are reported."""
        return self._origin + self._to_coefficients @ point

    def point(self, coefficients: Array | None) -> Array:
        """Undo ``coefficients``. None stands for least squares."""
        if coefficients is None:
            return np.zeros(len(self._origin))
        return self._to_point @ (coefficients - self._origin)

    def residuals(self, point: Array) -> Array:
        """Return the observed responses minus the fitted ones."""
        return self._residuals - point @ self._basis

    def project(self, residuals: Array) -> Array:
        """Regress residuals on the design."""
        return self._basis @ (self._share * residuals)

    def table(self, residuals: Array) -> ResidualTable:
        """Tabulate residuals."""
        return ResidualTable(residuals, self.status, self.weights, _TIED * self.spread)

    def table_at(self, coefficients: Array) -> ResidualTable:
        """Tabulate the residuals of these coefficients."""
        return self.table(self.residuals(self.point(coefficients)))

    def step(self, point: Array) -> Array:
        """Complete the censored residuals, and refit."""
        residuals = self.residuals(point)
        return point + self.project(residuals + self.censored * self.table(residuals).excess())

    def solve(self, start: Array | None, maxiter: int, tol: float) -> Limit:
        """Iterate from the given coefficients, and return those of the limit."""
        limit = iterate_to_cycle(self.step, self.point(start), maxiter, tol)
        return limit._replace(point=self.coefficients(limit.point))

    def events_covariance(self, coefficients: Array) -> Array:
        """Return the covariance of Buckley and James: least squares' own, on the events alone."""
        residuals = self.residuals(self.point(coefficients))[self.status]
        weights = np.ones(len(residuals)) if self.weights is None else self.weights[self.status]
        count = weights.sum()
        if count <= len(coefficients):
            raise DataError(
                f"cov_type='bj' needs more events than coefficients, and there are {count:g} for "
                f"{len(coefficients)}. Simplify the model."
            )
        squares = weights @ (residuals - weights @ residuals / count) ** 2
        root = self._to_coefficients @ self._events_root / self.spread
        return squares / (count - len(coefficients)) / self._total * root @ root.T


def _inverse_root(gram: Array) -> Array:
    """Return R such that ``R' gram R`` is the identity."""
    values, vectors = np.linalg.eigh(gram)
    if not values[0] > _SINGULAR * values[-1]:
        raise DataError(
            "The rows with events do not determine every coefficient. Merge rare levels, or "
            "remove a term."
        )
    return vectors / np.sqrt(values)
