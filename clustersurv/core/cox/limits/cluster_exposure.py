"""Sums over the event times of each cluster's risk, without a matrix of clusters by times."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...segments import Segments, sum_by
from ..efron_terms import EfronTerms


class ClusterExposure:
    """Sums of ``weights`` times Y over the terms, where Y is a cluster's part of the risk set.

    Rows are in the risk sets' order. Between a cluster's entries and exits, its running sum is a
    linear function of that of the weights.
    """

    def __init__(self, terms: EfronTerms, clusters: Array, risk: Array, weights: Array) -> None:
        sets, by_time = terms.sets, terms.by_time
        self._sets, self._clusters, self._risk = sets, clusters, risk
        fraction = by_time.rank / by_time.repeat(by_time.sizes)
        self._moments = [by_time.sum(weights * fraction**power) for power in range(3)]
        self._running = sets.by_stratum.cumsum(self._moments[0])
        at_exit = self._running[sets.last] - sets.is_event * self._moments[1][sets.last]
        at_entry = sets.by_stratum.lag(self._running)[sets.first]
        changes = np.array([np.append(-risk * at_entry, risk * at_exit), np.append(risk, -risk)])
        keys = self._key(np.tile(clusters, 2), np.append(sets.first, sets.last))
        self._keys, position = np.unique(keys, return_inverse=True)
        own, times = np.divmod(self._keys, sets.count)
        self._runs = self._run(own, times)
        self._states = Segments.of_runs(self._runs).cumsum(sum_by(position, changes))

    def _key(self, clusters: Array, index: Array) -> Array:
        return clusters.astype(np.int64) * self._sets.count + index

    def _run(self, clusters: Array, index: Array) -> Array:
        return self._key(clusters, self._sets.by_stratum.owner[index])

    def up_to(self, clusters: Array, index: Array) -> Array:
        """Return each cluster's sum up to an event time, within that time's stratum."""
        last = np.searchsorted(self._keys, self._key(clusters, index), side="right") - 1
        level, slope = self._states[:, last]
        has_entered = (last >= 0) & (self._runs[last] == self._run(clusters, index))
        return np.where(has_entered, level + slope * self._running[index], 0.0)

    def of_squares(self) -> Array:
        """Return each cluster's sum of the weights times Y squared, over all terms."""
        sets, clusters, risk = self._sets, self._clusters, self._risk

        def before(own: Array, index: Array) -> Array:
            return self.up_to(own, np.maximum(index - 1, 0)) * (sets.by_stratum.rank[index] > 0)

        at_exit = self.up_to(clusters, sets.last)
        by_row = at_exit - before(clusters, sets.first)
        # Under Efron's rule an event is only partly at risk in the terms of its own time.
        events = slice(sets.n_events)
        own, index = clusters[events], sets.last[events]
        tied = np.unique(self._key(own, index), return_inverse=True)[1]
        failing = sum_by(tied, risk[events])[tied]
        total, first, second = (moment[index] for moment in self._moments)
        at_risk = (at_exit[events] - before(own, index) + first * failing) / total
        by_row[events] -= first * at_risk - second * failing
        return sum_by(clusters, risk * by_row)
