"""Drawing censoring times and visits like those of a data set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import TIE_TOLERANCE, Array, paired_keys
from ..risk_sets import RiskSets, tie_upper_limit
from ..rows import Rows


def _left_censored(rows: Rows) -> Array:
    return rows.bounded & (rows.time <= rows.entry_times)


def censoring_times(rows: Rows, generator: np.random.Generator) -> Array:
    """Draw when each row would have been censored, given what was seen of it.

    A censored row keeps its time. An event draws from its stratum's Kaplan-Meier curve of the
    censoring times, beyond its own. Any remaining mass goes to the last observed time.
    In current status data, each row's follow-up ends at its one visit.
    """
    last_seen = rows.point_times(1.0)
    if not (rows.status & ~_left_censored(rows)).any():
        return last_seen
    if rows.status.all():
        return np.full(len(rows), np.inf)
    strata = rows.stratum_codes
    # An event comes before a censoring that ties with it.
    time = np.where(rows.status, last_seen * (1 - 4 * TIE_TOLERANCE), last_seen)
    followed = np.flatnonzero(time > tie_upper_limit(-1.0 if rows.entry is None else rows.entry))
    own = replace(rows.without_covariates(), time=time, status=~rows.status).take(followed)
    ends = np.full(len(rows), last_seen.max())
    if own.status.any():
        sets = RiskSets.of(own)
        at_risk, leaving = sets.sums(own.case_weights[sets.order])
        # Capped, so that one running sum serves all strata and those who enter after a gap.
        cumhaz = np.cumsum(-np.log1p(-np.minimum(leaving / at_risk, 1 - 1e-15)))
        passed = np.searchsorted(
            paired_keys(sets.strata, sets.times), paired_keys(strata, time), "right"
        )
        level = np.append(0.0, cumhaz)[passed] + generator.standard_exponential(len(rows))
        place = np.searchsorted(cumhaz, level, "right")
        inside = np.append(sets.strata, -1)[place] == strata
        ends[inside] = sets.times[place[inside]]
    return np.where(rows.status, np.maximum(ends, last_seen), last_seen)


def visits_around(rows: Rows, times: Array, generator: np.random.Generator) -> Array:
    """Return the visits just before and after new times, (2, n), for rows seen in intervals.

    A row keeps the visits that it is known to have had, and repeats its interval's width before
    and after them. An exact row has the width zero. A left- or right-censored row draws a width
    from the others; if none has one, as with current status data, it has its one visit.
    """
    entry = rows.entry_times
    known = rows.point_times(1.0)
    is_left = _left_censored(rows)
    has_width = rows.status & ~is_left
    before, after = np.where(times <= known, [entry, known], [known, np.full(len(rows), np.inf)])
    if not has_width.any():
        return np.array([before, after])
    width = known - rows.time
    width[~has_width] = generator.choice(width[has_width], int(np.sum(~has_width)))
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.ceil((times - known) / width)
        lower, upper = np.where(width > 0, known + width * [steps - 1, steps], times)
    lower = np.where(lower > entry + TIE_TOLERANCE * width, lower, entry)
    return np.where(is_left & (times <= known), [before, after], [lower, upper])
