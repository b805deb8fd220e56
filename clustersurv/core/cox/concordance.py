"""Concordance between a risk score and the order of events, in O(n log n)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..risk_sets import RiskSets
from ..segments import Segments, sort_values, stable_order, sum_by, unsort, varies_within


class PairCounts(NamedTuple):
    """Weighted pairs of an event and a longer survivor, with the concordance and its error."""

    concordant: float
    discordant: float
    tied: float
    estimate: float
    se: float


_NO_PAIRS = PairCounts(0.0, 0.0, 0.0, np.nan, np.nan)


def _lower_and_equal(x: Array, y: Array, weights: Array, at_x: Array, at_y: Array) -> Array:
    """For each query, sum the weights of the points with ``x < at_x``: (3, queries).

    The rows are for ``y < at_y``, ``y == at_y`` and any y. The points are partitioned by each bit
    of y in turn, from the top, while every query follows the range of points that share its own
    leading bits (a wavelet matrix).
    """
    order = stable_order(x)
    y, weights = y[order], weights[order]
    stop = np.searchsorted(x[order], at_x)
    start, lower = np.zeros(len(stop), np.intp), np.zeros(len(stop))
    total = np.append(0, np.cumsum(weights))[stop]
    for bit in reversed(range(int(max(y.max(), at_y.max())).bit_length())):
        is_zero, goes_up = (y >> bit) & 1 == 0, (at_y >> bit) & 1 == 1
        zeros = np.append(0, np.cumsum(is_zero))
        weight_sums = np.append(0, np.cumsum(weights * is_zero))
        lower += goes_up * (weight_sums[stop] - weight_sums[start])
        start, stop = (np.where(goes_up, zeros[-1] + i - zeros[i], zeros[i]) for i in (start, stop))
        y, weights = (np.concatenate([a[is_zero], a[~is_zero]]) for a in (y, weights))
    weight_sums = np.append(0, np.cumsum(weights))
    return np.array([lower, weight_sums[stop] - weight_sums[start], total])


def _pairs_with_entry(sets: RiskSets, rank: Array, weights: Array) -> Array:
    """Sum the weights of each row's concordant, discordant and tied partners: (3, rows)."""
    events = slice(sets.n_events)
    when = sets.last[events]
    # A row survives the event times from `first` up to, but not including, `until`.
    until = sets.last + (~sets.is_event)
    edges, ranks = np.append(sets.first, until), np.tile(rank, 2)

    signed = np.append(weights, -weights)
    lower, equal, total = _lower_and_equal(edges, ranks, signed, when + 1, rank[events])
    as_event = np.array([lower, total - lower - equal, equal])
    ends = _lower_and_equal(when, rank[events], weights[events], edges, ranks)
    lower, equal, total = ends[:, len(rank) :] - ends[:, : len(rank)]
    involved = np.array([total - lower - equal, lower, equal])
    involved[:, events] += as_event
    return involved


def _inversions(keys: Array, weights: Array) -> Array:
    """Sum each row's partners over the pairs in which an even key comes after a larger key.

    The rows are partitioned by each bit in turn, from the top. A pair is counted at the first bit
    in which its keys differ, when they still lie in one run of equal leading bits.
    """
    place: Array = np.arange(len(keys))
    found: Array = np.zeros(len(keys))
    for bit in reversed(range(int(keys.max()).bit_length())):
        runs, is_one = Segments.of_runs(keys >> (bit + 1)), keys & (1 << bit) > 0
        is_smaller = keys & (1 << bit | 1) == 0
        own = weights * is_one
        larger, smaller = np.cumsum(own), np.cumsum(weights * is_smaller)
        found += is_smaller * (larger - runs.repeat(larger[runs.starts] - own[runs.starts]))
        found += is_one * (runs.repeat(smaller[runs.stops - 1]) - smaller)
        order = np.append(np.flatnonzero(~is_one), np.flatnonzero(is_one))
        keys, weights, place, found = (a.take(order) for a in (keys, weights, place, found))
    return unsort(found, place)


def _pairs_from_origin(sets: RiskSets, rank: Array, weights: Array) -> Array:
    """Do as ``_pairs_with_entry``, several times faster, if no row enters late."""
    # Within a stratum, a row outlives the events whose key is smaller. Events have the even keys.
    is_event, strata = sets.is_event, sets.row_strata
    keys = (2 * sets.last + ~is_event).astype(np.int32)
    order = stable_order(keys)
    for codes in rank, strata:
        order = order[stable_order(codes[order])]
    keys, own = keys[order], weights[order]
    concordant, tied = _inversions(keys, own), np.zeros(len(keys))
    runs = Segments.of_runs((strata.astype(np.int64) * len(rank) + rank)[order])
    if runs.count < len(rank):
        cells = Segments.of_runs(runs.owner.astype(np.int64) * (2 * sets.count) + keys)
        by_run = Segments.of_runs(runs.owner[cells.starts])
        totals, are_events = cells.sum(own), keys[cells.starts] & 1 == 0
        later = by_run.lead(by_run.cumsum(totals, reverse=True))
        tied = cells.repeat(are_events * later + by_run.lag(by_run.cumsum(totals * are_events)))
    concordant, tied = unsort(np.array([concordant, tied]), order)
    at_risk, failing = sets.sums(weights)
    total = sets.accumulate(failing) + is_event * (at_risk - 2 * failing)[sets.last]
    return np.array([concordant, total - concordant - tied, tied])


def concordance(
    sets: RiskSets, risk: Array, weights: Array, clusters: Array, factors: Array | float = 1.0
) -> PairCounts:
    """Compare each event with those at risk who do not fail then; ties in risk count a half.

    Arrays are in the input's order. The error is the infinitesimal jackknife over clusters, and
    is NaN if the pairs all lie in one. ``factors`` multiply the clusters' influences.
    """
    if sets.n_events == 0:
        return _NO_PAIRS
    count = int(clusters.max()) + 1
    risk, weights, clusters = risk[sets.order], weights[sets.order], clusters[sets.order]
    order = sort_values(risk)[0]
    rises = np.diff(risk[order], prepend=-np.inf) > 1e-12 * np.abs(risk).max()
    rank = unsort(np.cumsum(rises) - 1, order)
    events = slice(sets.n_events)
    has_entry = (sets.first > sets.by_stratum.starts[sets.row_strata]).any()
    involved = (_pairs_with_entry if has_entry else _pairs_from_origin)(sets, rank, weights)
    concordant, discordant, tied = involved @ weights / 2
    pairs = concordant + discordant + tied
    # With fractional weights, sums that cancel leave rounding error where there is no pair.
    if pairs <= 1e-14 * weights[events].sum() * weights.max(initial=0.0):
        return _NO_PAIRS
    estimate = (concordant + tied / 2) / pairs
    influence = weights * (involved[0] + involved[2] / 2 - estimate * involved.sum(axis=0)) / pairs
    # In a stratum that lies within one cluster, both members of a pair would count it.
    strata = sets.strata[sets.last]
    influence[~varies_within(strata, clusters)[strata]] /= 2
    compared = clusters[involved.sum(axis=0) * weights > 1e-12 * pairs]
    se = (
        np.linalg.norm(sum_by(clusters, influence, count) * factors) if np.ptp(compared) else np.nan
    )
    return PairCounts(*map(float, (concordant, discordant, tied, estimate, se)))
