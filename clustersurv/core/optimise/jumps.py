"""Maximising a likelihood over the many log jumps of a baseline, by conjugate gradients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..arrays import Array, chunks

_MAX_JUMP_STEP = 3.0


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tolerance: float,
) -> Array:
    """Solve K z = b for each row b, given what multiplies rows by K and by a rough inverse."""
    direction, residual = precondition(right), right.copy()
    solution, size = np.zeros(right.shape), np.einsum("ks,ks->k", residual, direction)
    threshold = tolerance**2 * size
    active = size > threshold
    for iteration in range(1000):
        if not active.any():
            break
        product = times(direction)
        curvature = np.einsum("ks,ks->k", direction, product)
        if iteration == 0:
            # A frailty can make K indefinite: then take the scaled gradient.
            solution += direction * (curvature <= 0)[:, None]
        active &= curvature > 0
        length = np.where(active, size / np.where(active, curvature, 1.0), 0.0)[:, None]
        solution += length * direction
        residual -= length * product
        scaled, before = precondition(residual), np.where(active, size, 1.0)
        size = np.einsum("ks,ks->k", residual, scaled)
        active &= size > threshold
        direction = scaled + (active * size / before)[:, None] * direction
    return solution


class Jumps(ABC):
    """A likelihood with a frailty, at given log jumps. Their information K is never stored."""

    logs: Array
    value: float
    theta: float  # at zero, K is diagonal
    n_rows: int

    @property
    @abstractmethod
    def expected(self) -> Array:
        """The expected events of each jump: K's diagonal if the frailties were known."""

    @abstractmethod
    def times_information(self, vectors: Array) -> Array:
        """Multiply each row by K."""

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve K z = b for each row b, by conjugate gradients preconditioned by ``expected``."""
        if self.theta == 0:
            return right / self.expected
        solution = np.empty(right.shape)
        for some in chunks(len(right), self.n_rows):
            solution[some] = conjugate_gradients(
                self.times_information, lambda v: v / self.expected, right[some], tolerance
            )
        return solution


Own = TypeVar("Own", bound=Jumps)


def maximise_jumps(make: Callable[[Array], Own], start: Array, observed: Array) -> Own | None:
    """Use Newton's method, given each jump's events. Return None on failure."""
    current = make(start)
    for _ in range(200):
        if not np.isfinite(current.value):
            return None
        gradient = observed - current.expected
        decrement = float(gradient @ (gradient / current.expected))
        tolerance = np.clip(decrement / len(gradient), 1e-8, 1e-2) ** 0.5
        step = current.solve(gradient[None], tolerance)[0]
        if gradient @ step < 1e-15 * observed.mean():
            return current
        step *= min(1.0, _MAX_JUMP_STEP / np.abs(step).max())
        for _ in range(30):
            trial = make(current.logs + step)
            if trial.value >= current.value - 1e-12 * (1 + abs(current.value)):
                break
            step /= 2
        current = trial
    return None
