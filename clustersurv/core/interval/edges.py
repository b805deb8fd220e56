"""The edges between Turnbull's cells, which are the only places where the baseline matters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..isotonic import isotonic
from ..nonparametric.turnbull import innermost_cells
from ..rows import Rows
from ..segments import Segments, sum_by


@dataclass(frozen=True)
class Edges:
    """The cells of every stratum, end to end. An edge follows each but a stratum's last.

    A level is the log cumulative hazard, or the log odds of failure, at an edge. A row's end that
    precedes or follows all its stratum's cells has an infinite level, and the edge ``count``.
    """

    left: Array
    right: Array
    cell_strata: Array
    is_last: Array  # by cell
    strata: Array  # by edge
    low: Array  # by row
    high: Array

    @classmethod
    def of(cls, rows: Rows, cut: tuple[int, float] | None = None) -> Edges:
        """Find the edges. ``cut`` adds one in a stratum at a positive time."""
        lower, strata, n = rows.time, rows.stratum_codes, len(rows)
        upper = np.where(rows.status, lower, np.inf) if rows.upper is None else rows.upper
        if cut is not None:
            lower, upper = np.append(lower, [0, cut[1]]), np.append(upper, [cut[1], np.inf])
            strata = np.append(strata, [cut[0]] * 2)
        own = None if rows.strata is None else strata
        left, right, start, stop = innermost_cells(lower, upper, own)
        cell_strata = np.full(len(left), -1)
        cell_strata[start] = strata  # some row starts at every cell
        is_last = np.append(np.diff(cell_strata) != 0, True)
        count = len(left) - int(is_last.sum())
        following = np.where(is_last, count, np.cumsum(~is_last) - 1)
        low, high = following[start[:n] - 1], following[stop[:n] - 1]
        return cls(left, right, cell_strata, is_last, cell_strata[~is_last], low, high)

    @property
    def count(self) -> int:
        """The number of edges."""
        return len(self.strata)

    def sum(self, at_low: Array, at_high: Array) -> Array:
        """Sum the rows' values by edge."""
        size = self.count + 1
        return (sum_by(self.low, at_low, size) + sum_by(self.high, at_high, size))[:-1]

    def runs(self, levels: Array) -> Segments:
        """Group the edges that have no mass between them."""
        differs = (levels[1:] != levels[:-1]) | (self.strata[1:] != self.strata[:-1])
        ends = np.flatnonzero(np.append(differs, True)[: len(levels)]) + 1
        return Segments(np.diff(ends, prepend=0))

    def starting_distribution(self, weights: Array) -> Array:
        """Return a distribution function to start from: each row's weight spread over its cells."""
        cells = Segments.of_runs(self.cell_strata)
        # A row without a finite level says nothing.
        used = np.minimum(self.low, self.high) < self.count
        low, high, before = self.low[used], self.high[used], np.flatnonzero(~self.is_last)
        stratum = cells.owner[before[np.minimum(low, high)]]
        before = np.append(before, 0)
        start = np.where(low < self.count, before[low] + 1, cells.starts[stratum])
        stop = np.where(high < self.count, before[high] + 1, cells.stops[stratum])
        share, size = weights[used] / (stop - start), cells.length + 1
        mass = np.cumsum(sum_by(start, share, size) - sum_by(stop, share, size))[:-1]
        mass = np.maximum(mass, 1e-6 * weights.mean())
        return (cells.cumsum(mass) / cells.repeat(cells.sum(mass)))[~self.is_last]

    def linked(self) -> Array:
        """Code each row by its set of edges that rows join; -1 if it has no edge."""
        both = np.maximum(self.low, self.high) < self.count
        pairs = np.ones(both.sum()), (self.low[both], self.high[both])
        graph = sparse.coo_matrix(pairs, shape=(self.count,) * 2)
        codes = connected_components(graph, directed=False)[1]
        return np.append(codes, -1)[np.minimum(self.low, self.high)]


def monotone(values: Array, weights: Array, strata: Array) -> Array:
    """Return the nearest values that do not fall within a stratum."""
    if len(values) == 0 or not ((values[1:] < values[:-1]) & (strata[1:] == strata[:-1])).any():
        return values
    shift = (strata - strata[0]) * (np.ptp(values) + 1)
    return isotonic(values + shift, weights) - shift
