"""Exact permutation p-values, by dealing the units to the groups one at a time.

Deals that reach the same totals are merged, which makes tied and whole-number scores cheap. Each
step works on all partial deals at once, and a budget bounds the number and size of the steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, paired_keys
from ..segments import Segments
from .permutation import Permutations

#: The most numbers that one step may hold, which keeps the memory under about 1 GB.
_CELLS_AT_ONCE = 1 << 24
#: What a step costs however small it is, in the unit of the budget: numbers handled.
_STEP_COST = 4000


@dataclass
class _Deals:
    """Partial deals, a column each. The first group is left out, since the others fix it."""

    places: Array  # still free in each group, in the block being dealt
    totals: Array
    chance: Array
    left: int = 0  # units of that block still to deal

    @classmethod
    def start(cls, count: int) -> _Deals:
        return cls(np.zeros((count - 1, 1)), np.zeros((count - 1, 1)), np.ones(1))

    def open(self, counts: Array) -> None:
        """Begin a block, unless one is under way."""
        if self.left == 0:
            self.places, self.left = self.places + counts[1:, None], int(counts.sum())

    def deal(self, score: float) -> None:
        """Give the next unit to each group that has room for it."""
        room = np.vstack([self.left - self.places.sum(axis=0), self.places])
        group, source = np.nonzero(room)
        given = np.arange(1, len(room))[:, None] == group
        state = np.vstack([self.totals[:, source] + score * given, self.places[:, source] - given])
        chance = self.chance[source] * room[group, source] / self.left
        order = np.lexsort(state)
        state = state[:, order]
        starts = np.flatnonzero(np.append(True, (state[:, 1:] != state[:, :-1]).any(axis=0)))
        self.totals, self.places = np.split(state[:, starts], 2)
        self.chance, self.left = np.add.reduceat(chance[order], starts), self.left - 1


def exact_pvalue(design: Permutations, budget: float) -> float | None:
    """Return the chance of totals as extreme as the observed, or None if that exceeds the budget.

    Two groups are dealt from both ends, so the work is the square root of the number of deals.
    """
    count, owner = len(design.counts), design.blocks.owner
    budget -= _STEP_COST * len(owner)
    # On a grid this fine nothing is lost, and sums no longer depend on the order of their terms.
    grid = 2.0 ** (np.frexp(np.abs(design.scores).sum())[1] - 52)
    scores = np.round(design.scores / grid) * grid
    front, back = _Deals.start(count), _Deals.start(count)
    first, last = 0, len(scores) - 1
    while first <= last:
        from_back = count == 2 and len(back.chance) < len(front.chance)
        deals, unit = (back, last) if from_back else (front, first)
        cells = 2 * count * deals.totals.size
        budget -= cells
        if budget < 0 or cells > _CELLS_AT_ONCE:
            return None
        deals.open(design.counts[:, owner[unit]])
        deals.deal(scores[unit])
        first, last = first + (not from_back), last - from_back
    mean = design.counts[1:] @ (design.blocks.sum(scores) / design.blocks.sizes)
    front.totals = front.totals - mean[:, None]
    if count > 2:
        chi2 = design.chi2(np.vstack([-front.totals.sum(axis=0), front.totals]))
        return min(float(front.chance[chi2 >= design.threshold].sum()), 1.0)
    distance = np.sqrt(design.threshold * design.covariance[1, 1])
    shared = design.counts[1, owner[last]] if front.left else 0
    return min(_join(front, back, shared, distance), 1.0) if distance else 1.0


def _join(front: _Deals, back: _Deals, shared: int, distance: float) -> float:
    """Return the chance that the two ends' totals add up to ``distance`` or more, either way.

    The ends are independent, given how they divide the second group's ``shared`` places in the
    block where they meet.
    """
    runs = Segments.of_runs(back.places[0])
    given = back.chance / runs.repeat(np.maximum(runs.sum(back.chance), np.finfo(float).tiny))
    below, above = np.append(runs.cumsum(given), 0), np.append(runs.cumsum(given, reverse=True), 0)
    keys, places = paired_keys(back.places[0], back.totals[0]), shared - front.places[0]
    low = np.searchsorted(keys, paired_keys(places, -distance - front.totals[0]), side="right") - 1
    high = np.searchsorted(keys, paired_keys(places, distance - front.totals[0]))
    run = np.append(back.places[0], -1)
    return float(
        front.chance @ (below[low] * (run[low] == places) + above[high] * (run[high] == places))
    )
