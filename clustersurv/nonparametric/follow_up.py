"""Whether start-stop rows continue one another, so that a row is not a subject."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.cluster_sweep import curve_units
from ..core.risk_sets import rank_times, tie_upper_limit
from ..core.rows import Rows
from ..core.segments import stable_order, sum_by, unsort

# The proportion of rows that may overlap or fail to match, through errors in the data.
_TOLERATED_SHARE = 0.05
_SUBSAMPLE_ROWS = 20_000


class FollowUp(NamedTuple):
    """How start-stop rows make up subjects."""

    is_split: bool = False  # some subject has several rows
    is_recurrent: bool = False  # some subject is at risk again after an event
    first_rows: Array | None = None  # each subject's first row, if the clusters are the subjects


def follow_up(rows: Rows, codes: Array) -> FollowUp:
    """Find how rows with the same code follow one another.

    A cluster is a subject if its rows do not overlap, as the rows of relatives would.
    """
    if rows.entry is None:
        return FollowUp()
    if rows.groups is not None:
        order = np.argsort(rows.entry)
        for key in (rows.groups, codes):
            order = order[stable_order(key[order])]
        before, after = order[:-1], order[1:]
        same = (rows.groups[before] == rows.groups[after]) & (codes[before] == codes[after])
        follows = same & (tie_upper_limit(rows.entry[after]) >= rows.time[before])
        if follows.sum() >= (1 - _TOLERATED_SHARE) * same.sum():
            again = (follows & rows.status[before]).any()
            # With a gap between most rows, they could also be a child's and a parent's ages.
            joined = follows & (rows.entry[after] <= tie_upper_limit(rows.time[before]))
            first_rows = order[np.append(True, ~same)] if 2 * joined.sum() >= same.sum() else None
            return FollowUp(bool(same.any()), bool(again), first_rows)
    return _by_matching_times(rows, rows.entry, codes)


def seems_recurrent(rows: Rows) -> bool:
    """Say whether subjects have several events in a stratum. Large data are subsampled."""
    if rows.entry is not None and rows.groups is not None and len(rows) > _SUBSAMPLE_ROWS:
        rows = rows.take(np.flatnonzero(rows.groups % (len(rows) // _SUBSAMPLE_ROWS) == 0))
    return follow_up(rows, rows.stratum_codes).is_recurrent


def _by_matching_times(rows: Rows, entry: Array, codes: Array) -> FollowUp:
    """Without subjects, see whether the late rows start just as others end."""
    late = np.flatnonzero(entry > 0)
    # Checking a few entries first avoids the sort for most data with delayed entry.
    some = entry[late[:: len(late) // 6 + 1]]
    if not any(
        ((rows.time <= tie_upper_limit(t)) & (rows.time >= 2 * t - tie_upper_limit(t))).any()
        for t in some
    ):
        return FollowUp()
    order, ranks, _ = rank_times(np.append(rows.time, entry[late]))
    cells = unsort(ranks, order)
    if codes.any():
        cells = curve_units(np.append(codes, codes[late]), cells)
    ends, count = cells[: len(rows)], int(cells.max()) + 1
    starts = np.bincount(cells[len(rows) :], minlength=count)
    events, censored = (sum_by(ends, mask, count) for mask in (rows.status, ~rows.status))
    if np.minimum(starts, events + censored).sum() < (1 - _TOLERATED_SHARE) * len(late):
        return FollowUp()
    # On a coarse time scale, late entries tie with a few other subjects' events by chance.
    is_coarse = np.count_nonzero(events) < events.sum() / 2
    restarts = np.clip(starts - censored, 0, events).sum()
    return FollowUp(True, bool(restarts >= max(3, is_coarse * events.sum() / 2)))
