"""Faults in the order of a subject's start-stop rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import TIE_TOLERANCE, Array
from .segments import Segments, stable_order, unsort


class SpellProblems(NamedTuple):
    """Masks of the rows. Of two rows that conflict, the later is marked."""

    overlap: Array
    gap: Array
    empty: Array
    after_terminal: Array


def spell_problems(subjects: Array, start: Array, stop: Array, is_terminal: Array) -> SpellProblems:
    """Compare each row with the earlier rows of its subject. An empty row covers no time."""
    order = np.argsort(start)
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
