"""Late entry in a cluster: the likelihood given that all enter, and what is known on entry."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..effects import EffectDistribution
from ..optimise.likelihood import Evaluation, Likelihood
from ..risk_sets import tie_upper_limit
from ..rows import Rows
from ..segments import Segments, stable_order
from .random_effect import RandomEffect
from .shared_frailty import SharedFrailty

ClusterKernel = Callable[[Rows], SharedFrailty | RandomEffect]


class ConditionalOnEntry(Likelihood):
    """The likelihood of the times from zero, divided by the probability that all members enter.

    That probability is the same kernel's likelihood of the late rows, each censored at its entry.
    """

    def __init__(self, rows: Rows, kernel: ClusterKernel) -> None:
        assert rows.entry is not None
        self.whole = kernel(replace(rows, entry=None))
        self.space = self.whole.space
        entry = rows.entry[stable_order(rows.clusters)]
        late = np.flatnonzero(entry > 0)
        event_free = replace(
            self.whole.rows.take(late),
            time=entry[late],
            status=np.zeros(len(late), dtype=bool),
            upper=None,
        )
        self.entering = self.whole.on(event_free)
        self._late_clusters = np.isin(np.unique(rows.clusters), event_free.clusters)

    def start(self) -> Array:
        return self.whole.start()

    def evaluate(self, params: Array) -> Evaluation:
        whole, entering = self.whole.evaluate(params), self.entering.evaluate(params)
        if not np.isfinite(entering.value):
            return Evaluation.impossible(len(params))
        gradient, hessian = whole.gradient - entering.gradient, whole.hessian - entering.hessian
        return Evaluation(whole.value - entering.value, gradient, hessian)

    def scores(self, params: Array) -> Array:
        scores = self.whole.scores(params)
        scores[:, self._late_clusters] -= self.entering.scores(params)
        return scores

    def posterior(self, params: Array) -> EffectDistribution:
        # Having entered is part of what is known of a cluster, so nothing is divided out.
        return self.whole.posterior(params)

    def rises_from_zero(self, at_zero: Evaluation) -> bool:
        return self.whole.rises_from_zero(at_zero)


class EntryHistory(NamedTuple):
    """Some histories, each of which is rows of one cluster censored at an entry time."""

    rows: Rows
    segments: Segments  # a history each
    source: Array  # the row of the data that each of ``rows`` was cut from
    entering: Array  # the rows of the data that begin with one of these histories
    history: Array  # the number of the history of each of those


class EntryHistories:
    """What is known of its cluster as each row comes to be at risk, in blocks of ``EntryHistory``.

    If ``selected``, that every member survives to its entry. Otherwise, all that has been seen of
    the cluster by then. Rows of which nothing is known are left out.
    """

    def __init__(self, rows: Rows, selected: bool) -> None:
        assert rows.entry is not None
        self._rows, self._selected = rows.without_covariates(), selected
        self._order = np.lexsort((rows.entry, rows.clusters))
        entry = rows.entry[self._order]
        clusters = Segments.of_runs(rows.clusters[self._order])
        if selected:
            self._runs, self._sizes = clusters, clusters.sum((entry > 0).astype(np.intp))
            self._first = clusters.stops - self._sizes
        else:
            is_new = (clusters.rank == 0) | (np.diff(entry, prepend=0) != 0)
            self._runs = Segments.of_runs(np.cumsum(is_new))
            self._sizes = clusters.rank[self._runs.starts]
            self._first = self._runs.starts - self._sizes
        #: The number of rows in all the histories, which can grow as a cluster's size squared.
        self.length = int(self._sizes.sum())

    def __iter__(self) -> Iterator[EntryHistory]:
        known = np.flatnonzero(self._sizes)
        if len(known) == 0:
            return
        for some, _ in Segments(self._sizes[known]).blocks():
            runs = known[some]
            segments = Segments(self._sizes[runs])
            source = self._order[segments.repeat(self._first[runs]) + segments.rank]
            positions, sharing = self._runs.select(runs)
            moment = segments.repeat(self._order[self._runs.starts[runs]])
            cut = self._cut(self._rows.take(source), moment)
            yield EntryHistory(cut, segments, source, self._order[positions], sharing.owner)

    def _cut(self, rows: Rows, entering: Array) -> Rows:
        assert rows.entry is not None and self._rows.entry is not None
        if self._selected:
            event_free = np.zeros(len(rows), dtype=bool)
            return replace(rows, time=rows.entry, status=event_free, upper=None, entry=None)
        moment = tie_upper_limit(self._rows.entry[entering])
        failed = rows.status & (rows.point_times(1.0) <= moment)
        upper = None if rows.upper is None else np.where(failed, rows.upper, np.inf)
        return replace(rows, time=np.minimum(rows.time, moment), status=failed, upper=upper)
