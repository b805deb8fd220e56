"""Cluster-robust variances along a curve, without a matrix of clusters by times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .arrays import Array
from .segments import Segments
from .spans import Spans


def curve_units(curves: Array, clusters: Array) -> Array:
    """Number the clusters from zero, a cluster having a new number in each curve that it joins."""
    keys = curves.astype(np.int64) * (int(clusters.max()) + 1) + clusters
    return np.unique(keys, return_inverse=True)[1]


def sum_of_squares(
    units: Array, changes: Sequence[tuple[Array, Array, Array]], compensator: Array, curves: Array
) -> Array:
    """At each position k, sum ``(level - slope * compensator[k]) ** 2`` over the units.

    The bracket is a unit's influence on a curve: its events less a multiple of the compensator.
    Each item of ``changes`` has three arrays with an entry per row: from which position on, and by
    how much, the row changes its unit's level and slope. Both start at zero. ``curves`` is the
    sorted curve of each position, and the first change of a row lies within its curve.

    A unit's level and slope are constant between its changes, so the expanded square needs only
    three sums over such intervals. That takes O(n log n), whatever the sizes of the units.
    """
    count = len(compensator)
    position, level, slope = (np.concatenate(part) for part in zip(*changes, strict=True))
    unit = np.tile(units.astype(np.int64), len(changes))
    order = np.argsort(unit * (count + 1) + position)
    by_unit, first = Segments.of_runs(unit[order]), position[order]
    level, slope = by_unit.cumsum(level[order]), by_unit.cumsum(slope[order])

    last = np.append(first[1:] - 1, 0)
    ends = np.searchsorted(curves, curves, side="right") - 1
    last[by_unit.stops - 1] = ends[first[by_unit.starts]]
    nonempty = first <= last
    level, slope = level[nonempty], slope[nonempty]
    spans = Spans(first[nonempty], last[nonempty], count)
    sums = spans.cover(np.array([level**2, level * slope, slope**2]))
    return np.maximum(sums[0] - 2 * compensator * sums[1] + compensator**2 * sums[2], 0.0)
