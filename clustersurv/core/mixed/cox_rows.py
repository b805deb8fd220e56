"""The partial likelihood of the rows, for Laplace's approximation.

Its information on the effects is Z'WZ - E' M^-1 E. That is what remains when the log jumps of the
baseline, which have the information M and a flat prior, are integrated out. E holds each effect's
expected events in each term of the likelihood, or if those are too many, in each bin of time.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Array
from ..cox.efron_terms import EfronTerms
from ..segments import Segments, unsort
from ..spans import Spans
from .bordered import choose_layout
from .laplace import RowLikelihood
from .modes import RowDerivatives
from .terms import RandomDesign, RandomTerm

#: E is exact up to this many numbers. Beyond it, each stratum's event times form so many bins.
MAX_EXACT, BINS = 2_000_000, 64
#: Where E holds more numbers than this, a search first works with so many bins.
MAX_WITHOUT_ROUGH, ROUGH_BINS = 250_000, 8
_WIDEST_GAP = 100.0


class _Columns(ABC):
    """E, which is linear in the rows' risks and in the baseline's jumps.

    It has a run of cells, one for each bin of a stratum, for every effect with rows in that one.
    """

    def __init__(self, rows: CoxRows, bins: Segments) -> None:
        sets = rows.terms.sets
        self.terms, self.values, self.bins = rows.terms, rows.design.values, bins
        by_stratum = Segments.of_runs(sets.strata[bins.starts])
        self.runs = Segments(by_stratum.sizes[rows.run_strata])
        self.cell_bins = self.runs.repeat(by_stratum.starts[rows.run_strata]) + self.runs.rank
        origins = self.runs.starts[rows.runs] - by_stratum.starts[sets.row_strata]
        self._exits, self._entries = (origins + bins.owner[t] for t in (sets.last, sets.first))
        self._late = np.flatnonzero(sets.first > sets.by_stratum.starts[sets.row_strata])
        self._spans = None
        if (bins.owner[sets.first] > by_stratum.starts[sets.row_strata]).any():
            self._spans = Spans(self._entries.ravel(), self._exits.ravel(), self.runs.length)

    def _scatter(self, cells: Array, by_row: Array, rows: Array | slice = slice(None)) -> Array:
        values = self.values[:, rows] * by_row[rows]
        return np.bincount(cells[:, rows].ravel(), values.ravel(), self.runs.length)

    def _gather(self, cells: Array, by_cell: Array, rows: Array | slice = slice(None)) -> Array:
        found = np.zeros(self.values.shape[1])
        found[rows] = np.einsum("kn,kn->n", self.values[:, rows], by_cell[cells[:, rows]])
        return found

    def _cover(self, risk: Array) -> Array:
        """Sum z times the risk over the rows that are at risk at some time of each cell's bin."""
        if self._spans is not None:
            return self._spans.cover((self.values * risk).ravel())
        return self.runs.cumsum(self._scatter(self._exits, risk), reverse=True)

    def _cover_transposed(self, by_cell: Array) -> Array:
        if self._spans is not None:
            sums = self._spans.collect(by_cell).reshape(self.values.shape)
            return np.einsum("kn,kn->n", self.values, sums)
        return self._gather(self._exits, self.runs.cumsum(by_cell))

    @abstractmethod
    def entries(self, risk: Array, jumps: Array) -> Array:
        """Return E."""

    @abstractmethod
    def slopes(self, risk: Array, jumps: Array, by_entry: Array) -> tuple[Array, Array]:
        """Turn derivatives by E into those by the risks and by the jumps."""


class _Exact(_Columns):
    """A column for each term. Under Efron's rule, tied events count in part at their own time."""

    def __init__(self, rows: CoxRows) -> None:
        super().__init__(rows, Segments(np.ones(rows.terms.sets.count, np.intp)))
        by_time = self.terms.by_time
        self.columns, self._tied = by_time.select(self.cell_bins)
        self.sizes = self.runs.sum(self._tied.sizes)
        self.information = self.terms.term_weights
        self._fraction = self.terms.fraction[self.columns]
        self._events = slice(self.terms.sets.n_events)

    def _at_risk(self, risk: Array) -> Array:
        failing = self._tied.repeat(self._scatter(self._exits, risk, self._events))
        return self._tied.repeat(self._cover(risk)) - self._fraction * failing

    def entries(self, risk: Array, jumps: Array) -> Array:
        return self._at_risk(risk) * jumps[self.columns]

    def slopes(self, risk: Array, jumps: Array, by_entry: Array) -> tuple[Array, Array]:
        weighted = by_entry * jumps[self.columns]
        by_risk = self._cover_transposed(self._tied.sum(weighted))
        by_risk -= self._gather(
            self._exits, self._tied.sum(weighted * self._fraction), self._events
        )
        return by_risk, np.bincount(self.columns, by_entry * self._at_risk(risk), len(jumps))


class _Binned(_Columns):
    """A column for each bin. A row has its first and last bins whole, less what it misses."""

    def __init__(self, rows: CoxRows, bins: Segments) -> None:
        super().__init__(rows, bins)
        self.columns, self.sizes = self.cell_bins, self.runs.sizes
        self.information = self.bins.sum(self.terms.event_totals)
        self._fraction = self.terms.fraction

    def _missed(self, jumps: Array) -> tuple[Array, Array, Array]:
        """Return each bin's hazard, and what each row misses of its last and its first bin."""
        sets, by_time = self.terms.sets, self.terms.by_time
        hazard = by_time.sum(jumps)
        after = (self.bins.cumsum(hazard, reverse=True) - hazard)[sets.last]
        after[: sets.n_events] += sets.at_own_time(by_time.sum(jumps * self._fraction))
        return self.bins.sum(hazard), after, (self.bins.cumsum(hazard) - hazard)[sets.first]

    def entries(self, risk: Array, jumps: Array) -> Array:
        hazard, after, before = self._missed(jumps)
        found = self._cover(risk) * hazard[self.columns] - self._scatter(self._exits, risk * after)
        if len(self._late):
            found -= self._scatter(self._entries, risk * before, self._late)
        return found

    def slopes(self, risk: Array, jumps: Array, by_entry: Array) -> tuple[Array, Array]:
        sets, by_time, bins = self.terms.sets, self.terms.by_time, self.bins
        hazard, after, before = self._missed(jumps)
        at_exit = self._gather(self._exits, by_entry)
        at_entry = self._gather(self._entries, by_entry, self._late)
        by_risk = self._cover_transposed(by_entry * hazard[self.columns])
        by_risk -= at_exit * after + at_entry * before
        left = np.bincount(sets.last, risk * at_exit, sets.count)
        waiting = np.bincount(sets.first, risk * at_entry, sets.count)
        by_hazard = bins.repeat(np.bincount(self.columns, by_entry * self._cover(risk), bins.count))
        by_hazard -= bins.cumsum(left) - left + bins.cumsum(waiting, reverse=True) - waiting
        failing = by_time.repeat(sets.ties.sum((risk * at_exit)[: sets.n_events]))
        return by_risk, by_time.repeat(by_hazard) - self._fraction * failing


def _equal_bins(terms: EfronTerms, count: int) -> Segments:
    """Cut each stratum's event times into bins of equal Nelson-Aalen mass."""
    sets, by_stratum = terms.sets, terms.sets.by_stratum
    mass = terms.event_totals / sets.sums(np.ones(len(sets.order)))[0]
    share = (by_stratum.cumsum(mass) - mass / 2) / by_stratum.repeat(by_stratum.sum(mass))
    is_short = by_stratum.repeat(by_stratum.sizes <= count)
    own = np.where(is_short, by_stratum.rank, (share * count).astype(np.intp))
    return Segments.of_runs(by_stratum.owner * count + own)


class CoxRows(RowLikelihood):
    """Breslow's or Efron's likelihood. Rows are in the risk sets' order."""

    def __init__(self, terms: EfronTerms, design: RandomDesign, rough: bool = False) -> None:
        self.terms, self.design, sets = terms, design, terms.sets
        count = sets.by_stratum.count
        if count == 1:
            keys, self.runs = np.arange(design.size), design.effects
        else:
            keys, runs = np.unique(design.effects * count + sets.row_strata, return_inverse=True)
            self.runs = runs.reshape(design.effects.shape)
        effects, self.run_strata = np.divmod(keys, count)
        sizes = sets.by_stratum.sum(terms.by_time.sizes)
        self.is_exact = not rough and bool(sizes[self.run_strata].sum() <= MAX_EXACT)
        if not self.is_exact:
            bins = _equal_bins(terms, ROUGH_BINS if rough else BINS)
            sizes = np.bincount(sets.by_stratum.owner[bins.starts])
        strata = RandomTerm(np.ones((1, len(sets.order))), sets.row_strata, count)
        self.layout = choose_layout(design, strata, sizes)
        self.columns = _Exact(self) if self.is_exact else _Binned(self, bins)
        self.flat_information = self.columns.information
        self.positions = self.layout.positions(
            np.repeat(effects, self.columns.sizes), design.size + self.columns.columns
        )

    def at(self, eta: Array, ancillary: Array) -> CoxDerivatives:
        return CoxDerivatives(self.terms, eta)

    def entries(self, at: RowDerivatives) -> Array:
        assert isinstance(at, CoxDerivatives)
        return self.columns.entries(at.risk, at.jumps)

    def determinant_slopes(
        self, at: RowDerivatives, by_weight: Array, by_entry: Array
    ) -> tuple[Array, Array]:
        assert isinstance(at, CoxDerivatives)
        by_risk, by_jump = self.columns.slopes(at.risk, at.jumps, by_entry)
        by_jump = by_jump + self.terms.at_risk(by_weight * at.risk)
        by_eta = by_weight * at.weights + by_risk * at.risk - at.shares(by_jump * at.jumps)
        return by_eta, np.zeros(0)


def _without_gaps(eta: Array) -> Array:
    """Bring outliers' log risks into range. They still dominate their risk sets, or vanish."""
    if not np.ptp(eta) > _WIDEST_GAP:
        return eta
    order = np.argsort(eta)
    excess = np.append(0.0, np.cumsum(np.maximum(np.diff(eta[order]) - _WIDEST_GAP, 0.0)))
    return eta - unsort(excess - excess[len(eta) // 2], order)


class CoxDerivatives(RowDerivatives):
    """The partial likelihood at given log risks, which are taken relative to ``top``."""

    def __init__(self, terms: EfronTerms, eta: Array) -> None:
        self.terms, eta = terms, _without_gaps(eta)
        self.top, events = eta.max(), slice(terms.sets.n_events)
        self.risk = np.exp(eta - self.top)
        self.totals = terms.at_risk(self.risk)
        self.jumps = terms.term_weights / self.totals
        self.value = float(
            (eta[events] - self.top).sum() - terms.term_weights @ np.log(self.totals)
        )
        self.weights = self.risk * terms.exposure(self.jumps)
        self.d_eta = -self.weights
        self.d_eta[events] += 1.0
        self.d_ancillary, self.d_eta_ancillary = np.zeros(0), np.zeros((0, len(eta)))

    def means(self, vectors: Array) -> Array:
        """Average (..., rows) over each term's risk set, by the risks."""
        return self.terms.at_risk(self.risk * vectors) / self.totals

    def shares(self, by_term: Array) -> Array:
        """Divide values of the terms among their risk sets: the transpose of ``means``."""
        return self.risk * self.terms.exposure(by_term / self.totals)

    def times(self, vectors: Array) -> Array:
        if vectors.size == 0:
            return vectors
        return self.weights * vectors - self.shares(self.terms.term_weights * self.means(vectors))
