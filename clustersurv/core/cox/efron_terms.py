"""The terms of the partial log-likelihood under Breslow's and Efron's rules for ties.

Breslow's rule has one term per event time, weighted by the total weight of its events. Efron's
has d terms for d tied events, which share that weight equally. In term l = 0, ..., d - 1 the tied
events count 1 - l / d in the sum over the risk set.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from ..arrays import BLOCK_ROWS, Array
from ..risk_sets import RiskSets
from ..segments import Segments


class EfronTerms:
    """Event weights and Efron's fractions l / d, which do not depend on the coefficients.

    Rows are in the risk sets' order. The terms of the event times in ``skipped`` get no weight.

    Attributes
    ----------
    event_weights : (events,), the case weight of each event
    event_totals : (times,), their sum at each event time
    tied : the event times that have several terms; none under Breslow's rule
    tied_terms, tied_fraction : Segments of the terms of those times, and l / d for each term
    """

    def __init__(
        self, sets: RiskSets, weights: Array | None, efron: bool, skipped: Array | None = None
    ) -> None:
        self.sets, self.weights = sets, weights
        self.event_weights = np.ones(sets.n_events) if weights is None else weights[: sets.n_events]
        if skipped is not None:
            self.event_weights = self.event_weights * sets.ties.repeat(~skipped)
        self.event_totals = sets.ties.sum(self.event_weights)
        self.tied = np.flatnonzero((sets.ties.sizes > 1) & efron)
        self.tied_terms = Segments(sets.ties.sizes[self.tied])
        self.tied_fraction = self.tied_terms.rank / self.tied_terms.repeat(self.tied_terms.sizes)

    def over(self, sets: RiskSets) -> EfronTerms:
        """Return the same terms over a rescaled form of the same risk sets."""
        if sets is self.sets:
            return self
        terms = copy(self)
        terms.sets = sets
        return terms

    @cached_property
    def tied_rows(self) -> Array:
        """The events at the times in ``tied``."""
        return self.sets.ties.select(self.tied)[0]

    @cached_property
    def tied_blocks(self) -> list[tuple[slice, slice, Segments]]:
        """Parts of ``tied_terms`` that fit the cache: their times, terms and segments."""
        whole = self.tied_terms
        if whole.length <= 2 * BLOCK_ROWS:
            return [(slice(None), slice(None), whole)]
        blocks = whole.blocks(2 * BLOCK_ROWS)
        return [(times, terms, Segments(whole.sizes[times])) for times, terms in blocks]

    @cached_property
    def by_time(self) -> Segments:
        """The terms of each event time."""
        return self.sets.ties if len(self.tied) else Segments(np.ones(self.sets.count, np.intp))

    @cached_property
    def term_weights(self) -> Array:
        """The weight of each term in the log-likelihood: (terms,)."""
        return self.by_time.repeat(self.event_totals / self.by_time.sizes)

    @cached_property
    def fraction(self) -> Array:
        """Efron's l / d for each term."""
        return self.by_time.rank / self.by_time.repeat(self.by_time.sizes)

    def at_risk(self, values: Array) -> Array:
        """Sum row values over each term's risk set: (..., rows) to (..., terms)."""
        return self.expand(*self.sets.sums(values))

    def expand(self, total: Array, failing: Array) -> Array:
        """Return ``total - (l / d) failing`` for each term, given both for each event time."""
        if len(self.tied) == 0:
            return total
        return self.by_time.repeat(total) - self.fraction * self.by_time.repeat(failing)

    def exposure(self, values: Array) -> Array:
        """Sum values of the terms over each row's time at risk: the transpose of ``at_risk``."""
        total = self.sets.accumulate(self.by_time.sum(values))
        if len(self.tied):
            efron_correction = self.by_time.sum(values * self.fraction)
            total[..., : self.sets.n_events] -= self.sets.at_own_time(efron_correction)
        return total
