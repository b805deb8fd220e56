"""Burke's masses: doubly observed pairs, weighted by the inverse chance of escaping censoring."""

from __future__ import annotations

import numpy as np

from .arrays import Array

_CELLS_AT_ONCE = 1 << 17


def _exposure(y: Array, observed: Array, ties: str) -> tuple[Array, int]:
    """Count the distinct censoring times at which each row is at risk of censoring, and all."""
    times = np.unique(y[~observed])
    reach = np.searchsorted(times, y, side="right")
    if ties == "left":
        # An event comes before a censoring at the same time, and so was not exposed to it.
        reach[observed] = np.searchsorted(times, y[observed], side="left")
    return reach, len(times)


def _product_limit(leaving: Array, censored: Array) -> Array:
    """Return the chance of passing 0, 1, ... censoring times, from counts of rows by reach."""
    at_risk = np.cumsum(leaving[..., ::-1], axis=-1)[..., ::-1]
    return np.cumprod(1 - censored / np.maximum(at_risk, 1), axis=-1)


def _uncensored_chance(y1: Array, y2: Array, d1: Array, d2: Array, ties: str) -> Array:
    """Return G = K_1(y1) K_2(y2 | first time >= y1) at the doubly observed pairs."""
    both = d1 & d2
    reach, count = _exposure(y1, d1, ties)
    leaving, censored = (np.bincount(rows, minlength=count + 1) for rows in (reach, reach[~d1]))
    chance = _product_limit(leaving, censored)[reach]

    # Each conditioning set is the last one and some more rows, so counts carry from block to block.
    levels = np.unique(-y1[both])
    joins = np.searchsorted(levels, -y1)
    reach, count = _exposure(y2, d2, ties)
    width = count + 1
    height = max(_CELLS_AT_ONCE // width, 1)
    carried = np.zeros((2, width), np.intp)
    for first in range(0, len(levels), height):
        size = min(height, len(levels) - first)
        new = (joins >= first) & (joins < first + size)
        cells = (joins - first) * width + reach
        tables = []
        for rows, carry in zip((new, new & ~d2), carried, strict=True):
            table = np.bincount(cells[rows], minlength=size * width).reshape(size, width)
            table[0] += carry
            tables.append(np.cumsum(table, axis=0, out=table))
            carry[:] = table[-1]
        chance[new] *= _product_limit(*tables).ravel()[cells[new]]
    return chance[both]


def burke_masses(y1: Array, y2: Array, d1: Array, d2: Array, ties: str, path: int | str) -> Array:
    """Return each pair's mass ``d1 d2 / (n G(y1, y2))``, G being the censoring times' survival.

    The times may be any real numbers, and tie only if exactly equal. With ``ties="left"`` G is
    taken just before its jumps, and with ``"bennett"`` after them. ``path`` is the member that is
    conditioned on, 1 or 2, or ``"average"`` for the mean of the two estimates of G.
    """
    if ties not in ("left", "bennett") or path not in (1, 2, "average"):
        raise ValueError(f"Burke's masses have no form with ties={ties!r} and path={path!r}.")
    d1, d2 = np.asarray(d1, dtype=bool), np.asarray(d2, dtype=bool)
    chances = []
    if path != 2:
        chances.append(_uncensored_chance(y1, y2, d1, d2, ties))
    if path != 1:
        chances.append(_uncensored_chance(y2, y1, d2, d1, ties))
    masses = np.zeros(len(y1))
    # A pair is in each of its own risk sets and is never censored, so its G is positive.
    masses[d1 & d2] = len(chances) / (len(y1) * sum(chances))
    return masses
