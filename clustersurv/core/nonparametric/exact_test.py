"""Exact permutation p-values, by assigning the units to the groups one at a time.

Partial assignments with the same totals are merged, which makes tied and whole-number scores
cheap. Each pass extends all of them at once, and a budget bounds the passes' number and size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, paired_keys
from ..segments import Segments
from .permutation import Permutations

#: The most numbers that one pass may hold, which keeps the memory under about 1 GB.
_CELLS_AT_ONCE = 1 << 24
#: What a pass costs however small it is, in the unit of the budget: numbers handled.
_PASS_COST = 4000


@dataclass
class _Assignments:
    """Partial assignments, a column each. The first group is left out: the others fix it."""

    places: Array  # still free in each group, in the block being assigned
    totals: Array
    probability: Array
    remaining: int = 0  # units of that block still to assign

    @classmethod
    def start(cls, count: int) -> _Assignments:
        return cls(np.zeros((count - 1, 1)), np.zeros((count - 1, 1)), np.ones(1))

    def begin_block(self, counts: Array) -> None:
        """Begin a block, unless one is under way."""
        if self.remaining == 0:
            self.places, self.remaining = self.places + counts[1:, None], int(counts.sum())

    def assign(self, score: float) -> None:
        """Give the next unit to each group that has a free place."""
        vacancies = np.vstack([self.remaining - self.places.sum(axis=0), self.places])
        group, source = np.nonzero(vacancies)
        given = np.arange(1, len(vacancies))[:, None] == group
        state = np.vstack([self.totals[:, source] + score * given, self.places[:, source] - given])
        probability = self.probability[source] * vacancies[group, source] / self.remaining
        order = np.lexsort(state)
        state = state[:, order]
        starts = np.flatnonzero(np.append(True, (state[:, 1:] != state[:, :-1]).any(axis=0)))
        self.totals, self.places = np.split(state[:, starts], 2)
        self.probability = np.add.reduceat(probability[order], starts)
        self.remaining -= 1


def exact_pvalue(design: Permutations, budget: float) -> float | None:
    """Return the probability of totals as extreme as the observed, or None if over the budget.

    Two groups are assigned from both ends, so the work is the square root of a full enumeration's.
    """
    count, owner = len(design.counts), design.blocks.owner
    budget -= _PASS_COST * len(owner)
    # On a grid this fine nothing is lost, and sums no longer depend on the order of their terms.
    grid = 2.0 ** (np.frexp(np.abs(design.scores).sum())[1] - 52)
    scores = np.round(design.scores / grid) * grid
    front, back = _Assignments.start(count), _Assignments.start(count)
    first, last = 0, len(scores) - 1
    while first <= last:
        from_back = count == 2 and len(back.probability) < len(front.probability)
        end, unit = (back, last) if from_back else (front, first)
        cells = 2 * count * end.totals.size
        budget -= cells
        if budget < 0 or cells > _CELLS_AT_ONCE:
            return None
        end.begin_block(design.counts[:, owner[unit]])
        end.assign(scores[unit])
        first, last = first + (not from_back), last - from_back
    mean = design.counts[1:] @ (design.blocks.sum(scores) / design.blocks.sizes)
    front.totals = front.totals - mean[:, None]
    if count > 2:
        chi2 = design.chi2(np.vstack([-front.totals.sum(axis=0), front.totals]))
        return min(float(front.probability[chi2 >= design.threshold].sum()), 1.0)
    distance = np.sqrt(design.threshold * design.covariance[1, 1])
    shared = design.counts[1, owner[last]] if front.remaining else 0
    return min(_join(front, back, shared, distance), 1.0) if distance else 1.0


def _join(front: _Assignments, back: _Assignments, shared: int, distance: float) -> float:
    """Return the probability that the two ends' totals sum to ``distance`` or more in size.

    The ends are independent, given how they divide the second group's ``shared`` places in the
    block where they meet.
    """
    runs = Segments.of_runs(back.places[0])
    marginal = np.maximum(runs.sum(back.probability), np.finfo(float).tiny)
    given = back.probability / runs.repeat(marginal)
    below, above = np.append(runs.cumsum(given), 0), np.append(runs.cumsum(given, reverse=True), 0)
    keys, places = paired_keys(back.places[0], back.totals[0]), shared - front.places[0]
    low = np.searchsorted(keys, paired_keys(places, -distance - front.totals[0]), side="right") - 1
    high = np.searchsorted(keys, paired_keys(places, distance - front.totals[0]))
    run = np.append(back.places[0], -1)
    tails = below[low] * (run[low] == places) + above[high] * (run[high] == places)
    return float(front.probability @ tails)
