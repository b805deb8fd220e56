"""Maximising a likelihood over the many log jumps of a baseline, by conjugate gradients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
    return _solution_and_residual(times, precondition, right, tolerance)[0]


def _solution_and_residual(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tolerance: float,
    start: Array | None = None,
) -> tuple[Array, Array]:
    solution, residual, direction = np.zeros(right.shape), right.copy(), precondition(right)
    size = np.einsum("ks,ks->k", residual, direction)
    threshold = tolerance**2 * size
    if start is not None:
        solution += start
        residual -= times(start)
        direction = precondition(residual)
        size = np.einsum("ks,ks->k", residual, direction)
    active = size > threshold
    for iteration in range(1000):
        if not active.any():
            break
        product = times(direction)
        curvature = np.einsum("ks,ks->k", direction, product)
        active &= curvature > 0
        # A frailty can make K indefinite: then take the scaled gradient.
        otherwise = (curvature <= 0) & (iteration == 0)
        length = np.where(active, size / np.where(active, curvature, 1.0), otherwise)[:, None]
        solution += length * direction
        residual -= length * product
        scaled, before = precondition(residual), np.where(active, size, 1.0)
        size = np.einsum("ks,ks->k", residual, scaled)
        active &= size > threshold
        direction = scaled + (active * size / before)[:, None] * direction
    return solution, residual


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
        return self._solved(right, tolerance, None)[0]

    def _solved(self, right: Array, tolerance: float, start: Array | None) -> tuple[Array, Array]:
        if self.theta == 0:
            return right / self.expected, np.zeros(right.shape)
        solution, residual = np.empty(right.shape), np.empty(right.shape)
        for some in chunks(len(right), self.n_rows):
            solution[some], residual[some] = _solution_and_residual(
                self.times_information,
                lambda v: v / self.expected,
                right[some],
                tolerance,
                None if start is None else start[some],
            )
        return solution, residual

    def profile_out(
        self, cross: Array, tolerance: float, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Return C K^-1 and C K^-1 C', for the information C between parameters and log jumps.

        The second is the information that estimating the jumps takes away. In this form it errs
        only by the square of the solver's error.
        """
        sensitivity, residual = self._solved(cross, tolerance, start)
        lost = (cross + residual) @ sensitivity.T
        return sensitivity, (lost + lost.T) / 2


class LastSolution(NamedTuple):
    """The jumps at a search's previous point, from which those at the next one start."""

    params: Array
    logs: Array
    sensitivity: Array  # minus the derivatives of the log jumps by the parameters

    def extrapolated(self, params: Array, fallback: Array) -> tuple[Array, Array | None]:
        """Return starts for the log jumps and their sensitivity, unless the move is long."""
        guess = self.logs - (params - self.params) @ self.sensitivity
        if np.abs(guess - self.logs).max() < 3 and np.abs(guess - fallback).max() < 20:
            return guess, self.sensitivity
        return fallback, None


Own = TypeVar("Own", bound=Jumps)


def maximise_jumps(make: Callable[[Array], Own], start: Array, observed: Array) -> Own | None:
    """Use Newton's method, given each jump's events. Return None on failure."""
    current, target = make(start), 1e-15 * observed.mean()
    for _ in range(200):
        if not np.isfinite(current.value):
            return None
        gradient = observed - current.expected
        decrement = float(gradient @ (gradient / current.expected))
        # A step need be no more exact than Newton's method itself, or than the stopping rule.
        needed = max(decrement / len(gradient), 1e-3 * target / max(decrement, 1e-300))
        tolerance = np.clip(needed, 1e-8, 1e-2) ** 0.5
        step = current.solve(gradient[None], tolerance)[0]
        if gradient @ step < target:
            return current
        step *= min(1.0, _MAX_JUMP_STEP / np.abs(step).max())
        for _ in range(30):
            trial = make(current.logs + step)
            if trial.value >= current.value - 1e-12 * (1 + abs(current.value)):
                break
            step /= 2
        current = trial
    return None
