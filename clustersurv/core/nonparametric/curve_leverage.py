"""The small-sample correction of curves, in which a unit's leverage is its share of the weight."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..segments import Segments
from ..small_sample import LONE, ClusterInformation


def curve_leverage(sizes: Array, by_curve: Segments) -> tuple[Array, Array]:
    """Return the factor 1 / sqrt(1 - n_g / n) on each unit's influence, and each curve's df.

    ``sizes`` holds the units' weights n_g, curve after curve. The degrees of freedom are NaN for a
    curve that has under three units, or nearly all its weight in one.
    """
    shares = sizes / by_curve.repeat(by_curve.sum(sizes))
    is_lone, is_used = shares >= 1 - LONE, by_curve.sizes >= 3
    rest = np.maximum(1 - shares, LONE)
    own = shares**2 / rest
    # The sum over pairs of different units, without subtracting a dominant unit's square.
    pairs = 2 * by_curve.sum(own * by_curve.lag(by_curve.cumsum(own)))
    df = 1 / (by_curve.sum(shares**2) + pairs)
    factors = np.where(by_curve.repeat(is_used), ~is_lone / np.sqrt(rest), 1.0)
    return factors, np.where(is_used & ~by_curve.max(is_lone), df, np.nan)


def difference_df(sizes: Array) -> float:
    """Return the df of a difference of two curves, from the clusters' weights, (2, clusters)."""
    information = ClusterInformation(np.eye(2)[:, :, None] * sizes)
    return float(information.adjust(np.zeros(sizes.shape))[1].df(np.array([[1.0, -1.0]]))[0])
