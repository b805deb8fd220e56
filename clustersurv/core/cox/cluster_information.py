"""Each cluster's share of a Cox model's information, for small-sample errors."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array
from ..small_sample import ClusterInformation, empty_matrices, shared_levels
from .risk_set_sums import RiskSetSums


def cox_information(
    sums: RiskSetSums,
    clusters: Array,
    groups: Array | None,
    factors: Sequence[Array | float] = (1.0,),
    dispersion: Array | None = None,
) -> ClusterInformation:
    """Sum e Z Z' over each cluster's rows and the event times, with e the expected events.

    Z holds f(t) (x - xbar(t)) for each of the ``factors`` f, and the indicators of the strata
    that clusters share. ``sums`` follow Breslow's rule, and ``clusters`` is in the input's order.
    ``dispersion``, the squared coefficient of variation of each cluster's posterior frailty,
    takes out what the frailty absorbs.
    """
    if groups is not None and dispersion is None:
        clusters, groups = groups[clusters], None
    sets, exog, count = sums.sets, sums.exog, int(clusters.max()) + 1
    own = clusters[sets.order]
    strata = sets.strata[sets.by_stratum.starts][sets.row_strata]
    levels = shared_levels(strata, own if groups is None else groups[own], count)
    level = np.append(levels, -1)[np.minimum(strata, len(levels))]
    p, n_levels = len(exog), int(levels.max(initial=-1)) + 1
    k, mean = p * len(factors), sums.expected_exog / sums.terms.event_totals
    matrices, one = empty_matrices(k + n_levels, count), np.ones(sets.count)

    def by_cluster(values: Array) -> Array:
        return np.bincount(own, values, count)

    def by_level(values: Array) -> Array:
        cells = np.bincount((level + 1) * count + own, values, (n_levels + 1) * count)
        return cells.reshape(-1, count)[1:]

    for (i, first), (j, second) in combinations_with_replacement(enumerate(factors), 2):
        factor = one * first * second
        expected = sums.expected(factor)
        means = [sums.expected(factor * xbar) for xbar in mean]
        for a in range(p):
            centred = exog[a] * expected - means[a]
            for b in range(a + 1):
                by_row = sums.expected(factor * mean[a] * mean[b])
                by_row += exog[b] * centred - exog[a] * means[b]
                entry = by_cluster(by_row)
                for row, column in ((i * p + a, j * p + b), (i * p + b, j * p + a)):
                    matrices[row, column] = matrices[column, row] = entry
    for i, first in enumerate(factors if n_levels else ()):
        expected = sums.expected(one * first)
        for row, (x, xbar) in enumerate(zip(exog, mean, strict=True), i * p):
            centred = x * expected - sums.expected(first * xbar)
            matrices[row, k:] = matrices[k:, row] = by_level(centred)
    diagonal, martingale = np.arange(k, k + n_levels), -sums.expected()
    matrices[diagonal, diagonal] = -by_level(martingale)
    martingale[: sets.n_events] += sums.terms.event_weights
    if dispersion is not None:
        totals = matrices[:, k:].sum(axis=1)
        matrices -= dispersion * totals[:, None] * totals
    return ClusterInformation(matrices, by_level(martingale), levels).by_unit(groups)
