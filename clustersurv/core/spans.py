"""Sums over ranges of positions, without subtraction."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .arrays import Array
from .segments import Segments, sum_by

# Up to this total length the spans are simply listed: small fits then run several times faster.
_LISTED_CELLS = 50_000


class Spans:
    """Items that each cover the positions ``first`` to ``last`` of ``count``.

    Adding a row when it enters and subtracting it when it leaves would lose a small risk set
    among large risks that lie outside it. Here each span is cut at the highest power of two
    within it, into the tail of one aligned block and the head of the next, so that cumulative
    sums within blocks suffice. That takes O(items + count log count).
    """

    def __init__(self, first: Array, last: Array, count: int) -> None:
        self.count = count
        self.size = len(first)
        self._levels = []
        self._listed = None
        if 0 < (last - first).sum() + self.size <= _LISTED_CELLS:
            cells = Segments(last - first + 1)
            positions = cells.repeat(first) + cells.rank
            parts = np.ones(cells.length), positions, np.append(0, cells.stops)
            self._listed = sparse.csr_matrix(parts, shape=(self.size, count))
            self._transposed = self._listed.T
            return
        level = np.frexp(first ^ last)[1]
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
        if self._listed is not None:
            return _multiply(self._transposed, values)
        total = np.zeros((*values.shape[:-1], self.count))
        for items, first, last, width in self._levels:
            own = values.take(items, axis=-1)
            total += self._scan(sum_by(first, own, self.count), width, 1)
            if last is not None:
                total += self._scan(sum_by(last, own, self.count), width, -1)
        return total

    def collect(self, values: Array) -> Array:
        """For each item, sum the values at the positions that it covers."""
        if self._listed is not None:
            return _multiply(self._listed, values)
        total = np.empty((*values.shape[:-1], self.size))
        for items, first, last, width in self._levels:
            own = self._scan(values, width, -1).take(first, axis=-1)
            if last is not None:
                own += self._scan(values, width, 1).take(last, axis=-1)
            total[..., items] = own
        return total


def _multiply(matrix: sparse.spmatrix, values: Array) -> Array:
    """Multiply along the last axis."""
    product = matrix @ values.reshape(-1, matrix.shape[1]).T
    return np.ascontiguousarray(product.T).reshape((*values.shape[:-1], matrix.shape[0]))
