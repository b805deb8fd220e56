"""Linear constraints, removed by solving them for some of the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Subspace:
    """The points ``origin + basis @ z``, where ``z`` holds the parameters listed in ``free``."""

    origin: Array
    basis: Array
    free: Array

    @classmethod
    def whole(cls, size: int) -> Subspace:
        """Return the space without constraints."""
        return cls(np.zeros(size), np.eye(size), np.arange(size))

    def point(self, z: Array) -> Array:
        """Return all the parameters, given the free ones."""
        return self.origin + self.basis @ z

    def constrained(self, rows: Array, values: Array, positive: Array) -> Subspace:
        """Add the constraints ``rows @ params = values``.

        Unbounded parameters are eliminated first, so that positive ones stay free and can still
        be optimised on the log scale.
        """
        origin, basis, free = self.origin, self.basis, self.free
        for row, value in zip(rows, values, strict=True):
            slopes, gap = row @ basis, value - row @ origin
            matters = np.abs(slopes) > 1e-11 * (np.abs(row) @ np.abs(basis))
            if not matters.any():
                if abs(gap) > 1e-9 * (abs(value) + np.abs(row) @ np.abs(origin)):
                    raise ValueError("The constraints contradict one another.")
                continue
            unbounded = matters & ~positive[free]
            pivot = np.argmax(np.abs(slopes) * (unbounded if unbounded.any() else matters))
            direction = basis[:, pivot] / slopes[pivot]
            origin = origin + direction * gap
            basis = np.delete(basis - np.outer(direction, slopes), pivot, axis=1)
            free = np.delete(free, pivot)
        return Subspace(origin, basis, free)

    def fixing(self, index: int, value: float, positive: Array) -> Subspace:
        """Hold one parameter at a value."""
        return self.constrained(np.eye(len(self.origin))[[index]], np.array([value]), positive)
