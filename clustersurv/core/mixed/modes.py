"""The maximum of a penalised likelihood, by Newton's method with conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, inverse
from .bordered import Factor
from .terms import RandomDesign

#: Conjugate gradients renew an old preconditioner after the first count, and stop at the second.
_PATIENCE, _MOST_DIRECTIONS = 7, 20
#: After a step with this decrement, what remains of the error is at the level of rounding.
_LAST_DECREMENT = 1e-10


class RowDerivatives:
    """A log-likelihood, and its derivatives by the rows' predictors and by m ancillaries."""

    value: float
    d_eta: Array
    weights: Array  # W: minus the second derivatives, with any baseline held
    d_ancillary: Array  # (m,)
    d_eta_ancillary: Array  # (m, rows)

    def times(self, vectors: Array) -> Array:
        """Multiply (..., rows) by minus the Hessian in the predictors."""
        return self.weights * vectors

    def curvature(self) -> Array:
        """Return the (m, m) second derivatives by the ancillaries."""
        return np.zeros((0, 0))


class Mode(NamedTuple):
    """A point of the penalised likelihood."""

    coefficients: Array
    scaled: Array  # a
    effects: Array  # b = Sigma a
    at: RowDerivatives
    value: float


class Step(NamedTuple):
    """A change of the coefficients and effects, of the predictors, and of minus their score."""

    coefficients: Array
    scaled: Array
    effects: Array
    eta: Array
    curvature: Array


class ModeSearch:
    """The penalised likelihood at one Sigma, in the effects and the coefficients of ``exog``.

    The preconditioner may date from another Sigma, which makes it unsymmetric. So each direction
    is made conjugate to all the earlier ones.
    """

    def __init__(
        self,
        design: RandomDesign,
        exog: Array,
        ridge: float,
        covariances: Sequence[Array],
        evaluate: Callable[[Array], RowDerivatives],
        factorise: Callable[[RowDerivatives], Factor],
        earlier: ModeSearch | None = None,
    ) -> None:
        self.design, self.exog, self.ridge, self.covariances = design, exog, ridge, covariances
        self._evaluate, self._factorise = evaluate, factorise
        self._factor: Factor | None = None if earlier is None else earlier._factor
        self._schur: tuple[Array, Array, Array] | None = None if earlier is None else earlier._schur
        self._factored_at: RowDerivatives | None = None
        self._renewed_at: RowDerivatives | None = None

    def refactor(self, at: RowDerivatives) -> Factor:
        """Factorise the information, and precondition with it from now on."""
        if self._factor is None or self._factored_at is not at:
            self._factor, self._factored_at = self._factorise(at), at
        return self._factor

    def eliminate(
        self, at: RowDerivatives, exog: Array, ridge: float
    ) -> tuple[Array, Array, Array]:
        """Return minus the derivatives of a and b by some coefficients, and their covariance."""
        factor, curved = self.refactor(at), at.times(exog)
        cross = curved @ self.design.matrix
        scaled = np.reshape([factor.solve(column) for column in cross], cross.shape)
        effects = np.reshape([self._prior_times(column) for column in scaled], cross.shape)
        schur = curved @ exog.T - cross @ effects.T + ridge * np.eye(len(cross))
        return scaled, effects, inverse(schur)

    def _renew(self, at: RowDerivatives) -> None:
        self._schur, self._renewed_at = self.eliminate(at, self.exog, self.ridge), at

    def _prior_times(self, scaled: Array) -> Array:
        return self.design.covariance_times(self.covariances, scaled)

    def project(self, by_row: Array) -> Array:
        """Turn a gradient by the predictors into that by the coefficients and the effects."""
        return np.append(self.exog @ by_row, self.design.transposed @ by_row)

    def solve(self, at: RowDerivatives, vector: Array, tolerance: float) -> Step:
        """Divide by the penalised information, to a relative error of about ``tolerance``."""
        if self._schur is None:
            self._renew(at)
        p, n = self.exog.shape
        residual, q = vector.copy(), self.design.size
        total = Step(np.zeros(p), np.zeros(q), np.zeros(q), np.zeros(n), np.zeros(n))
        directions: list[tuple[Step, Array]] = []
        gained = 0.0
        for count in range(_MOST_DIRECTIONS):
            if count == _PATIENCE and self._renewed_at is not at:
                self._renew(at)
            assert self._factor is not None and self._schur is not None
            coefficients = self._schur[2] @ (residual[:p] - self._schur[1] @ residual[p:])
            scaled = self._factor.solve(residual[p:]) - coefficients @ self._schur[0]
            effects = self._prior_times(scaled)
            move = np.append(coefficients, effects)
            if not abs(move @ residual) > tolerance**2 * gained:
                break
            eta = coefficients @ self.exog + self.design.matrix @ effects
            step = Step(coefficients, scaled, effects, eta, at.times(eta))
            image = self.project(step.curvature) + np.append(self.ridge * coefficients, scaled)
            for earlier, its_image in directions:
                share = move @ its_image
                step = Step(*(own - share * part for own, part in zip(step, earlier, strict=True)))
                image = image - share * its_image
            move = np.append(step.coefficients, step.effects)
            curvature = float(move @ image)
            if not abs(curvature) > 0 or (curvature < 0 and count):
                break
            # Where the likelihood is not concave, the step still goes uphill.
            length = abs(curvature) ** -0.5
            step, image = Step(*(length * part for part in step)), length * image
            share = length * float(move @ residual)
            total = Step(*(own + share * part for own, part in zip(total, step, strict=True)))
            if curvature < 0:
                return total
            directions.append((step, image))
            residual, gained = residual - share * image, gained + share**2
        return total

    def _point(self, coefficients: Array, scaled: Array) -> Mode:
        effects = self._prior_times(scaled)
        at = self._evaluate(coefficients @ self.exog + self.design.matrix @ effects)
        penalty = scaled @ effects + self.ridge * coefficients @ coefficients
        value = at.value - penalty / 2
        return Mode(coefficients, scaled, effects, at, value if np.isfinite(value) else -np.inf)

    def find(self, start: tuple[Array, Array] | None) -> Mode:
        """Climb from coefficients and ``a``, or from zero. The value is -inf if that fails."""
        zero = np.zeros(len(self.exog)), np.zeros(self.design.size)
        here = self._point(*(start or zero))
        for iteration in range(50):
            gradient = self.project(here.at.d_eta)
            gradient -= np.append(self.ridge * here.coefficients, here.scaled)
            if start is not None and iteration == 0 and np.abs(gradient).max() > 1:
                # After a long move of the parameters the tangent can be far worse than no start.
                other = self._point(*zero)
                if other.value > here.value:
                    here, self._schur = other, None
                    continue
            if not np.isfinite(here.value):
                break
            step = self.solve(here.at, gradient, 1e-2 if iteration == 0 and start is None else 1e-5)
            decrement = float(gradient @ np.append(step.coefficients, step.effects))
            rounding, fraction = (
                1e-12 * (1 + abs(here.value)),
                min(1, 5 / np.abs(step.effects).max()),
            )
            for _ in range(30):
                trial = self._point(
                    here.coefficients + fraction * step.coefficients,
                    here.scaled + fraction * step.scaled,
                )
                if trial.value >= here.value + 1e-4 * fraction * decrement - rounding:
                    break
                fraction /= 2
            else:
                break
            here = trial
            if decrement < _LAST_DECREMENT:
                return here
        return here._replace(value=-np.inf)
