"""Hazards that are constant on intervals: events over exposure, for several curves at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..cluster_sweep import sum_of_squares
from ..memory import check_memory
from ..risk_sets import RiskSets, tie_upper_limit
from ..rows import Rows
from ..segments import Segments, search_within, sum_by
from ..spans import Spans


@dataclass(frozen=True)
class StepRates:
    """The steps of every curve, end to end."""

    curves: Array
    start: Array
    stop: Array
    n_events: Array
    exposure: Array
    rise: Array  # of the cumulative hazard over the step
    count_variance: Array  # of observed less expected events

    def cumhaz(self) -> Array:
        """Return the cumulative hazard at the end of each step."""
        return Segments.of_runs(self.curves).cumsum(self.rise)

    def cumhaz_at(self, times: Array, curves: Array) -> Array:
        """Interpolate the cumulative hazard, which is constant outside a curve's steps."""
        step = search_within(self.curves, self.start, curves, times) - 1
        width = (self.stop - self.start)[step]
        remaining = np.clip(self.stop[step] - times, 0.0, width) / np.where(width > 0, width, 1.0)
        started = (step >= 0) & (self.curves[step] == curves)
        return np.where(started, self.cumhaz()[step] - remaining * self.rise[step], 0.0)


def at_event_times(
    rows: Rows, units: Array | None, origins: Array, inflation: Array | None = None
) -> StepRates:
    """Breslow's steps, each ending at an event time. A curve's first starts at its origin.

    ``inflation`` multiplies each row's influence.
    """
    sets = RiskSets.of(rows)
    weights = rows.case_weights[sets.order]
    n_risk, n_events = sets.sums(weights)
    start = sets.by_stratum.lag(sets.times, origins[sets.strata[sets.by_stratum.starts]])
    rise, variance = n_events / n_risk, n_events
    if units is not None:
        weights = weights if inflation is None else weights * inflation[sets.order]
        failed, zeros = weights * rows.status[sets.order], np.zeros(len(weights))
        changes = [
            (sets.first, zeros, weights),
            (sets.last, failed, zeros),
            (sets.last + 1, -failed, -weights),
        ]
        variance = sum_of_squares(units[sets.order], changes, rise, sets.strata)
    exposure = n_risk * (sets.times - start)
    return StepRates(sets.strata, start, sets.times, n_events, exposure, rise, variance)


def _snapped(times: Array, edges: Array) -> Array:
    """Move the times that tie with an edge onto it."""
    edge = edges[np.searchsorted(edges, tie_upper_limit(times), side="right") - 1]
    return np.where(times <= tie_upper_limit(edge), edge, times)


def between_breaks(
    rows: Rows, units: Array | None, breaks: Array, count: int, inflation: Array | None = None
) -> StepRates:
    """Steps on [0, b1), [b1, b2), ..., cut to the follow-up of each of ``count`` curves.

    ``inflation`` multiplies each row's influence.
    """
    edges = np.concatenate([[0.0], breaks, [np.inf]])
    curves = rows.stratum_codes
    time = _snapped(rows.time, edges)
    entry = np.zeros(len(rows)) if rows.entry is None else _snapped(rows.entry, edges)
    first = np.searchsorted(edges, entry, side="right") - 1
    last = np.searchsorted(edges, time, side="right") - 1
    # A row censored on a break adds nothing to the later step.
    last = np.maximum(last - (~rows.status & (time == edges[last])), first)

    order = np.argsort(curves)
    by_curve = Segments(np.bincount(curves, minlength=count))
    lowest = by_curve.min(first[order])
    steps = Segments(by_curve.max(last[order]) - lowest + 1)
    check_memory(12 * steps.length, f"{steps.length:,} steps of the hazard", "Give fewer `breaks`.")
    interval = steps.repeat(lowest) + steps.rank
    start = np.maximum(edges[interval], steps.repeat(by_curve.min(entry[order])))
    stop = np.minimum(edges[interval + 1], steps.repeat(by_curve.max(time[order])))
    shift = (steps.starts - lowest)[curves]
    first, last = first + shift, last + shift

    # A row is at risk for part of its first step, part of its last, and all of those between.
    weights, continues = rows.case_weights, last > first
    head = weights * (np.minimum(time, stop[first]) - entry)
    tail = weights * continues * (time - start[last])
    inner = last > first + 1
    through = Spans(first[inner] + 1, last[inner] - 1, steps.length).cover(weights[inner])
    exposure = sum_by(first, head, steps.length) + sum_by(last, tail, steps.length)
    exposure += through * (stop - start)
    failed = weights * rows.status
    n_events = sum_by(last, failed, steps.length)
    hazard = n_events / np.where(exposure > 0, exposure, np.inf)
    rise = hazard * (stop - start)
    rates = StepRates(steps.owner, start, stop, n_events, exposure, rise, n_events)
    if units is None:
        return rates
    if inflation is not None:
        weights, failed, head, tail = (part * inflation for part in (weights, failed, head, tail))
    early, late = -hazard[first] * head, failed - hazard[last] * tail
    changes = [
        (first, early, np.zeros(len(rows))),
        (first + 1, -early, weights * inner),
        (last, late, -weights * inner),
        (last + 1, -late, np.zeros(len(rows))),
    ]
    return replace(rates, count_variance=sum_of_squares(units, changes, rise, steps.owner))
