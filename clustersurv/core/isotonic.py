"""Weighted isotonic regression."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from .arrays import Array
from .segments import Segments


def isotonic(values: Array, weights: Array) -> Array:
    """Return the non-decreasing sequence nearest to the values, in weighted least squares."""
    if hasattr(optimize, "isotonic_regression"):  # from scipy 1.12
        return optimize.isotonic_regression(values, weights=weights).x
    return isotonic_by_splitting(values, weights)


def isotonic_by_splitting(values: Array, weights: Array) -> Array:
    """Cut every block where its running sum of residuals is least, until none is negative.

    Each cut is a corner of the greatest convex minorant. Pooling violators instead can need a
    pass for every value.
    """
    fitted = np.empty(len(values))
    places, blocks = np.arange(len(values)), Segments(np.array([len(values)]))
    while len(places):
        y, w = values[places], weights[places]
        means = fitted[places] = blocks.repeat(blocks.sum(w * y) / blocks.sum(w))
        running = blocks.cumsum(w * (y - means))
        running[blocks.stops - 1] = 0.0
        least = blocks.min(running)
        heads = blocks.min(np.where(running == blocks.repeat(least), blocks.rank + 1, len(y)))
        cut = least < 0
        places = places[blocks.repeat(cut)]
        blocks = Segments(np.column_stack([heads, blocks.sizes - heads])[cut].ravel())
    # Rounding can leave neighbouring means out of order.
    return np.maximum.accumulate(fitted)
