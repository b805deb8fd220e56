"""Sums over ranges of positions, without subtraction."""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .segments import sum_by


class Spans:
    """Items that each cover the positions ``first`` to ``last`` of ``count``.

    Adding a row when it enters and subtracting it when it leaves would lose a small risk set
    among large risks that lie outside it. Here each span is cut at the highest power of two
    within it, into the tail of one aligned block and the head of the next, so that cumulative
    sums within blocks do all the work. That takes O(items + count log count).
    """

    def __init__(self, first: Array, last: Array, count: int) -> None:
        self.count = count
        self.size = len(first)
        level = np.frexp(first ^ last)[1]
        self._levels = []
        for value in np.unique(level):
            items = np.flatnonzero(level == value)
            width = 1 << max(int(value) - 1, 0)
            self._levels.append((items, first[items], last[items] if value else None, width))

    def _scan(self, values: Array, width: int, direction: int) -> Array:
        padding = [(0, 0)] * (values.ndim - 1) + [(0, -self.count % width)]
        blocks = np.pad(values, padding).reshape((*values.shape[:-1], -1, width))
        sums = np.cumsum(blocks[..., ::direction], axis=-1)[..., ::direction]
        return sums.reshape((*values.shape[:-1], -1))[..., : self.count]

    def cover(self, values: Array) -> Array:
        """For each position, sum the values of the items that cover it."""
        total = np.zeros((*values.shape[:-1], self.count))
        for items, first, last, width in self._levels:
            own = values.take(items, axis=-1)
            total += self._scan(sum_by(first, own, self.count), width, 1)
            if last is not None:
                total += self._scan(sum_by(last, own, self.count), width, -1)
        return total

    def collect(self, values: Array) -> Array:
        """For each item, sum the values at the positions that it covers."""
        total = np.empty((*values.shape[:-1], self.size))
        for items, first, last, width in self._levels:
            own = self._scan(values, width, -1).take(first, axis=-1)
            if last is not None:
                own += self._scan(values, width, 1).take(last, axis=-1)
            total[..., items] = own
        return total
