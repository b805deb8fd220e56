"""Cluster-robust variances along a curve, without a matrix of clusters by times."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from .arrays import Array
from .segments import Segments, compact_codes, stable_order, sum_by, unsort
from .spans import Spans


def curve_units(curves: Array, clusters: Array) -> Array:
    """Number the clusters from zero, a cluster having a new number in each curve that it joins."""
    return compact_codes(curves.astype(np.int64) * (int(clusters.max()) + 1) + clusters)


class _Sweep:
    """The changes in the units' states, sorted by unit and by position along the curves.

    A unit's influence at a position is a combination of its states, which are constant between
    its changes. So the expanded square needs only the products of states, summed over such
    intervals. That takes O(n log n), whatever the sizes of the units.
    """

    def __init__(self, units: Array, position: Array, curves: Array) -> None:
        self._order = stable_order(units.astype(np.int64) * (len(curves) + 1) + position)
        self._by_unit = Segments.of_runs(units[self._order])
        self._position = position[self._order]

    def states(self, changes: Array) -> Array:
        """Return, in the sorted order, a state that starts at zero and has these changes."""
        return self._by_unit.cumsum(changes[self._order])


def _expanded_square(sums: Iterable[Array], factors: Sequence[Array | float]) -> Array:
    pairs = combinations_with_replacement(range(len(factors)), 2)
    terms = (
        (1 + (i != j)) * factors[i] * factors[j] * total
        for (i, j), total in zip(pairs, sums, strict=True)
    )
    return np.maximum(sum(terms), 0.0)


class ClusterSweep(_Sweep):
    """Each row changes its unit's states once for each array in ``positions``.

    ``curves`` is the sorted curve of each position, and a row's first change lies within its
    curve. Arrays of changes run over the rows once for each array of positions, end to end.
    """

    def __init__(self, units: Array, positions: Sequence[Array], curves: Array) -> None:
        super().__init__(np.tile(units, len(positions)), np.concatenate(positions), curves)
        # Changes of one unit at one position become one.
        is_new = np.append(True, self._position[1:] != self._position[:-1])
        is_new[self._by_unit.starts] = True
        cells = np.cumsum(is_new) - 1
        self._cells = unsort(cells, self._order)
        self._by_unit = Segments(np.diff(cells[self._by_unit.stops - 1], prepend=-1))
        first, by_unit = self._position[is_new], self._by_unit
        del self._order, self._position, cells
        last = np.append(first[1:] - 1, 0)
        by_curve = Segments.of_runs(curves)
        ends = by_curve.repeat(by_curve.stops - 1)
        last[by_unit.stops - 1] = ends[first[by_unit.starts]]
        self._nonempty = slice(None) if (first <= last).all() else first <= last
        self._spans = Spans(first[self._nonempty], last[self._nonempty], len(curves))

    def states(self, changes: Array) -> Array:
        return self._by_unit.cumsum(np.bincount(self._cells, changes))

    def sum_of_squares(
        self, states: Sequence[Array], at_risk: Array, factors: Sequence[Array | float]
    ) -> Array:
        """At each position, sum the square of ``factors`` times the states over the units.

        The last factor multiplies the weight at risk, whose changes are ``at_risk``.
        """
        held = [state[self._nonempty] for state in (*states, self.states(at_risk))]
        pairs = combinations_with_replacement(held, 2)
        return _expanded_square((self._spans.cover(a * b) for a, b in pairs), factors)


class ExitSweep(_Sweep):
    """A faster sweep for rows that are all at risk from the start, and change only on leaving."""

    def __init__(self, units: Array, last: Array, curves: Array) -> None:
        super().__init__(units, last, curves)
        self._by_curve = Segments.of_runs(curves)

    def sum_of_squares(
        self, states: Sequence[Array], at_risk: Array, factors: Sequence[Array | float]
    ) -> Array:
        """Return the same as ``ClusterSweep.sum_of_squares``."""
        by_unit, by_curve = self._by_unit, self._by_curve
        staying = by_unit.cumsum(-at_risk[self._order], reverse=True)
        before = [*(by_unit.lag(state) for state in states), staying]
        after = [*states, by_unit.lead(staying)]
        sums = []
        for i, j in combinations_with_replacement(range(len(factors)), 2):
            change = after[i] * after[j] - before[i] * before[j]
            change = sum_by(self._position, change, by_curve.length)
            # The weight at risk ends at zero and the other states start there. Summing from
            # that end never leaves a small total as the difference of large ones.
            if j == len(states):
                sums.append(-by_curve.lead(by_curve.cumsum(change, reverse=True)))
            else:
                sums.append(by_curve.cumsum(change))
        return _expanded_square(sums, factors)


def sum_of_squares(
    units: Array, changes: Sequence[tuple[Array, Array, Array]], compensator: Array, curves: Array
) -> Array:
    """At each position k, sum ``(level - slope * compensator[k]) ** 2`` over the units.

    The bracket is a unit's influence on a curve: its events less a multiple of the compensator.
    Each item of ``changes`` has three arrays with an entry per row: from which position on, and by
    how much, the row changes its unit's level and slope. Both start at zero. ``curves`` is the
    sorted curve of each position, and the first change of a row lies within its curve.
    """
    positions, level, slope = zip(*changes, strict=True)
    sweep = ClusterSweep(units, positions, curves)
    states = [sweep.states(np.concatenate(level))]
    return sweep.sum_of_squares(states, np.concatenate(slope), [1.0, -compensator])
