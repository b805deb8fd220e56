"""Sums and scans over runs of adjacent rows: clusters, strata, tied times."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from .arrays import BLOCK_ROWS, Array

#: From this many values on, the routes that make more calls and less work are the faster ones.
_MANY = 4096


class Segments:
    """Consecutive, non-empty runs along the last axis of an array."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.stops = np.cumsum(sizes)
        self.starts = self.stops - sizes
        self.count = len(sizes)
        self.length = int(self.stops[-1]) if self.count else 0
        same = self.count > 0 and sizes.min() == sizes.max()
        self._common_size = int(sizes[0]) if same else 0
        # On short runs, indexing by segment is up to five times faster than reduceat and repeat.
        self._are_short = self.length < 8 * self.count

    @classmethod
    def of_runs(cls, values: Array) -> Segments:
        """Make one segment of each run of equal values."""
        if len(values) == 0:
            return cls(np.zeros(0, dtype=np.intp))
        changes = np.flatnonzero(values[1:] != values[:-1]) + 1
        return cls(np.diff(changes, prepend=0, append=len(values)))

    @cached_property
    def owner(self) -> Array:
        """The index of the segment that each row belongs to."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def rank(self) -> Array:
        """Each row's position within its segment, from zero."""
        return np.arange(self.length) - self.repeat(self.starts)

    def repeat(self, values: Array) -> Array:
        """Copy each segment's value to its rows."""
        if self._are_short and self.count > 1:
            return np.take(values, self.owner, axis=-1)
        return np.repeat(values, self._common_size or self.sizes, axis=-1)

    def sum(self, values: Array) -> Array:
        """Sum within segments. If each has one row, the result is the input and not a copy."""
        if self._common_size == 1:
            return values
        if self._common_size and values.dtype.kind == "f":
            # A matrix product is several times faster than reduceat on short runs.
            sums = values.reshape(-1, self._common_size) @ np.ones(self._common_size)
            return sums.reshape((*values.shape[:-1], self.count))
        if self.count > max(0.9 * self.length, _MANY) and values.dtype.kind == "f":
            sums, (longer, rest, runs) = values.take(self.starts, axis=-1), self._later_rows
            sums[..., longer] += runs.sum(values.take(rest, axis=-1))
            return sums
        if self._are_short and values.dtype.kind == "f" and values.ndim <= 2:
            return sum_by(self.owner, values, self.count)
        return np.add.reduceat(values, self.starts, axis=-1)

    @cached_property
    def _later_rows(self) -> tuple[Array, Array, Segments]:
        """The segments with several rows, their rows but the first, and the segments of those."""
        longer = np.flatnonzero(self.sizes > 1)
        runs = Segments(self.sizes[longer] - 1)
        return longer, runs.repeat(self.starts[longer] + 1) + runs.rank, runs

    def sum_rows(self, values: Array, columns: Array | None = None) -> Array:
        """Sum a (rows, q) array within segments.

        With ``columns`` (p, rows), do so once for each as weights, giving (p, segments, q).
        """
        if self._common_size:
            cube = values.reshape(self.count, self._common_size, values.shape[1])
            if columns is None:
                return np.einsum("gsq->gq", cube)
            by_segment = columns.reshape(len(columns), *cube.shape[:2]).swapaxes(0, 1)
            return (by_segment @ cube).swapaxes(0, 1)
        if columns is None:
            return self._adder @ values
        p, n = columns.shape
        pointers = np.append(self.starts + n * np.arange(p)[:, None], p * n)
        parts = columns.ravel(), np.tile(np.arange(n), p), pointers
        sums = sparse.csr_matrix(parts, shape=(p * self.count, n)) @ values
        return sums.reshape(p, self.count, values.shape[1])

    @cached_property
    def _adder(self) -> sparse.csr_matrix:
        parts = np.ones(self.length), np.arange(self.length), np.append(self.starts, self.length)
        return sparse.csr_matrix(parts, shape=(self.count, self.length))

    def max(self, values: Array) -> Array:
        """Take the largest value within segments."""
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def min(self, values: Array) -> Array:
        """Take the smallest value within segments."""
        return np.minimum.reduceat(values, self.starts, axis=-1)

    def softmax(self, values: Array) -> tuple[Array, Array]:
        """Return each segment's log-sum-exp, and each row's exp(value) over its segment's sum."""
        top = self.max(values)
        top = np.where(np.isfinite(top), top, 0.0)
        terms = np.exp(values - self.repeat(top))
        total = self.sum(terms)
        with np.errstate(divide="ignore", invalid="ignore"):
            return top + np.log(total), terms / self.repeat(total)

    def cumsum(self, values: Array, reverse: bool = False) -> Array:
        """Accumulate within segments, from the first row or from the last.

        Each segment starts from zero. Differencing one long cumulative sum would be simpler,
        but a small segment that follows large ones would lose its digits.
        """
        if self.count > 1 and 1 < self._common_size <= 64 and np.isfinite(values.sum()):
            # A product with a triangle of ones is many times faster than a scan of short runs.
            triangle = np.tri(self._common_size)
            runs = values.reshape(-1, self._common_size)
            return (runs @ (triangle if reverse else triangle.T)).reshape(values.shape)
        if self.count > 1 and self._common_size > 64:
            runs, step = values.reshape(-1, self._common_size), -1 if reverse else 1
            return np.cumsum(runs[:, ::step], axis=1, dtype=float)[:, ::step].reshape(values.shape)
        if self.count > 1 and self._rows_by_rank is not None:
            out = np.array(values, dtype=float, order="C")
            for line in out.reshape(-1, self.length):
                for rows, before in self._rows_by_rank[:: -1 if reverse else 1]:
                    line[before if reverse else rows] = line[rows] + line[before]
            return out
        if self.count == 1 and values.ndim == 1 and self.length > 4 * _MANY:
            return _long_cumsum(values, reverse)
        if reverse:
            return self._mirror.cumsum(values[..., ::-1])[..., ::-1]
        if self.count <= 1:
            return np.cumsum(values, axis=-1)
        if self.count <= 8:
            out = np.empty(values.shape)
            for start, stop in zip(self.starts, self.stops, strict=True):
                np.cumsum(values[..., start:stop], axis=-1, out=out[..., start:stop])
            return out
        scans = [
            np.cumsum(values.take(rows, axis=-1), axis=-1).reshape((*values.shape[:-1], rows.size))
            for rows, _ in self.padded
        ]
        return np.concatenate(scans, axis=-1, dtype=float).take(self._padded_cells, axis=-1)

    def lag(self, values: Array, first: Array | float = 0.0) -> Array:
        """Return the value of the row before, and ``first`` at the start of each segment."""
        lagged = np.roll(values, 1, axis=-1)
        lagged[..., self.starts] = first
        return lagged

    def lead(self, values: Array) -> Array:
        """Return the value of the row after, and zero at the end of each segment."""
        following = np.roll(values, -1, axis=-1)
        following[..., self.stops - 1] = 0.0
        return following

    @cached_property
    def padded(self) -> list[tuple[Array, Array]]:
        """Segments of similar size side by side, as rectangles at most half empty.

        Each item is a (segments, width) matrix of row numbers and the mask of its real cells.
        Padding follows the real cells and repeats the segment's last row.
        """
        size_class = np.ceil(np.log2(self.sizes))
        rectangles = []
        for value in np.unique(size_class):
            chosen = size_class == value
            sizes = self.sizes[chosen, None]
            ranks = np.arange(sizes.max())
            rows = self.starts[chosen, None] + np.minimum(ranks, sizes - 1)
            rectangles.append((rows, ranks < sizes))
        return rectangles

    @cached_property
    def _padded_cells(self) -> Array:
        """Each row's place among the cells of ``padded``, laid end to end."""
        rows, real = (np.concatenate(parts, axis=None) for parts in zip(*self.padded, strict=True))
        return unsort(np.flatnonzero(real), rows[real])

    @cached_property
    def _mirror(self) -> Segments:
        return Segments(self.sizes[::-1])

    @cached_property
    def _rows_by_rank(self) -> list[tuple[Array, Array]] | None:
        """For each rank from 1, its rows and the rows before them. None if a segment is long."""
        if self.sizes.max() > 8:
            return None
        ranks = (self.starts[self.sizes > rank] + rank for rank in range(1, self.sizes.max()))
        return [(rows, rows - 1) for rows in ranks]

    def by_size(self) -> list[Array]:
        """List the rows as a (segments, size) array for each size."""
        return [
            self.starts[self.sizes == size, None] + np.arange(size)
            for size in np.unique(self.sizes)
        ]

    def select(self, chosen: Array) -> tuple[Array, Segments]:
        """Return the rows of the chosen segments, repeats allowed, and their new segments."""
        selected = Segments(self.sizes[chosen])
        return selected.repeat(self.starts[chosen]) + selected.rank, selected

    def blocks(self, rows: int = BLOCK_ROWS) -> list[tuple[slice, slice]]:
        """Cut into blocks of whole segments with about ``rows`` rows: (segments, rows) each."""
        firsts = np.searchsorted(self.starts, np.arange(0, self.length, max(rows, 1)))
        edges = np.unique(np.append(firsts, self.count))
        return [
            (slice(first, last), slice(self.starts[first], self.stops[last - 1]))
            for first, last in pairwise(edges)
        ]


def _long_cumsum(values: Array, reverse: bool) -> Array:
    """Accumulate in blocks of 16. In a plain scan, each addition waits for the one before."""
    step, spare = -1 if reverse else 1, len(values) % 16
    whole = slice(spare, None) if reverse else slice(len(values) - spare)
    if values.dtype != np.float64:
        return np.cumsum(values[::step])[::step]
    blocks = values[whole].reshape(-1, 16)
    carried = np.cumsum((blocks @ np.ones(16))[::step])
    if not np.isfinite(carried[-1]):
        return np.cumsum(values[::step])[::step]
    out, triangle = np.empty(len(values)), np.tri(16)
    sums = np.matmul(blocks, triangle if reverse else triangle.T, out=out[whole].reshape(-1, 16))
    sums += np.append(0.0, carried[:-1])[::step, None]
    done = len(values) - spare
    out[::step][done:] = carried[-1] + np.cumsum(values[::step][done:])
    return out


def _order_of_keys(keys: Array, bits: int) -> Array:
    """Sort integers whose lowest ``bits`` are free, in place, with each one's position in those.

    numpy sorts values two to three times faster than it finds their order.
    """
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys.astype(np.intp, copy=False)


def stable_order(codes: Array) -> Array:
    """Sort non-negative integer codes, keeping ties in their order."""
    top, bits = int(codes.max(initial=0)), len(codes).bit_length()
    if top >> 8 == 0 or (top >> 16 == 0 and len(codes) < _MANY):
        # numpy sorts narrow keys by counting.
        return np.argsort(codes.astype(np.uint16 if top >> 8 else np.uint8), kind="stable")
    if top.bit_length() + bits > 63:
        return np.argsort(codes, kind="stable")
    return _order_of_keys(codes.astype(np.int64, copy=False) << bits, bits)


def sort_values(values: Array) -> tuple[Array, Array]:
    """Return an order that sorts numbers without NaN, and the sorted numbers."""
    if len(values) < _MANY or values.dtype != np.float64:
        order = values.argsort()
        return order, values[order]
    # Read as integers, floats are in order once the negative ones have their other bits flipped.
    keys, bits = values.view(np.int64), len(values).bit_length()
    if keys.min() < 0:
        keys = keys ^ ((keys >> 63) & np.iinfo(np.int64).max)
    order = _order_of_keys(keys & -(1 << bits), bits)
    ordered = values.take(order)
    if (ordered[1:] < ordered[:-1]).any():
        # Some differ only in the bits that were given up. A merge sort mends that in one pass.
        again = ordered.argsort(kind="stable")
        return order.take(again), ordered.take(again)
    return order, ordered


def group_rows(codes: Array) -> tuple[Array, Segments]:
    """Return the order that brings equal codes together, and the resulting segments."""
    sizes = np.bincount(codes)
    return stable_order(codes), Segments(sizes[sizes > 0])


def compact_codes(codes: Array) -> Array:
    """Number non-negative codes from zero without gaps, in the same order."""
    if codes.max() < 4 * len(codes):
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    return np.unique(codes, return_inverse=True)[1]


def sum_by(codes: Array, values: Array, count: int = 0) -> Array:
    """Sum along the last axis by code, without sorting."""
    if values.ndim == 1:
        return np.bincount(codes, values, count).astype(float, copy=False)
    count = count or int(codes.max()) + 1
    sums = np.empty((len(values), count))
    for line, row in zip(sums, values, strict=True):
        line[:] = np.bincount(codes, row, count)
    return sums


def varies_within(codes: Array, values: Array) -> Array:
    """Mask the codes whose rows have more than one value."""
    some = np.empty(codes.max(initial=-1) + 1, values.dtype)
    some[codes] = values
    return np.bincount(codes, some[codes] != values) > 0


def search_within(codes: Array, values: Array, at_codes: Array, at: Array) -> Array:
    """Count the sorted (code, value) pairs that are at most each pair (at_code, at)."""
    distinct = np.unique(values)
    stride = len(distinct) + 1
    keys = codes.astype(np.int64) * stride + np.searchsorted(distinct, values)
    wanted = at_codes.astype(np.int64) * stride + np.searchsorted(distinct, at, side="right")
    return np.searchsorted(keys, wanted)


def unsort(values: Array, order: Array) -> Array:
    """Undo ``values = original[..., order]``."""
    original = np.empty_like(values)
    original[..., order] = values
    return original


def indicators(codes: Array, count: int) -> Array:
    """Return one 0/1 row per code, of shape (count, n)."""
    return (np.arange(count)[:, None] == codes).astype(float)
