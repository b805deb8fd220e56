"""Counts of pairs by the ranks of their two times, in blocks to bound the memory.

A pair's ``level`` is the position of its first time on a grid. Its ``rank`` is the number of
failure times of the second member at which it is at risk.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array

_CELLS_AT_ONCE = 1 << 15


def tail_sums(values: Array) -> Array:
    """Sum from each place to the end of the last axis."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def sweep(
    level: Array, rank: Array, masks: Sequence[Array], shape: tuple[int, int]
) -> Iterator[tuple[int, Array, Array]]:
    """Yield a block's first level, and two tables of shape (mask, level, rank).

    The first table counts the pairs at each level, and the second those at it or above. A pair of
    level -1 is in neither.
    """
    levels, width = shape
    height = max(_CELLS_AT_ONCE // width, 1)
    cells = [np.sort((level * width + rank)[mask & (level >= 0)]) for mask in masks]
    remaining = np.array([np.bincount(own % width, minlength=width) for own in cells])[:, None]
    for first in range(0, levels, height):
        start, stop = first * width, min(first + height, levels) * width
        parts = (own[slice(*np.searchsorted(own, [start, stop]))] - start for own in cells)
        counts = np.array([np.bincount(part, minlength=stop - start) for part in parts])
        counts = counts.reshape(len(masks), -1, width)
        above = remaining - np.cumsum(counts, axis=1)
        yield first, counts, above + counts
        remaining = above[:, -1:]


def _limit_of_counts(leaving: Array, failing: Array) -> Array:
    """Return the product-limit survival after 0, 1, ... failure times, from counts by rank."""
    return np.cumprod(1 - failing / np.maximum(tail_sums(leaving), 1), axis=-1)


def marginal_limit(rank: Array, fails: Array, width: int) -> Array:
    """Return the product limit of all the rows."""
    return _limit_of_counts(*(np.bincount(own, minlength=width) for own in (rank, rank[fails])))


def conditional_limits(
    level: Array, rank: Array, fails: Array, shape: tuple[int, int]
) -> Iterator[tuple[int, Array]]:
    """Yield a block's first level, and for each level the product limit of those at it or above."""
    for first, _, tails in sweep(level, rank, [np.ones_like(fails), fails], shape):
        yield first, _limit_of_counts(*tails)
