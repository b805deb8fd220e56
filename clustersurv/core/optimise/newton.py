"""Safeguarded Newton maximisation, with positive parameters on the log scale, within any bounds."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import Array, inverse, unit_diagonal
from .constraints import Subspace
from .likelihood import Evaluation, Likelihood

Outcome = Literal["converged", "diverged", "stalled", "maxiter", "floor", "bad start"]

DEFAULT_TOL = 1e-10
DEFAULT_MAXITER = 100
_MAX_LOG_STEP = 1.5  # near zero, the gradient by the log of a variance vanishes
_FIRST_RADIUS = 20.0  # in units of the linear predictor
_FLAT = 1e-7  # a decrement below which long steps mean that there is no finite maximum
_HUGE = 1e3  # beyond this a coordinate's steps are judged relative to it
_CERTAIN = 1e-13  # a log probability this near zero is separation, whatever the rounded steps say
_VARIANCE_FLOOR = 1e-4
# Limits on the least eigenvalue of the information, scaled to a unit diagonal.
_RIDGE = 1e-5  # the maximum may not be unique
_SINGULAR = 1e-13
# A value that depends on the information, as Firth's penalty does, has a rounding error of up to
# this over that eigenvalue. With nearly collinear columns the steps then never become negligible.
_ROUNDING = 20 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Optimum:
    """Where the search ended, in working parameters."""

    params: Array
    evaluation: Evaluation
    subspace: Subspace
    outcome: Outcome
    iterations: int
    step: Array  # the last Newton step proposed; the direction of any divergence
    at_boundary: bool = False  # the variance is zero
    on_bound: bool = False  # the bounded parameter was stopped by an end of its range
    ends: Array | None = None  # mask of a mixed model's parameters that ended on a boundary

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return self.evaluation.value

    @np.errstate(over="ignore", invalid="ignore")  # under separation it may be infinite
    def covariance(self) -> Array:
        """Invert the information within the subspace. Fixed directions get zeros."""
        basis = self.subspace.basis
        return basis @ inverse(-project(self.evaluation, self.subspace).hessian) @ basis.T


class Reparametrised(Likelihood):
    """A likelihood that is maximised in coordinates of its own."""

    @abstractmethod
    def maximise(self, start: Array, subspace: Subspace, maxiter: int, tol: float) -> Optimum:
        """Do the work of the function ``maximise``."""


def project(evaluation: Evaluation, subspace: Subspace) -> Evaluation:
    """Differentiate by the free parameters. Derivatives of fixed ones may be undefined."""
    basis = subspace.basis
    if basis.shape[0] == basis.shape[1]:
        return evaluation
    moves = basis.any(axis=1)
    basis = basis[moves]
    hessian = evaluation.hessian[np.ix_(moves, moves)]
    gradient = evaluation.gradient[moves] @ basis
    return Evaluation(evaluation.value, gradient, basis.T @ hessian @ basis)


class Objective:
    """A likelihood as a function of coordinates, of which only a bounded parameter's has limits."""

    def __init__(self, likelihood: Likelihood, subspace: Subspace) -> None:
        self.likelihood = likelihood
        self.subspace = subspace
        self.logged = likelihood.space.positive[subspace.free]
        #: The coordinate of a free, bounded parameter, and the ends at which a search can stop.
        self.bounded: int | None = None
        self.limits = -np.inf, np.inf
        bounds = likelihood.space.bounds
        if bounds is not None and bounds.index in subspace.free:
            self.bounded = subspace.free.tolist().index(bounds.index)
            upper = bounds.upper if bounds.upper_attained else np.inf
            logged = self.logged[self.bounded]
            self.limits = (-np.inf, np.log(upper)) if logged else (bounds.lower, upper)

    def coordinates(self, params: Array) -> Array:
        """Return the coordinates of the point with these free parameters."""
        z = np.array(params[self.subspace.free], dtype=float)
        z[self.logged] = np.log(z[self.logged])
        return z

    def params(self, coordinates: Array) -> Array:
        """Return all the working parameters."""
        z = coordinates.copy()
        z[self.logged] = np.exp(z[self.logged])
        bounds = self.likelihood.space.bounds
        if bounds is not None and self.bounded is not None and self.side(coordinates) > 0:
            z[self.bounded] = bounds.upper  # which exp(log(upper)) may miss
        return self.subspace.point(z)

    def side(self, coordinates: Array) -> int:
        """Return -1 on the lower limit, 1 on the upper one, and 0 elsewhere."""
        if self.bounded is None:
            return 0
        here = coordinates[self.bounded]
        return int(here == self.limits[1]) - int(here == self.limits[0])

    def overshoot(self, coordinates: Array, step: Array) -> float:
        """Return the step's length as a multiple of the distance to the limit ahead."""
        if self.bounded is None or step[self.bounded] == 0:
            return 0.0
        move = step[self.bounded]
        return float(move / (self.limits[int(move > 0)] - coordinates[self.bounded]))

    def moved(self, coordinates: Array, step: Array) -> Array:
        """Take a step. One that reaches a limit, but for rounding, ends exactly on it."""
        moved = coordinates + step
        if self.bounded is not None and self.overshoot(coordinates, step) > 1 - 1e-12:
            moved[self.bounded] = self.limits[int(step[self.bounded] > 0)]
        return moved

    def evaluate(self, coordinates: Array) -> tuple[Evaluation, Evaluation]:
        """Evaluate by working parameters, and by coordinates."""
        params = self.params(coordinates)
        if not (self.likelihood.space.allows(params) and np.isfinite(params).all()):
            full = Evaluation.impossible(len(params))
        else:
            full = self.likelihood.evaluate(params)
        value, gradient, hessian = project(full, self.subspace)
        slope = np.where(self.logged, params[self.subspace.free], 1.0)
        gradient = gradient * slope
        hessian = hessian * np.outer(slope, slope) + np.diag(gradient * self.logged)
        return full, Evaluation(value, gradient, hessian)


def ascent_step(local: Evaluation) -> tuple[Array, float]:
    """Return Newton's step, using absolute eigenvalues, and the least scaled eigenvalue."""
    if len(local.gradient) == 0:
        return local.gradient, 1.0
    information, scale = unit_diagonal(-local.hessian)
    values, vectors = np.linalg.eigh(information)
    step = vectors @ (vectors.T @ (local.gradient / scale) / np.maximum(np.abs(values), 1e-14))
    return step / scale, float(values[0])


def _feasible_step(
    objective: Objective, position: Array, local: Evaluation
) -> tuple[Array, float, bool]:
    """As ``ascent_step``, and say whether a bound is active, which fixes its parameter."""
    step, least = ascent_step(local)
    side, j = objective.side(position), objective.bounded
    if side == 0 or (side * step[j] < 0 and side * local.gradient[j] < 0):
        return step, least, False
    rest = np.arange(len(step)) != j
    others = Evaluation(local.value, local.gradient[rest], local.hessian[np.ix_(rest, rest)])
    step = np.zeros(len(step))
    step[rest], least = ascent_step(others)
    return step, least, True


def _line_search(
    objective: Objective, position: Array, step: Array, local: Evaluation
) -> tuple[float, Evaluation, Evaluation] | None:
    """Halve the step until Armijo's condition holds. Return its fraction and both evaluations."""
    predicted_gain = float(local.gradient @ step)
    rounding = 1e-12 * (1 + abs(local.value)) + objective.likelihood.noise
    fraction = 1.0
    for _ in range(40):
        full, trial = objective.evaluate(objective.moved(position, fraction * step))
        if (
            trial.finite
            and trial.value >= local.value + 1e-4 * fraction * predicted_gain - rounding
        ):
            return fraction, full, trial
        fraction /= 2
    return None


def _is_maximum(objective: Objective, position: Array, step: Array, local: Evaluation) -> bool:
    """Say whether the value is about 0.2**2 / 2 lower at 0.2 standard errors along +/- ``step``.

    Under separation it is no lower in one direction, and far lower in the other.
    """
    offset = 0.2 * step / np.sqrt(local.gradient @ step)
    values = (objective.evaluate(position + sign * offset)[1].value for sign in (1, -1))
    return all(0.01 < local.value - value < 0.03 for value in values)


@np.errstate(all="ignore")
def newton(
    likelihood: Likelihood,
    start: Array,
    subspace: Subspace,
    maxiter: int = DEFAULT_MAXITER,
    tol: float = DEFAULT_TOL,
    floor: int | None = None,
) -> Optimum:
    """Iterate until the Newton decrement ``g' I^-1 g`` is below ``tol`` and the step is negligible.

    A small decrement alone is not enough: under separation it vanishes while the steps stay long,
    which is reported as ``"diverged"``. The search also stops if the parameter numbered ``floor``
    is tiny and still falling, so that the caller can try it at zero. A bounded parameter stops at
    an end of its range, and stays there for as long as the likelihood increases outwards.
    """
    objective = Objective(likelihood, subspace)
    position = objective.coordinates(start)
    full, local = objective.evaluate(position)
    step = np.zeros(len(position))
    is_variance = subspace.free == likelihood.space.variance
    outcome: Outcome = "bad start"
    radius, last_drift, drifting, iteration = _FIRST_RADIUS, np.inf, 0, 0
    held, fraction = False, 1.0
    while local.finite:
        step, least, held = _feasible_step(objective, position, local)
        decrement = float(local.gradient @ step)
        size = float(np.max(np.abs(step), initial=0.0))
        # An outlier makes a working coefficient huge, and its rounding errors with it.
        change = np.abs(step) / np.maximum(np.abs(position) / _HUGE, 1.0)
        largest = float(np.max(change, initial=0.0))
        is_short = largest < 1e3 * tol or (decrement < 1e-6 * tol and largest < 1e-3)
        done = decrement < tol and is_short
        if not done and least < _RIDGE and (fraction < 1 or drifting >= 2):
            done = 0 < decrement * least < _ROUNDING and _is_maximum(
                objective, position, step, local
            )
        if done and abs(local.value) < _CERTAIN and np.abs(position).max(initial=0.0) > _HUGE:
            step, outcome = position, "diverged"
            break
        if done and least > _SINGULAR:
            position, outcome = objective.moved(position, step), "converged"
            if least < _RIDGE:
                # Just beside a curved, level ridge the surface is concave, but on it, it is not.
                there = objective.evaluate(position)[1]
                if not there.finite or _feasible_step(objective, position, there)[1] < least / 2:
                    outcome = "stalled"
            break
        # A decreasing variance tends to zero or a small value, so it is not diverging.
        drift = float(np.max(change, where=~is_variance | (step > 0), initial=0.0))
        drifting = drifting + 1 if decrement < _FLAT and drift > max(1e-3, 0.7 * last_drift) else 0
        if drifting >= 4:
            outcome = "diverged"
            break
        falling = floor is not None and full.gradient[floor] < 0
        if falling and objective.params(position)[floor] < _VARIANCE_FLOOR:
            outcome = "floor"
            break
        if iteration >= maxiter:
            outcome = "maxiter"
            break
        longest_log = np.max(np.abs(step[objective.logged]), initial=0.0)
        shrink = max(1.0, size / radius, longest_log / _MAX_LOG_STEP)
        shrink = max(shrink, objective.overshoot(position, step))
        if objective.bounded is not None:
            shrink = max(shrink, abs(step[objective.bounded]) / likelihood.longest_bounded_step)
        found = None if size < 1e-13 else _line_search(objective, position, step / shrink, local)
        if found is None:
            outcome = "stalled"
            break
        fraction, full, local = found
        position = objective.moved(position, fraction * (step / shrink))
        if size > radius and fraction == 1:
            radius *= 2
        last_drift, iteration = drift, iteration + 1
    params = objective.params(position)
    direction = subspace.basis @ (step * np.where(objective.logged, params[subspace.free], 1.0))
    if held:
        index = int(subspace.free[objective.bounded])
        subspace = subspace.fixing(index, params[index], likelihood.space.positive)
    return Optimum(params, full, subspace, outcome, iteration, direction, on_bound=held)


def maximise(
    likelihood: Likelihood,
    start: Array | None = None,
    subspace: Subspace | None = None,
    maxiter: int = DEFAULT_MAXITER,
    tol: float = DEFAULT_TOL,
) -> Optimum:
    """Maximise a likelihood, allowing its variance parameter to end at exactly zero."""
    space = likelihood.space
    subspace = subspace or Subspace.whole(space.size)
    start = likelihood.start() if start is None else start
    if isinstance(likelihood, Reparametrised):
        return likelihood.maximise(start, subspace, maxiter, tol)
    index = space.variance
    if index is None or index not in subspace.free:
        return newton(likelihood, start, subspace, maxiter, tol)

    def with_variance(params: Array, value: float) -> Array:
        return np.where(np.arange(space.size) == index, value, params)

    if start[index] <= 0:
        start = with_variance(start, likelihood.start()[index])
    interior = newton(likelihood, start, subspace, maxiter, tol, floor=index)
    if interior.outcome == "converged" and _far_from_zero(interior, index):
        return interior
    restart = interior.params if interior.outcome in ("converged", "floor") else start
    at_zero = newton(likelihood, restart, subspace.fixing(index, 0.0, space.positive), maxiter, tol)
    rises = likelihood.rises_from_zero(at_zero.evaluation)
    iterations = interior.iterations
    if interior.outcome == "floor" and rises:
        interior = newton(likelihood, interior.params, subspace, maxiter, tol)
        iterations += interior.iterations
    elif interior.outcome in ("stalled", "maxiter", "bad start") and at_zero.outcome == "converged":
        again = with_variance(at_zero.params, start[index])
        interior = newton(likelihood, again, subspace, maxiter, tol, floor=index)
        iterations += interior.iterations
    if at_zero.value >= interior.value - 1e-9 and (not rises or interior.params[index] < 1e-6):
        return replace(at_zero, at_boundary=True, iterations=iterations + at_zero.iterations)
    return replace(interior, iterations=iterations)


def _far_from_zero(optimum: Optimum, index: int) -> bool:
    """Say whether the estimate is more than four standard errors above zero."""
    return bool(optimum.params[index] ** 2 > 16 * optimum.covariance()[index, index])
