"""The likelihood along one reported parameter, with the others refitted or held."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..arrays import Array
from .constraints import Subspace
from .likelihood import Evaluation, Likelihood
from .newton import DEFAULT_MAXITER, Optimum, Reparametrised, maximise

_MAX_DOUBLINGS = 12
# For sqrt(fall): the largest value that is rounding error, and the least relative increase.
_NOISE, _LEVEL = 1e-3, 1e-5
_MISS = 0.01  # the tolerance on sqrt(fall) at a confidence limit
#: The evaluations of the likelihood that the search for one limit may take.
MAX_EVALUATIONS = 3000
_REFIT = 100  # and those that one refit may take, however small the budget
_PER_STEP = 3


class ExhaustedError(Exception):
    """A search has used up its evaluations."""


class Counted(Likelihood):
    """A likelihood that can be evaluated only so many times."""

    def __init__(self, likelihood: Likelihood, left: float = np.inf) -> None:
        self.inner, self.space, self.left = likelihood, likelihood.space, left

    def _spend(self) -> None:
        if self.left <= 0:
            raise ExhaustedError
        self.left -= 1

    def evaluate(self, params: Array) -> Evaluation:
        self._spend()
        return self.inner.evaluate(params)

    def value(self, params: Array) -> float:
        self._spend()
        return self.inner.value(params)

    def maximum(self, start: Array | None, subspace: Subspace) -> Optimum:
        """Maximise. A step of a likelihood's own search counts as several evaluations."""
        if not isinstance(self.inner, Reparametrised):
            return maximise(self, start, subspace)
        self._spend()
        maxiter = int(min(DEFAULT_MAXITER, 1 + self.left / _PER_STEP))
        found = maximise(self.inner, start, subspace, maxiter)
        self.left -= _PER_STEP * found.iterations
        if found.outcome == "maxiter" and self.left <= 0:
            raise ExhaustedError
        return found

    def start(self) -> Array:
        return self.inner.start()

    def scores(self, params: Array) -> Array:
        return self.inner.scores(params)

    def rises_from_zero(self, at_zero: Evaluation) -> bool:
        return self.inner.rises_from_zero(at_zero)


class Profile:
    """The profile log-likelihood of one parameter, as its ``fall`` below the maximum."""

    def __init__(
        self,
        likelihood: Likelihood,
        subspace: Subspace,
        estimate: Array,
        covariance: Array,
        index: int,
        refit: bool = True,
    ) -> None:
        """Take the estimate and its model-based covariance as reported."""
        self.likelihood = Counted(likelihood.for_search())
        self.subspace = subspace
        self.estimate = estimate
        self.index = index
        self.refit = refit
        self.reliable = True
        space = likelihood.space
        self._solved = {float(estimate[index]): space.working(estimate)}
        with np.errstate(all="ignore"):
            self.top = likelihood.value(space.working(estimate))
        variance = covariance[index, index]
        self._bounds = space.bounds_of(index)
        self._unit = abs(space.matrix[index, index])
        self._standard_error = np.sqrt(variance) if variance > 0 else 0.1 * self._unit
        self._path_slope = np.zeros(space.size)
        if 0 < variance < (1e3 * self._unit) ** 2:
            self._path_slope = space.working(covariance[:, index] / variance)
        # The profile of an estimate that is not quite its maximum leans. Its tangent is removed.
        self._tangent = 0.0
        if not likelihood.is_stationary and index < space.n_coefficients and self._path_slope.any():
            step = 0.02 * self._standard_error
            below, above = (self.fall(estimate[index] + move) for move in (-step, step))
            self._tangent = (above - below) / (2 * step)

    @np.errstate(all="ignore")
    def fall(self, value: float) -> float:
        """Return the maximum log-likelihood minus that with the parameter at ``value``."""
        space = self.likelihood.space
        if (
            space.positive[self.index]
            and value <= 0
            and (value or not space.may_be_zero(self.index))
        ):
            return np.inf
        if self._bounds is not None and not self._bounds.allows(value):
            return np.inf
        if self.refit:
            llf = self._refit(value)
        else:
            moved = np.where(np.arange(space.size) == self.index, value, self.estimate)
            llf = self.likelihood.value(space.working(moved))
        llf += self._tangent * (value - self.estimate[self.index])
        return self.top - llf if np.isfinite(llf) else np.inf

    def _refit(self, value: float) -> float:
        space = self.likelihood.space
        subspace = self.subspace.constrained(
            space.matrix[[self.index]], np.array([value]), space.positive
        )
        nearest = min(self._solved, key=lambda solved: abs(solved - value))
        known = self._solved[nearest]
        guess = known + self._path_slope * (value - nearest)
        guess = np.where(space.positive & (guess < known / 2), known / 2, guess)
        for j in space.dependence:
            if (bounds := space.bounds_of(j)) is not None and not bounds.allows(guess[j]):
                guess[j] = known[j]
        best = self.likelihood.maximum(guess, subspace)
        if best.outcome not in ("converged", "diverged"):
            fresh = self.likelihood.maximum(None, subspace)
            best = fresh if not fresh.value < best.value else best
        if best.outcome == "converged":
            self._solved[value] = best.params
        elif best.outcome != "diverged" and self.top - best.value < 50:
            self.reliable = False
        return best.value

    def limit(
        self, fall: float, side: int, infinite: bool = False, budget: int = MAX_EVALUATIONS
    ) -> float:
        """Return the confidence limit with this ``fall``, below (-1) or above (+1) the estimate.

        ``infinite`` says that the estimate is only where a diverging search stopped. The answer
        is NaN if it is not found in ``budget`` evaluations of the likelihood.
        """
        try:
            limit = self._search(fall, side, infinite, budget)
        except ExhaustedError:
            limit = np.nan
        self.likelihood.left = np.inf
        self.reliable &= not np.isnan(limit)
        return limit

    def _search(self, fall: float, side: int, infinite: bool, budget: int) -> float:
        centre = float(self.estimate[self.index])
        if not np.isfinite(self.top):
            return np.nan
        end, attained = self._end(side)
        if attained and (centre == end or self.fall(end) <= fall):
            return end
        stride = np.sqrt(2 * fall) * self._standard_error
        if infinite:
            stride = abs(centre) / 4 + self._unit
        elif self._standard_error > 10 * self._unit:
            stride = 10 * self._unit

        # A refit that stalls may end elsewhere if it is repeated, and so spoil the bracket.
        falls, left = {centre: 0.0}, budget

        def excess(value: float) -> float:
            nonlocal left
            if value not in falls:
                # One refit that needs a good part of the budget has no maximum to find.
                self.likelihood.left = allowed = min(left, max(budget // 4, _REFIT))
                falls[value] = self.fall(value)
                left -= allowed - int(self.likelihood.left)
            # sqrt(fall) is nearly linear in the parameter, so few refits are needed.
            return float(np.sqrt(np.clip(falls[value], 0, 1e6)) - np.sqrt(fall))

        inside, before = centre, -np.inf
        for _ in range(_MAX_DOUBLINGS):
            outside = inside + side * stride
            if side * outside >= side * end:
                outside = end if attained else end + (inside - end) / 8
            reached = excess(outside)
            if reached > 0:
                found = optimize.brentq(excess, inside, outside, xtol=1e-9 * stride, disp=False)
                # A jump across the fall is a failed refit, unless the likelihood ends there.
                beyond = min((v for v in falls if excess(v) > 0), key=lambda v: abs(v - found))
                is_root = abs(excess(found)) < _MISS or np.isinf(falls[beyond])
                return float(found) if is_root else np.nan
            root = reached + np.sqrt(fall)
            if root > _NOISE and abs(reached - before) < _LEVEL * root:
                # The profile has levelled off short of the fall. Further out the refits would
                # overflow, and that would be mistaken for a limit.
                break
            inside, stride, before = outside, 2 * stride, reached
        return end

    def _end(self, side: int) -> tuple[float, bool]:
        """Return the end of the parameter's range on one side, and whether it can be there."""
        space = self.likelihood.space
        if side < 0 and space.positive[self.index]:
            return 0.0, space.may_be_zero(self.index)
        if self._bounds is None:
            return side * np.inf, False
        end = float(self._bounds.lower if side < 0 else self._bounds.upper)
        return end, self._bounds.is_end(end)
