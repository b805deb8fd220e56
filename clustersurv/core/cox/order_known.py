"""Whether interval-valued times still fix the order of events within each set."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..risk_sets import tie_upper_limit
from ..rows import Rows


def ambiguous_rows(rows: Rows, sets: Array) -> Array:
    """Mask the intervals that overlap another member's interval, event, censoring or entry."""
    assert rows.upper is not None
    lower, upper = rows.time, np.where(rows.status, rows.upper, rows.time)
    exact = rows.exact
    if rows.entry is not None:
        lower, upper = np.append(lower, rows.entry), np.append(upper, rows.entry)
        sets, exact = np.tile(sets, 2), np.append(exact, np.zeros(len(rows), dtype=bool))
    # Any overlap shows between neighbours in this order. Ends are open below and closed above,
    # so an exact event at an interval's upper end may tie with it, but a censoring may not.
    order = np.lexsort((~exact, lower + upper, sets))
    a, b = order[:-1], order[1:]
    is_interval = upper > lower
    touches = is_interval[a] & exact[b] & (tie_upper_limit(upper[a]) >= lower[b])
    clash = (sets[a] == sets[b]) & ((upper[a] > tie_upper_limit(lower[b])) | touches)
    ambiguous = np.zeros(len(lower), dtype=bool)
    ambiguous[a[clash]] = ambiguous[b[clash]] = True
    return (ambiguous & is_interval)[: len(rows)]
