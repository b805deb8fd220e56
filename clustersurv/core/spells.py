"""Faults in the order of a subject's start-stop rows, and rows that continue one another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import TIE_TOLERANCE, Array
from .segments import Segments, sort_values, stable_order, unsort


class SpellProblems(NamedTuple):
    """Masks of the rows. Of two rows that conflict, the later is marked."""

    overlap: Array
    gap: Array
    empty: Array
    after_terminal: Array


def spell_problems(subjects: Array, start: Array, stop: Array, is_terminal: Array) -> SpellProblems:
    """Compare each row with the earlier rows of its subject. An empty row covers no time."""
    order = sort_values(start)[0]
    order = order[stable_order(subjects[order])]
    codes, begins = subjects[order], start[order]
    if ((codes[1:] == codes[:-1]) & (begins[1:] == begins[:-1])).any():
        order = np.lexsort((stop, start, subjects))
    start, stop, runs = start[order], stop[order], Segments.of_runs(codes)
    empty = stop <= start
    reached = np.where(empty, -np.inf, stop)
    if (runs.lag(reached, -np.inf) > reached).any():
        for padded, real in runs.padded:
            reached[padded[real]] = np.maximum.accumulate(reached[padded], axis=1)[real]
    before, slack = runs.lag(reached, -np.inf), TIE_TOLERANCE * np.abs(start)
    overlap = ~empty & (start + slack < before)
    gap = ~empty & (start - slack > before) & np.isfinite(before)
    ended = np.cumsum(is_terminal[order]) - is_terminal[order]
    after_terminal = ended > runs.repeat(ended[runs.starts])
    return SpellProblems(*(unsort(mask, order) for mask in (overlap, gap, empty, after_terminal)))


def meeting_keys(clusters: Array | None, start: Array, stop: Array) -> Array:
    """Number each row's start and stop, (2, rows), alike where cluster and time are the same.

    One less than a key stands for the previous distinct time in the same cluster.
    """
    times, position = np.unique(np.append(start, stop), return_inverse=True)
    is_new = np.diff(times) > TIE_TOLERANCE * np.abs(times[:-1])
    keys = np.cumsum(np.append(1, is_new))[position].reshape(2, -1)
    return keys if clusters is None else keys + clusters.astype(np.int64) * (len(times) + 1)


def continued_by_next(starts: Array, stops: Array, n_late: int) -> Array:
    """Find, from such keys, the rows that stop as the next starts; none if chance explains it."""
    joins = stops[:-1] == starts[1:]
    # Coarse times meet as often in the wrong order. So do pieces that were cut at a common time.
    by_chance = np.count_nonzero((stops[1:] == starts[:-1]) & ~np.append(False, joins)[:-1])
    # Where several rows start together, the neighbour may be another subject's.
    joins[:-1] &= starts[1:-1] != starts[2:]
    return np.flatnonzero(joins & (joins.sum() >= max(5, 0.1 * n_late, 5 * by_chance)))


def count_continuations(clusters: Array | None, start: Array, stop: Array) -> int:
    """Count the rows that start as another of their cluster stops; 0 if chance explains them."""
    starts, stops = meeting_keys(clusters, start, stop)
    codes = np.zeros(len(start), np.intp) if clusters is None else clusters
    first = np.full(codes.max() + 1, starts.max())
    np.minimum.at(first, codes, starts)
    cells, starting = np.unique(starts[starts > first[codes]], return_counts=True)
    n_late, ordered = int(starting.sum()), np.sort(stops)
    stopping, earlier = (
        np.searchsorted(ordered, at, "right") - np.searchsorted(ordered, at)
        for at in (cells, cells - 1)
    )
    # Coarse times match by chance, and then as often with the time before as with their own.
    equal, chance = (starting[starting == count].sum() for count in (stopping, earlier))
    counts = [len(continued_by_next(starts, stops, n_late))]
    if clusters is None:
        # Without clusters some row stops at the time before, however fine the times. But fine
        # times have no other ties.
        others = np.unique(stops[~np.isin(stops, cells[starting == stopping])], return_counts=True)
        chance = min(chance, (others[1] > 1).sum() + (starting[starting != stopping] > 1).sum())
        # Where many rows are cut at one coarse time, others end then for good.
        nearly = starting[(starting <= stopping) & (starting >= 0.5 * stopping)].sum()
        counts.append(nearly * (nearly > 0.9 * n_late))
    least = min(n_late / 2, 2 * chance + 2 + np.count_nonzero(start > start.min()) / 20)
    return int(max(*counts, equal * (equal > least)))
