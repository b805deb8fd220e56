"""The nonparametric maximum likelihood distribution of interval-censored times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..isotonic import isotonic
from ..risk_sets import rank_times, tie_upper_limit
from ..segments import sum_by, unsort
from .pair_counts import tail_sums

MAXITER = 2000
# How far the greatest derivative towards a cell may exceed its value at the maximum.
_TOLERANCE = 1e-10
_HALVINGS = 30
# Relative to the least proportion of the weight, a lower bound on any row's probability.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Masses:
    """Turnbull's innermost intervals, or cells, (left, right] with mass. Equal ends are a point."""

    left: Array
    right: Array
    mass: Array
    llf: float
    excess: float  # max d_j / N - 1, which is zero at the maximum

    @property
    def converged(self) -> bool:
        """Whether the condition for a maximum is met."""
        return self.excess < _TOLERANCE

    @property
    def levels(self) -> Array:
        """Survival before each cell, and then zero."""
        remaining = tail_sums(self.mass)
        return np.append(remaining / remaining[0], 0.0)

    def survival(self, times: Array) -> Array:
        """Return P(T > t), or NaN strictly inside a cell."""
        passed = np.searchsorted(self.right, tie_upper_limit(times), side="right")
        inside = times > tie_upper_limit(np.append(self.left, np.inf)[passed])
        return np.where(inside, np.nan, self.levels[passed])

    def outline(self) -> tuple[Array, Array]:
        """Return times and survival to join by lines, broken by NaN inside each cell."""
        before, after = self.levels[:-1], self.levels[1:]
        inside = np.where(self.left < self.right, np.nan, before)
        time = np.append(0.0, np.column_stack([self.left, self.right, self.right]))
        survival = np.append(1.0, np.column_stack([before, inside, after]))
        return time[np.isfinite(time)], survival[np.isfinite(time)]


def innermost_cells(
    lower: Array, upper: Array, strata: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Return the ends of the cells that can have mass, and each row's run ``start:stop``.

    The cells of one stratum follow those of the one before.
    """
    order, ranks, times = rank_times(np.concatenate([lower, upper]))
    low, high = unsort(ranks, order).reshape(2, -1)
    if strata is not None:
        low, high = (rank + len(times) * strata.astype(np.int64) for rank in (low, high))
    # At a tie, exact rows open first, then rows close, and then the other rows open.
    opens, closes = 3 * low + np.where(low == high, 0, 2), 3 * high + 1
    marks = np.concatenate([opens, closes])
    if strata is None:  # so few values that counting beats sorting
        present = np.bincount(marks) > 0
        marks, position = np.flatnonzero(present), (np.cumsum(present) - 1)[marks]
    else:
        marks, position = np.unique(marks, return_inverse=True)
    closing = marks % 3 == 1
    ends_cell = np.append(False, ~closing[:-1] & closing[1:])
    cells = np.flatnonzero(ends_cell)
    start, stop = np.cumsum(ends_cell)[position].reshape(2, -1)
    left, right = (times[marks[at] // 3 % len(times)] for at in (cells - 1, cells))
    return left, right, start, stop


class _Runs:
    """The distinct runs of cells that rows cover, each with its proportion of the total weight."""

    def __init__(self, start: Array, stop: Array, weights: Array, count: int) -> None:
        self.edges = count + 1
        keys, codes = np.unique(start.astype(np.int64) * self.edges + stop, return_inverse=True)
        self.start, self.stop = np.divmod(keys, self.edges)
        self.proportions = sum_by(codes, weights) / weights.sum()

    def _across(self, at_edges: Array) -> Array:
        return at_edges[self.stop] - at_edges[self.start]

    def _by_edge(self, values: Array) -> tuple[Array, Array]:
        return sum_by(self.start, values, self.edges), sum_by(self.stop, values, self.edges)

    def probabilities(self, mass: Array) -> Array:
        """Sum the mass over each run."""
        total = np.append(0.0, np.cumsum(mass))
        # Compensated summation, or small masses would lose their precision.
        rounding = np.append(0.0, np.cumsum(mass - np.diff(total)))
        return self._across(total) + self._across(rounding)

    def derivatives(self, mass: Array) -> Array:
        """Return d_j / N, the derivative of the mean log-likelihood in each cell's mass."""
        opening, closing = self._by_edge(self.proportions / self.probabilities(mass))
        return np.cumsum(opening - closing)[:-1]

    def em_step(self, mass: Array) -> Array:
        """Take a self-consistency step: the product-limit curve of the expected events per cell.

        Imputing the right-censored rows too has the same fixed point, but with many exact times it
        takes about sqrt(n) steps to get there.
        """
        censored = self.stop == len(mass)
        ratios = np.where(censored, 0.0, self.proportions / self.probabilities(mass))
        opening, closing = self._by_edge(ratios)
        events = (mass * np.maximum(np.cumsum(opening - closing)[:-1], 0.0))[:-1]
        leaving = sum_by(self.start, censored * self.proportions, len(mass))[1:]
        survivors = tail_sums(leaving + np.append(events[1:], 0.0))
        at_risk = events + survivors
        survival = np.append(1.0, np.cumprod(survivors / at_risk))
        return survival * np.append(events / at_risk, 1.0)

    def minorant_step(self, mass: Array) -> Array:
        """Take a diagonal Newton step in the distribution function, keeping it monotone."""
        probabilities = self.probabilities(mass)
        opening, closing = self._by_edge(self.proportions / probabilities)
        curvature = np.add(*self._by_edge(self.proportions / probabilities**2))[1:-1]
        current = np.concatenate([[0.0], np.cumsum(mass[:-1]), [1.0]])
        target = current.copy()
        free = current[1:-1] + (closing - opening)[1:-1] / curvature
        target[1:-1] = np.clip(isotonic(free, curvature), 0.0, 1.0)
        change = self._across(target - current) / probabilities
        for size in 0.5 ** np.arange(_HALVINGS):
            if size * change.min() > -1 and self.proportions @ np.log1p(size * change) >= 0:
                moved = (1 - size) * mass + size * np.diff(target)
                if self.probabilities(moved).min() > 0:
                    return moved
        return mass


def maximise_masses(lower: Array, upper: Array, weights: Array, maxiter: int = MAXITER) -> Masses:
    """Alternate EM and iterative convex minorant steps (Wellner and Zhan, 1997).

    A row says ``lower < T <= upper``, or gives T if the two tie. Weights are positive.
    """
    left, right, start, stop = innermost_cells(lower, upper)
    runs = _Runs(start, stop, weights, len(left))
    mass = np.full(len(left), 1 / len(left))
    for _ in range(maxiter):
        if len(mass) > 1:
            # EM comes second, because it restores the relative accuracy of small masses.
            mass = runs.em_step(runs.minorant_step(mass))
        excess = float(runs.derivatives(mass).max() - 1)
        if excess < _TOLERANCE:
            break
    # A mass on its way to zero would mark the curve as undetermined where it is not.
    mass[mass < _NEGLIGIBLE * runs.proportions.min()] = 0.0
    mass /= mass.sum()
    llf = float(weights.sum() * (runs.proportions @ np.log(runs.probabilities(mass))))
    kept = mass > 0
    return Masses(left[kept], right[kept], mass[kept], llf, excess)
