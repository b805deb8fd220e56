"""Finding the first step at which each of many curves passes a level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Array, row_blocks


def first_reaching(low: Array, high: Array, has_reached: Callable[[Array, Array], Array]) -> Array:
    """Bisect for each curve's first step in [low, high) that has reached its level, or ``high``.

    ``has_reached`` takes curves and a step of each. Once true it must stay so.
    """
    low, high = low.copy(), high.copy()
    while len(active := np.flatnonzero(low < high)):
        middle = (low[active] + high[active]) // 2
        reached = has_reached(active, middle)
        low[active[~reached]], high[active[reached]] = middle[~reached] + 1, middle[reached]
    return high


class BlockRanges:
    """The range of each line of a table, over every aligned block of 2**k columns."""

    def __init__(self, table: Array) -> None:
        levels = [np.stack([table.T, -table.T], axis=1)]
        while len(last := levels[-1]) > 1:
            levels.append(np.minimum.reduceat(last, np.arange(0, len(last), 2)))
        self._starts = np.cumsum([0, *map(len, levels)])
        self._least = np.concatenate(levels)

    def of(self, first: Array, power: Array) -> tuple[Array, Array]:
        """Return the least and greatest of 2**power columns from ``first``: (blocks, lines)."""
        found = self._least[self._starts[power] + (first >> power)]
        return found[:, 0], -found[:, 1]


def first_passing(
    low: Array, high: Array, may_pass: Callable[[Array, Array, Array], Array]
) -> Array:
    """Return the same as ``first_reaching``, for curves that can also fall.

    ``may_pass`` takes curves, and for each the first step and the power of a ``BlockRanges`` block.
    It is true if any step of the block passes, and is exact for a single step. Blocks that cannot
    pass are skipped and the others halved, so a steady curve takes O(log steps) rounds.
    """
    found = high.copy()
    for block in row_blocks(len(low)):
        _walk(block.start + np.flatnonzero(low[block] < high[block]), low, found, may_pass)
    return found


def _walk(
    active: Array, low: Array, found: Array, may_pass: Callable[[Array, Array, Array], Array]
) -> None:
    """Lower ``found`` to the first passage of each of these curves."""

    def widest(first: Array, stop: Array) -> Array:
        room = np.where(first > 0, np.minimum(first & -first, stop - first), stop)
        return np.frexp(room)[1].astype(np.intp) - 1

    first, power = low[active], widest(low[active], found[active])
    while len(active):
        may, stop = may_pass(active, first, power), found[active]
        is_found = may & (power == 0)
        found[active[is_found]] = first[is_found]
        first = np.where(may, first, first + (1 << power))
        power = np.where(may, power - 1, widest(first, stop))
        kept = ~is_found & (first < stop)
        active, first, power = active[kept], first[kept], power[kept]
