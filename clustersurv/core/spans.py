"""Sums over ranges of positions, without subtraction."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array
from .segments import Segments

# Up to this total length the spans are simply listed: small fits then run several times faster.
_LISTED_CELLS = 50_000
# A block has at most 2**7 positions. Wider ones would list too many of them.
_MOST_BITS = 7


class Spans:
    """Items that each cover the positions ``first`` to ``last`` of ``count``.

    Adding a row when it enters and subtracting it when it leaves would lose a small risk set
    among large risks that lie outside it. Here a span is the tail of one aligned block, a run of
    whole blocks, and the head of another. The run is cut at the highest power of two within it,
    into a tail and a head on that scale. So a span is four entries of a table of cumulative sums
    within blocks, and every sum holds only terms of its own. A span inside one block is listed.
    """

    def __init__(self, first: Array, last: Array, count: int) -> None:
        self.count, self.size = count, len(first)
        self._listed: sparse.csr_matrix | None = None
        if 0 < (last - first).sum() + self.size <= _LISTED_CELLS:
            self._listed = _listing(first, last, count)
            self._transposed: Any = self._listed.T
            return
        bits = _block_bits(first, last, count)
        width, blocks = 1 << bits, (count >> bits) + 1
        kind = np.int32 if 4 * max(8 * count, self.size) < 2**31 else np.int64
        first, last = first.astype(kind), last.astype(kind)
        head, tail = last >> bits, first >> bits
        self._short = np.flatnonzero(head == tail)
        self._inside = _listing(first[self._short], last[self._short], count)
        start, stop = tail + 1, head - 1
        # A run of one block is a tail on the scale of one block, and has no head.
        level = np.frexp(((start ^ stop) >> 1) * (start < stop))[1].astype(kind)
        top = int(level.max(initial=0))
        padded = ((blocks >> top) + 1) << top
        self._shapes = (width, 2, blocks), (top + 1, 2, padded)
        zero = 2 * (width * blocks + (top + 1) * padded)
        entries = np.empty((self.size, 4), kind)
        entries[:, 0] = (first & (width - 1)) * (2 * blocks) + tail
        entries[:, 1] = (~last & (width - 1)) * (2 * blocks) + blocks + head
        origin = 2 * (width * blocks + level * padded)
        entries[:, 2] = np.where(start <= stop, origin + start, zero)
        entries[:, 3] = np.where(start < stop, origin + padded + stop, zero)
        entries[self._short] = zero
        parts = (
            np.ones(entries.size),
            entries.ravel(),
            np.arange(0, entries.size + 1, 4, dtype=kind),
        )
        self._entries = sparse.csr_matrix(parts, shape=(self.size, zero + 1))
        self._transposed = self._entries.T, self._inside.T

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_listed") is not None or "_levels" not in state:
            vars(self).update(state)
            return
        # Curves pickled by release 0.1 hold their spans by level.
        first, last = np.empty((2, state["size"]), np.intp)
        for items, starts, stops, _ in state["_levels"]:
            first[items], last[items] = starts, starts if stops is None else stops
        vars(self).update(vars(Spans(first, last, state["count"])))

    def _parts(self, table: Array) -> tuple[Array, Array]:
        """View a table, which ends in a zero, as (ranks, 2, blocks) and (levels, 2, blocks).

        Tails come before heads, and the ranks of heads run backwards. One addition of two ranks
        then advances the cumulative sums of every block.
        """
        fine, coarse = self._shapes
        cut = fine[0] * fine[1] * fine[2]
        return table[:cut].reshape(fine), table[cut:-1].reshape(coarse)

    def cover(self, values: Array) -> Array:
        """For each position, sum the values of the items that cover it."""
        if self._listed is not None:
            return _multiply(self._transposed, values)
        total, (entries, inside) = np.empty((*values.shape[:-1], self.count)), self._transposed
        for line in np.ndindex(values.shape[:-1]):
            ranks, runs = self._parts(entries @ values[line])
            whole = np.zeros(runs.shape[-1])
            for level, (tails, heads) in enumerate(runs):
                whole += _scan(tails, level, 1) + _scan(heads, level, -1)
            ranks[0, 0] += whole[: ranks.shape[-1]]
            for before, rank in pairwise(ranks):
                rank += before
            sums = (ranks[:, 0] + ranks[::-1, 1]).T.ravel()[: self.count]
            np.add(sums, inside @ values[line][self._short], out=total[line])
        return total

    def collect(self, values: Array) -> Array:
        """For each item, sum the values at the positions that it covers."""
        if self._listed is not None:
            return _multiply(self._listed, values)
        total, table = np.empty((*values.shape[:-1], self.size)), np.zeros(self._entries.shape[1])
        ranks, runs = self._parts(table)
        width, _, blocks = ranks.shape
        padded, whole = np.zeros(blocks * width), np.zeros(runs.shape[-1])
        for line in np.ndindex(values.shape[:-1]):
            padded[: self.count] = values[line]
            ranks[:, 0] = padded.reshape(blocks, width).T
            ranks[:, 1] = ranks[::-1, 0]
            for after, rank in pairwise(ranks[::-1]):
                rank += after
            whole[:blocks] = ranks[0, 0]
            for level, run in enumerate(runs):
                run[0], run[1] = _scan(whole, level, -1), _scan(whole, level, 1)
            total[line] = self._entries @ table
            total[line][self._short] = self._inside @ values[line]
        return total


def _block_bits(first: Array, last: Array, count: int) -> int:
    """Choose blocks of 2**bits positions: wide ones, unless many spans would lie inside them."""
    most = min(max(int(count).bit_length() // 2 - 1, 2), _MOST_BITS)
    near = np.flatnonzero((first ^ last) < 1 << most)
    apart, lengths = first[near] ^ last[near], last[near] - first[near] + 1
    fitting = (b for b in range(most, 2, -1) if lengths[apart < 1 << b].sum() <= 2 * len(first))
    return next(fitting, 2)


def _scan(values: Array, level: int, direction: int) -> Array:
    """Accumulate within aligned runs of ``2**level`` values, forwards (1) or backwards (-1)."""
    if level == 0:
        return values
    return values.reshape(-1, 1 << level)[:, ::direction].cumsum(axis=1)[:, ::direction].ravel()


def _listing(first: Array, last: Array, count: int) -> sparse.csr_matrix:
    """Return the 0/1 matrix of items by the positions that they cover."""
    cells = Segments(last - first + 1)
    parts = np.ones(cells.length), cells.repeat(first) + cells.rank, np.append(0, cells.stops)
    return sparse.csr_matrix(parts, shape=(len(first), count))


def _multiply(matrix: sparse.spmatrix, values: Array) -> Array:
    """Multiply along the last axis."""
    product = matrix @ values.reshape(-1, matrix.shape[1]).T
    return np.ascontiguousarray(product.T).reshape((*values.shape[:-1], matrix.shape[0]))
