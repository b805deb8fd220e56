"""Least squares on log times that are completed under a Gumbel family (Bennett, chapter 4)."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...exceptions import DataError
from ..arrays import Array, row_blocks
from ..rows import Rows
from .copula import GumbelCopula
from .copula_pairs import split_members

DEFAULT_MAXITER = 100
DEFAULT_TOL = 1e-8
_STEP = 1e-6
_LONGEST_STEP = 2.0  # in log cumulative hazard
_FLAT = 1e-7  # a slope of the equations below which their root is at infinity


class GumbelSquares:
    """The equations X'(completed residual + shift) = 0, at given shapes and theta.

    Both members must have the same design. Residuals are scaled by the shapes, and are (2, pairs).
    """

    def __init__(self, rows: Rows, copula: GumbelCopula, shapes: Array, theta: float) -> None:
        members = split_members(rows)
        self.copula, self.shapes, self.theta = copula, shapes[:, None], theta
        self.response = self.shapes * np.array([member.response for member in members])
        self.events = np.array([member.events for member in members])
        self.censored = [np.flatnonzero(events == 0) for events in self.events]
        self.basis, triangle = np.linalg.qr(members[0].rows.exog.T)
        pivots = np.abs(np.diag(triangle))
        if pivots.min() < 1e-11 * pivots.max() or not self.events.any(axis=1).all():
            raise DataError("The design is singular, or a member has no events.")
        self.triangle, self.space = triangle, members[0].space

    def _coordinates(self, coefficients: Array) -> Array:
        by_member = coefficients.reshape(2, -1)
        return self.shapes * (self.triangle @ self.space.working(by_member.T)).T

    def _coefficients(self, coordinates: Array) -> Array:
        working = linalg.solve_triangular(
            self.triangle, (coordinates / self.shapes).T, check_finite=False
        )
        return self.space.report(working).T.ravel()

    def _residuals(self, coordinates: Array) -> Array:
        return self.response - coordinates @ self.basis.T

    def _completed(self, z: Array) -> Array:
        hazards, completed = np.exp(z), z.copy()
        for j, some in enumerate(self.censored):
            partner = hazards[1 - j, some], self.events[1 - j, some]
            completed[j, some] += self.copula.excess(hazards[j, some], *partner, self.theta)
        return completed

    def _jacobian(self, z: Array, completed: Array) -> Array:
        """Return minus the Jacobian, by forward differences, whose error does not move the root."""
        changes = [(self._completed(z + move[:, None]) - completed) for move in _STEP * np.eye(2)]
        blocks = [[(self.basis.T * change[j]) @ self.basis for change in changes] for j in (0, 1)]
        return np.block(blocks) / _STEP

    def solve(
        self, centred: bool, start: Array | None, maxiter: int, tol: float
    ) -> tuple[Array, bool, int]:
        """Return the coefficients, whether they are a root, and the number of steps.

        The error's mean is minus Euler's constant; only if ``centred`` is that allowed for.
        Refitting to the completed times converges slowly under heavy censoring, so that step is
        taken only where Newton's does not bring the equations nearer to zero.
        """
        shift = np.euler_gamma if centred else 0.0

        def evaluate(point: Array) -> tuple[Array, Array, Array, Array]:
            z = self._residuals(point)
            completed = self._completed(z)
            return point, z, completed, (completed + shift) @ self.basis

        first = self.response @ self.basis if start is None else self._coordinates(start)
        point, z, completed, gap = evaluate(first)
        for iteration in range(maxiter + 1):
            slope = self._jacobian(z, completed)
            if not np.isfinite(slope).all() or linalg.svdvals(slope)[-1] < _FLAT:
                break
            step = np.linalg.solve(slope, gap.ravel()).reshape(2, -1)
            size = np.abs(step @ self.basis.T).max()
            if size < tol:
                return self._coefficients(point + step), True, iteration
            if iteration < maxiter:
                trial = evaluate(point + step / max(1.0, size / _LONGEST_STEP))
                nearer = np.linalg.norm(trial[-1]) < np.linalg.norm(gap)
                point, z, completed, gap = trial if nearer else evaluate(point + gap)
        return self._coefficients(point), False, iteration

    def moments(self, coefficients: Array) -> Array:
        """Return the 2 by 2 covariance of the errors in log time, given what was observed."""
        z = self._residuals(self._coordinates(coefficients))
        hazards, completed = np.exp(z), self._completed(z)
        excess, conditional = completed - z, np.zeros((2, 2))
        for block in row_blocks(z.shape[1]):
            hazard, mean, events = hazards[:, block], excess[:, block], self.events[:, block]
            for j in (0, 1):
                some = events[j] == 0
                partner = hazard[1 - j, some], events[1 - j, some]
                square = self.copula.excess_square(hazard[j, some], *partner, self.theta)
                conditional[j, j] += np.sum(square - mean[j, some] ** 2)
            some = ~events.any(axis=0)
            product = self.copula.excess_product(hazard[0, some], hazard[1, some], self.theta)
            conditional[0, 1] += np.sum(product - mean[0, some] * mean[1, some])
        conditional[1, 0] = conditional[0, 1]
        return (np.cov(completed, bias=True) + conditional / z.shape[1]) / (
            self.shapes * self.shapes.T
        )
