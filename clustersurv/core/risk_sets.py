"""The risk set at each event time, for Cox-type models, survival curves and rank tests."""

from __future__ import annotations

import numpy as np

from .arrays import TIE_TOLERANCE, Array, chunks, weighted_gram
from .rows import Rows
from .segments import Segments, sort_values, stable_order, sum_by, unsort
from .spans import Spans


def rank_times(time: Array) -> tuple[Array, Array, Array]:
    """Return the order of the times, the rank of each sorted one, and the distinct times.

    Neighbours within the tie tolerance share a rank, and the smallest represents them.
    """
    order, ordered = sort_values(time)
    is_new = np.ones(len(time), dtype=bool)
    is_new[1:] = ordered[1:] > tie_upper_limit(ordered[:-1])
    return order, np.cumsum(is_new) - 1, ordered[is_new]


def tie_upper_limit(time: Array) -> Array:
    """Return the largest time that still ties with each of these."""
    return time + TIE_TOLERANCE * np.abs(time)


class RiskSets:
    """The event times of every stratum, end to end, and the rows at risk at each.

    A row is at risk at u if ``entry < u <= time``. Methods take and give rows in ``order``: first
    the events, by stratum and time, then the censored rows. Rows never at risk at an event time
    are left out. Sets of the same times can share a sort: ``ranked`` is ``rank_times(time)``.

    Attributes
    ----------
    times, strata : arrays with an entry per event time
    by_stratum : Segments of the event times; strata without events have none
    ties : Segments of the event rows, one per event time
    count, n_events : the numbers of event times and of event rows
    order : the input's row number of each row
    first, last : for each row, the first and last event time at which it is at risk
    """

    def __init__(
        self,
        time: Array,
        status: Array,
        entry: Array | None = None,
        strata: Array | None = None,
        ranked: tuple[Array, Array, Array] | None = None,
    ) -> None:
        order, keys, self._distinct = ranked or rank_times(time)
        self._stride = len(self._distinct) + 1
        if strata is not None:
            codes = strata[order]
            within = stable_order(codes)
            order = order[within]
            keys = codes[within].astype(np.int64) * self._stride + keys[within]
        is_event = status[order]
        events, censored = np.flatnonzero(is_event), np.flatnonzero(~is_event)
        event_keys = keys[events]
        self.ties = Segments.of_runs(event_keys)
        self._keys = event_keys[self.ties.starts]
        self.strata = self._keys // self._stride
        self.times = self._distinct[self._keys - self.strata * self._stride]
        self.by_stratum = Segments.of_runs(self.strata)
        self.count, self.n_events = len(self._keys), len(event_keys)

        self.order = order[np.concatenate([events, censored])]
        self.last = np.concatenate([self.ties.owner, self._reached(keys, censored)])
        own, earliest = None, np.zeros(len(time), dtype=np.intp)
        if strata is not None:
            own = strata[self.order]
            counts = np.bincount(self.strata, minlength=own.max() + 1)
            earliest = (np.cumsum(counts) - counts)[own]
        self.first = earliest if entry is None else self._entering(entry[self.order], own)
        # A long chain of near-ties could put an event's entry level with its own time.
        failing = slice(self.n_events)
        self.first[failing] = np.minimum(self.first[failing], self.last[failing])
        late = self.first > earliest
        at_risk = self.first <= self.last
        if not at_risk.all():
            kept = np.flatnonzero(at_risk)
            self.order, self.first = self.order[kept], self.first[kept]
            self.last, late = self.last[kept], late[kept]
        self._spans = Spans(self.first, self.last, self.count) if late.any() else None
        self._leaving = Segments.of_runs(self.last[self.n_events :])
        self._leaving_times = self.last[self.n_events :][self._leaving.starts]
        self._are_sparse = len(self.last) < 8 * self.count

    def _reached(self, keys: Array, censored: Array) -> Array:
        """Return the last event time whose key is at most that of each censored row."""
        # It is the one of the events before the row, or the next one if the two are tied.
        before = np.append(-1, self.ties.owner)[censored - np.arange(len(censored))]
        return before + (np.append(self._keys, -1)[before + 1] == keys[censored])

    @classmethod
    def of(cls, rows: Rows) -> RiskSets:
        """Build the risk sets of exact and right-censored rows."""
        return cls(rows.time, rows.status, rows.entry, rows.strata)

    @property
    def is_event(self) -> Array:
        """Mask of the rows that end in an event."""
        return np.arange(len(self.order)) < self.n_events

    @property
    def row_strata(self) -> Array:
        """The segment of ``by_stratum`` that each row belongs to."""
        return self.by_stratum.owner[self.last]

    @property
    def all_fail(self) -> Array:
        """Mask of the event times that no row at risk survives."""
        # Rows are counted, since two sums of the same fractional weights need not be equal.
        return self.sums(np.ones(len(self.order)))[0] == self.ties.sizes

    def after(self, times: Array, strata: Array | int = 0) -> Array:
        """Return the index of the first event time that is later than each (stratum, time)."""
        ranks = np.searchsorted(self._distinct, tie_upper_limit(times), side="right")
        return np.searchsorted(self._keys, np.asarray(strata, np.int64) * self._stride + ranks)

    def _entering(self, entry: Array, strata: Array | None) -> Array:
        """Return ``after(entry, strata)``. Binary searches in order are several times faster."""
        order, ordered = sort_values(entry)
        if strata is None:
            return unsort(np.searchsorted(self.times, tie_upper_limit(ordered), "right"), order)
        codes = strata[order]
        within = stable_order(codes)
        return unsort(self.after(ordered[within], codes[within]), order[within])

    def following(self, rows: Rows, chosen: Array) -> tuple[Array, Array]:
        """Return those of the chosen rows whose stratum has a later event time, and the first."""
        strata = rows.stratum_codes[chosen]
        ranks = np.searchsorted(self._distinct, rows.time[chosen], side="right")
        index = np.searchsorted(self._keys, strata.astype(np.int64) * self._stride + ranks)
        has_later = np.append(self.strata, -1)[index] == strata
        return chosen[has_later], index[has_later]

    def step_values(self, values: Array, times: Array, strata: Array, before: float = 0.0) -> Array:
        """Read a right-continuous step function that has ``values`` at the event times."""
        index = self.after(times, strata) - 1
        started = (index >= 0) & (self.strata[index] == strata)
        return np.where(started, values[..., index], before)

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Sum row values over each event time's risk set, and over its events."""
        failing = self.ties.sum(values[..., : self.n_events])
        if self._spans is not None:
            return self._spans.cover(values), failing
        censored = values[..., self.n_events :]
        if self._are_sparse:
            # With few rows per time, this halves the cost of summing runs and placing the sums.
            leaving = sum_by(self.last[self.n_events :], censored, self.count)
            leaving += failing
        else:
            leaving = np.array(failing, dtype=float)
            leaving[..., self._leaving_times] += self._leaving.sum(censored)
        return self.by_stratum.cumsum(leaving, reverse=True), failing

    def weighted_sums(
        self, columns: Array, weights: Array, times: Array | None = None
    ) -> tuple[Array, Array]:
        """Return ``sums(columns * weights)``, a few columns at a time to save memory.

        With ``times``, the sums over the events are kept for those alone.
        """
        at_risk = np.empty((len(columns), self.count))
        failing = np.empty((len(columns), self.count if times is None else len(times)))
        for some in chunks(len(columns), len(weights)):
            at_risk[some], events = self.sums(columns[some] * weights)
            failing[some] = events if times is None else events.take(times, axis=-1)
        return at_risk, failing

    def group_sums(self, values: Array, codes: Array, count: int) -> tuple[Array, Array]:
        """Return ``sums`` for the rows of each code alone, as (codes, event times)."""
        at_risk, failing = np.empty((2, count, self.count))
        for code in range(count):
            at_risk[code], failing[code] = self.sums(values * (codes == code))
        return at_risk, failing

    def accumulate(self, values: Array) -> Array:
        """For each row, sum values over the event times at which it is at risk."""
        if self._spans is not None:
            return self._spans.collect(values)
        return self.by_stratum.cumsum(values).take(self.last, axis=-1)

    def middle_covariance(self, columns: Array, weights: Array) -> Array:
        """Return the weighted covariance of the input's columns in the middle risk set."""
        shares = self.accumulate(1.0 * (np.arange(self.count) == self.count // 2))
        own = np.flatnonzero(shares)
        rows = self.order[own]
        shares, values = shares[own] * weights[rows], columns.take(rows, axis=1)
        shares /= shares.sum()
        return weighted_gram(values - (values @ shares)[:, None], shares)

    def at_own_time(self, values: Array) -> Array:
        """For each event, return the term of ``accumulate`` that its own time gives."""
        return self.ties.repeat(values)

    def members(self, chosen: Array) -> tuple[Array, Segments]:
        """List the rows at risk at each event time of a mask, that time's events first."""
        before = np.append(0, np.cumsum(chosen))
        counts = before[self.last + 1] - before[self.first]
        rows = np.flatnonzero(counts)
        cells = Segments(counts[rows])
        times = cells.repeat(before[self.first[rows]]) + cells.rank
        return cells.repeat(rows)[stable_order(times)], Segments(np.bincount(times))

    def gather(self, columns: Array) -> Array:
        """Return the input's columns, (p, n), in ``order``."""
        p, size = len(columns), len(self.order)
        if columns.shape[1] < 300_000 or 16 * self.count > size or p < 3:
            return columns.take(self.order, axis=1)
        # Beyond the cache, writing to the run of each time is faster than reading at random.
        places, out = np.full(columns.shape[1], size), np.empty(p * size + 1)
        places[self.order] = np.arange(size)
        for j, column in enumerate(columns):
            # The rows left out land on the next line's first cell, which is written later.
            out[j * size :][places] = column
        return out[:-1].reshape(p, size)

    def scatter(self, values: Array, n: int) -> Array:
        """Put row values back in the input's order, with zeros for the rows left out."""
        out = np.zeros((*values.shape[:-1], n))
        # Line by line, this is three times faster than one assignment.
        for line in np.ndindex(values.shape[:-1]):
            out[line][self.order] = values[line]
        return out
