"""Exact permutation p-values, by assigning the units to the groups one at a time.

Partial assignments with the same totals are merged, which makes tied and whole-number scores
cheap. Each pass extends all of them at once, and a budget bounds the passes' number and size.
Many small blocks with scores on a lattice are assigned once for each kind, and then convolved.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, paired_keys
from ..segments import Segments
from .lattice_sums import LatticeSum, lattice_step, total_of
from .permutation import Permutations

#: The most numbers that one pass may hold, which keeps the memory under about 1 GB.
_CELLS_AT_ONCE = 1 << 24
#: What a pass costs however small it is, in the unit of the budget: numbers handled.
_PASS_COST = 4000
#: Blocks are convolved if there are at least so many, and none has more units than this.
_MANY_BLOCKS, _SMALL_BLOCK = 64, 16
#: A convolution makes about this many products in the time of one unit of the budget.
_PRODUCTS = 200


@dataclass
class _Assignments:
    """Partial assignments, a column each. The first group is left out: the others fix it."""

    places: Array  # still free in each group, in the block being assigned
    totals: Array
    probability: Array
    remaining: int = 0  # units of that block still to assign
    at_start: int = 1  # how many there were when it began; there are never fewer again
    sure: int = 0  # for so many passes some group has a free place, so they cannot become fewer

    @classmethod
    def start(cls, count: int) -> _Assignments:
        return cls(np.zeros((count - 1, 1)), np.zeros((count - 1, 1)), np.ones(1))

    def begin_block(self, counts: Array) -> None:
        """Begin a block, unless one is under way."""
        if self.remaining == 0:
            self.places, self.remaining = self.places + counts[1:, None], int(counts.sum())
            self.at_start, self.sure = len(self.probability), int(counts.max())

    def assign(self, score: float) -> None:
        """Give the next unit to each group that has a free place."""
        vacancies = np.vstack([self.remaining - self.places.sum(axis=0), self.places])
        self.sure -= 1
        if len(vacancies) == 2:
            self._assign_of_two(score, vacancies)
            return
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

    def _assign_of_two(self, score: float, vacancies: Array) -> None:
        """Do the same for two groups. Each gives a sorted run, which a stable sort merges."""
        keys, is_open = paired_keys(self.places[0], self.totals[0]), vacancies > 0
        keys = np.append(keys[is_open[0]], keys[is_open[1]] + complex(-1, score))
        probability = (self.probability * vacancies / self.remaining)[is_open]
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        is_new = np.append(True, keys[1:] != keys[:-1])
        keys = keys[is_new]
        self.places, self.totals = keys.real[None], keys.imag[None]
        self.probability = np.bincount(np.cumsum(is_new) - 1, probability[order])
        self.remaining -= 1


def _convolved_pvalue(design: Permutations, budget: float) -> float | None:
    """Return the p-value of two groups in many small blocks, or None if this way does not suit."""
    blocks = design.blocks
    if len(design.counts) > 2 or blocks.count < _MANY_BLOCKS or blocks.sizes.max() > _SMALL_BLOCK:
        return None
    above = design.scores - blocks.repeat(blocks.min(design.scores))
    if (step := lattice_step(above)) is None:
        return None
    whole, sd = np.round(above / step), np.sqrt(design.covariance[1, 1]) / step
    table = np.zeros((blocks.count, blocks.sizes.max() + 2), np.int16)
    table[:, 0], table[:, 1] = blocks.sizes, design.counts[1]
    table[blocks.owner, 2 + blocks.rank] = whole
    table = table[np.lexsort(table.T)]
    runs = Segments.of_runs(np.cumsum(np.append(True, (table[1:] != table[:-1]).any(axis=1))))
    kinds = table[runs.starts]
    width = min(whole.sum(), 75 * sd)  # of the totals whose probability a float can hold
    if (
        _PASS_COST * int(kinds[:, 0].sum()) + width**2 * np.log2(2 * len(kinds)) / _PRODUCTS
        > budget
    ):
        return None
    parts = []
    for (size, chosen, *scores), copies in zip(kinds.tolist(), runs.sizes, strict=True):
        own = _Assignments.start(2)
        own.begin_block(np.array([size - chosen, chosen]))
        for score in scores[:size]:
            own.assign(score)
        parts.append(LatticeSum.of(own.totals[0], own.probability).repeated(copies))
    mean = design.counts[1] @ (blocks.sum(whole) / blocks.sizes)
    return min(total_of(parts).beyond(mean, np.sqrt(design.threshold) * sd), 1.0)


def exact_pvalue(design: Permutations, budget: float) -> float | None:
    """Return the probability of totals as extreme as the observed, or None if over the budget.

    Two groups are assigned from both ends, so the work is the square root of a full enumeration's.
    """
    if (pvalue := _convolved_pvalue(design, budget)) is not None:
        return pvalue
    count, owner = len(design.counts), design.blocks.owner
    budget -= _PASS_COST * len(owner)
    # On a grid this fine nothing is lost, and sums no longer depend on the order of their terms.
    grid = 2.0 ** (np.frexp(np.abs(design.scores).sum())[1] - 52)
    scores = np.round(design.scores / grid) * grid
    front, back = _Assignments.start(count), _Assignments.start(count)
    first, last = 0, len(scores) - 1
    ends = [front, back] if count == 2 else [front]
    while first <= last:
        from_back = count == 2 and len(back.probability) < len(front.probability)
        end, unit = (back, last) if from_back else (front, first)
        cells = 2 * count * end.totals.size
        budget -= cells
        end.begin_block(design.counts[:, owner[unit]])
        # Refuse as soon as the passes that are left cannot fit.
        steady = min(last - first, *(e.sure if e.remaining else last for e in ends))
        least = 2 * count * (count - 1) * min(e.at_start for e in ends)
        ahead = max((last - first) * least, steady * cells, 0)
        if budget < ahead or cells > _CELLS_AT_ONCE:
            return None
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
