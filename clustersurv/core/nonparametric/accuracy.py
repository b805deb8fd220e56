"""How well risks at a time agree with censored outcomes, by inverse probability weighting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..risk_sets import rank_times, tie_upper_limit
from ..segments import sum_by, unsort


class Measure(NamedTuple):
    """An estimate, and its derivative by each row's log weight."""

    estimate: float
    influence: Array


class Censoring:
    """The Kaplan-Meier curve G of the censoring times. At a tie, events come before censoring.

    ``ended`` marks the rows with an event of any cause, and ``is_case`` those of the cause scored.
    """

    def __init__(self, time: Array, ended: Array, is_case: Array, weights: Array) -> None:
        order, ranks, self.times = rank_times(time)
        self.rank, self.ended, self.is_case = unsort(ranks, order), ended, is_case
        self.shares = weights / weights.sum()
        self.censored = sum_by(self.rank, self.shares * ~ended, len(self.times))
        self.later = self.sum_later(self.shares)
        with np.errstate(invalid="ignore"):
            self.hazard = np.nan_to_num(self.censored / (self.censored + self.later))
        #: G just before each distinct time.
        self.before = np.append(1.0, np.cumprod(1 - self.hazard)[:-1])

    def sum_later(self, values: Array) -> Array:
        """For each distinct time, sum the values of the rows that end after it."""
        totals = sum_by(self.rank, values, len(self.times))
        return np.append(np.cumsum(totals[:0:-1])[::-1], 0.0)

    def reaches(self, time: float) -> bool:
        """Say whether the risk by this time is known: follow-up lasts, or all have failed."""
        return bool(time <= tie_upper_limit(self.times[-1]) or self.censored[-1] == 0)


class Horizon:
    """The outcomes by time t. Events weigh 1 / G(T-), and survivors past t weigh 1 / G(t).

    If follow-up ends at t, those censored then are the survivors, and weigh 1 / G(t-). The weights
    average one. Influences include that on G, and take the risks as given.
    """

    def __init__(self, censoring: Censoring, time: float) -> None:
        self._censoring, rank = censoring, censoring.rank
        passed = int(np.searchsorted(censoring.times, tie_upper_limit(np.float64(time)), "right"))
        #: How many of the distinct times count for censoring.
        self._steps = min(passed, len(censoring.times) - 1)
        is_known = censoring.ended | (rank >= self._steps)
        self._weights = (
            is_known * censoring.shares / censoring.before[np.minimum(rank, self._steps)]
        )
        self.is_case = censoring.is_case & (rank < passed)

    def _with_censoring(self, terms: Array) -> Array:
        """Add to the terms of a weighted sum each row's influence on it through G."""
        censoring, steps = self._censoring, self._steps
        jump = np.zeros(len(censoring.times))
        jump[:steps] = censoring.sum_later(terms)[:steps] / censoring.later[:steps]
        expected = np.cumsum(jump * censoring.hazard)
        # A row with an event is not at risk of censoring at its own time.
        by_outcome = np.append(jump - expected, jump * censoring.hazard - expected)
        return terms + censoring.shares * by_outcome[censoring.rank + len(jump) * censoring.ended]

    def _mean(self, values: Array) -> Measure:
        terms = self._weights * values
        mean = terms.sum()
        return Measure(mean, self._with_censoring(terms) - self._censoring.shares * mean)

    def observed(self) -> Measure:
        """Return the share of cases, which equals the Aalen-Johansen estimate."""
        return self._mean(self.is_case)

    def brier(self, risk: Array) -> Measure:
        """Return the mean squared error of the risks."""
        return self._mean((self.is_case - risk) ** 2)

    def observed_expected(self, risk: Array) -> Measure:
        """Return the observed risk over the mean of those predicted."""
        observed, terms = self.observed(), self._censoring.shares * risk
        expected = terms.sum()
        if expected == 0:
            return Measure(np.nan, terms)
        ratio = observed.estimate / expected
        through_expected = ratio * (terms - self._censoring.shares * expected)
        return Measure(ratio, (observed.influence - through_expected) / expected)

    def auc(self, risk: Array, order: Array) -> Measure:
        """Return the chance that a case has a higher risk than a control; ties count a half.

        ``order`` is a guess at the order of the risks, which saves a sort if it is right.
        """
        ordered = risk[order]
        if (ordered[1:] < ordered[:-1]).any():
            again = np.argsort(ordered)
            order, ordered = order[again], ordered[again]
        # Equal covariates can give risks that differ by rounding.
        rises = np.append(False, ordered[1:] > ordered[:-1] * (1 + 1e-13))
        levels = np.cumsum(rises)
        count, cell = levels[-1] + 1, 2 * unsort(levels, order) + self.is_case
        controls, cases = sum_by(cell, self._weights, 2 * count).reshape(count, 2).T
        n_controls, n_cases = controls.sum(), cases.sum()
        if n_controls == 0 or n_cases == 0:
            return Measure(np.nan, self._weights)
        below = (np.cumsum(controls) - controls / 2) / n_controls
        above = 1 - (np.cumsum(cases) - cases / 2) / n_cases
        auc = float(np.clip(cases @ below / n_cases, 0.0, 1.0))
        by_cell = np.column_stack([(above - auc) / n_controls, (below - auc) / n_cases])
        return Measure(auc, self._with_censoring(self._weights * by_cell.ravel()[cell]))
