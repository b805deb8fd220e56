"""Estimates of S(s, t) = P(T1 > s, T2 > t) from censored pairs, on increasing times s and t."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..risk_sets import tie_upper_limit
from ..rows import Rows
from .burke import burke_masses
from .pair_counts import conditional_limits, marginal_limit, sweep, tail_sums

# What rounding leaves of 1 - W when Burke's masses sum to one.
_ROUNDING = 1e-12


def _event_ranks(member: Rows, times: Array) -> tuple[Array, Array, int]:
    """Rank the rows and ``times`` among the event times, and count the possible ranks."""
    events = np.unique(member.time[member.status])
    rank, wanted = (np.searchsorted(events, at, side="right") for at in (member.time, times))
    return rank, wanted, len(events) + 1


def _sum_beyond(y1: Array, y2: Array, s: Array, t: Array, weights: Array | None = None) -> Array:
    """Sum the weights of the pairs with y1 > s and y2 > t."""
    cells = np.searchsorted(s, y1) * (len(t) + 1) + np.searchsorted(t, y2)
    table = np.bincount(cells, weights, (len(s) + 1) * (len(t) + 1)).reshape(len(s) + 1, -1)
    return tail_sums(tail_sums(table[1:, 1:]).T).T


def pairs_at_risk(one: Rows, two: Rows, s: Array, t: Array) -> Array:
    """Count the pairs with y1 >= s and y2 >= t."""
    y1, y2 = (np.nextafter(tie_upper_limit(member.time), np.inf) for member in (one, two))
    return _sum_beyond(y1, y2, s, t)


def _dabrowska(one: Rows, two: Rows, s: Array, t: Array) -> Array:
    level, rows, height = _event_ranks(one, s)
    rank, columns, width = _event_ranks(two, t)
    masks = [np.ones_like(one.status), one.status, two.status, one.status & two.status]
    surface, carried = np.empty((len(s), len(t))), np.ones(width)
    for first, counts, tails in sweep(level, rank, masks, (height, width)):
        # Among the pairs at risk, a, b and c count events of the first, the second and both.
        risk, a, b, c = tail_sums(tails[0]), tail_sums(counts[1]), tails[2], counts[3]
        divisor = (risk - a) * (risk - b)
        factors = np.where(divisor > 0, risk * (risk - a - b + c) / np.maximum(divisor, 1), 1.0)
        # The first column and row come before any event, and carry the Kaplan-Meier factors.
        factors[:, 0] = 1 - a[:, 0] / risk[:, 0]
        if first == 0:
            factors[0] = 1 - b[0] / risk[0]
        block = carried * np.cumprod(np.cumprod(factors, axis=1), axis=0)
        here = slice(*np.searchsorted(rows, [first, first + len(block)]))
        surface[here], carried = block[np.ix_(rows[here] - first, columns)], block[-1]
    return surface


def _campbell_foldes(one: Rows, two: Rows, s: Array, t: Array) -> Array:
    rank, rows, height = _event_ranks(one, s)
    margin = marginal_limit(rank, one.status, height)[rows]
    rank, columns, width = _event_ranks(two, t)
    level = np.searchsorted(s, one.time) - 1
    blocks = conditional_limits(level, rank, two.status, (len(s), width))
    return margin[:, None] * np.concatenate([limits[:, columns] for _, limits in blocks])


def _lacks_condition(one: Rows, two: Rows, s: Array, t: Array) -> Array:
    """Mask the (s, t) that need the second member's curve given y1 > s, when no pair has that."""
    end = one.time.max()
    # It is not needed once the first member's curve has reached zero.
    beyond = (tie_upper_limit(s) >= end) & ~one.status[one.time == end].all()
    return np.outer(beyond, tie_upper_limit(t) >= two.time[two.status].min())


@dataclass(frozen=True)
class JointEstimator:
    """A method and its options. Tied times in the members' rows must be exactly equal."""

    method: str
    ties: str
    path: int | str

    def masses(self, one: Rows, two: Rows) -> Array:
        """Return Burke's mass of each pair."""
        return burke_masses(one.time, two.time, one.status, two.status, self.ties, self.path)

    def steps(self, member: Rows, number: int) -> Array:
        """Return zero and the times of member 1 or 2 at which the estimate can change."""
        conditioned = self.method == "campbell_foldes" and self.path in (number, "average")
        return np.union1d(0.0, member.time if conditioned else member.time[member.status])

    def formula(self, one: Rows, two: Rows, s: Array, t: Array) -> Array:
        """Evaluate the method's formula, whether or not it gives a probability."""
        s, t = tie_upper_limit(s), tie_upper_limit(t)
        if self.method == "dabrowska":
            return _dabrowska(one, two, s, t)
        if self.method == "burke":
            masses = self.masses(one, two)
            surface = 1 - masses.sum() + _sum_beyond(one.time, two.time, s, t, masses)
            return np.where(np.abs(surface) < _ROUNDING, 0.0, surface)
        paths = []
        if self.path != 2:
            paths.append(_campbell_foldes(one, two, s, t))
        if self.path != 1:
            paths.append(_campbell_foldes(two, one, t, s).T)
        return sum(paths) / len(paths)

    def probabilities(self, rows: Rows, s: Array, t: Array) -> Array:
        """Evaluate the formula on the rows of whole pairs, and keep it within [0, 1]."""
        return np.clip(self.formula(*rows.members(), s, t), 0.0, 1.0)

    def estimate(self, rows: Rows, s: Array, t: Array) -> Array:
        """Return the probabilities, with NaN where they are positive and no pair supports them."""
        one, two = rows.members()
        unknown = pairs_at_risk(one, two, s, t) == 0
        if self.method == "campbell_foldes" and self.path != 2:
            unknown |= _lacks_condition(one, two, s, t)
        if self.method == "campbell_foldes" and self.path != 1:
            unknown |= _lacks_condition(two, one, t, s).T
        surface = self.probabilities(rows, s, t)
        return np.where(unknown & (surface > 0), np.nan, surface)
