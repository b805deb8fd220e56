"""The small-sample correction of curves, in which a unit's leverage is its share of the weight."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..segments import Segments
from ..small_sample import ClusterInformation


def curve_leverage(sizes: Array, by_curve: Segments) -> tuple[Array, Array]:
    """Return the factor 1 / sqrt(1 - n_g / n) on each unit's influence, and each curve's df.

    ``sizes`` holds the units' weights n_g, curve after curve. The degrees of freedom are NaN for a
    curve that has under three units, or nearly all its weight in one.
    """
    factors, df = np.ones(len(sizes)), np.full(by_curve.count, np.nan)
    for curve in np.flatnonzero(by_curve.sizes >= 3):
        own = slice(by_curve.starts[curve], by_curve.stops[curve])
        information = ClusterInformation.proportional(np.eye(1), sizes[own])
        factors[None, own], satterthwaite = information.adjust(factors[None, own])
        df[curve] = satterthwaite.df(np.eye(1))[0]
    return factors, df


def difference_df(sizes: Array) -> float:
    """Return the df of a difference of two curves, from the clusters' weights, (2, clusters)."""
    information = ClusterInformation(np.eye(2)[:, :, None] * sizes)
    return float(information.adjust(np.zeros(sizes.shape))[1].df(np.array([[1.0, -1.0]]))[0])
