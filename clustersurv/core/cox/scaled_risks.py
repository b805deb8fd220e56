"""Risk-set sums for log risks that lie too far apart for one floating-point scale."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..risk_sets import RiskSets

#: Log risks up to this size can be used as they are: the squares of their sums stay in range.
MAX_LOG_RISK = 250.0
_BAND_WIDTH = 200.0
# Each band costs a pass over the rows. Only diverging coefficients need more than this allows.
_MAX_CELLS, _MIN_BANDS = 5_000_000, 16


class Band(NamedTuple):
    """The event times of each stratum whose sums share a scale."""

    times: Array  # a mask
    risk: Array  # of each row, relative to its reference; zero if at risk at none of the times
    reference: Array  # for each row, the row of its stratum with the band's highest risk


class ScaledRiskSets(RiskSets):
    """Risk sets whose sums weight row i at event time t by ``exp(eta[i] - levels[t])``.

    Each level is near the highest log risk at its time, so no sum overflows or vanishes.
    """

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        vars(self).update(vars(sets))
        self._sets, self.bands = sets, []
        self.levels = np.full(sets.count, np.nan)
        stratum = sets.row_strata
        order = np.lexsort((eta, stratum))
        pending = np.ones(sets.count, dtype=bool)
        for _ in range(max(_MAX_CELLS // len(eta), _MIN_BANDS)):
            candidates = order[sets.accumulate(1.0 * pending)[order] > 0]
            highest = candidates[np.diff(stratum[candidates], append=-1) != 0]
            reference = np.zeros(sets.by_stratum.count, dtype=np.intp)
            reference[stratum[highest]] = highest
            relative = eta - eta[reference[stratum]]
            times = pending & (sets.sums(1.0 * (relative >= -_BAND_WIDTH))[0] > 0)
            risk = np.exp(np.where(sets.accumulate(1.0 * times) > 0, relative, -np.inf))
            self.bands.append(Band(times, risk, reference[stratum]))
            self.levels[times] = sets.by_stratum.repeat(eta[reference])[times]
            pending &= ~times
            if not (pending.any() and times.any()):
                break
        self._own_risk = np.exp(eta[: sets.n_events] - sets.ties.repeat(self.levels))

    def only(self, band: Band) -> ScaledRiskSets:
        """Return these sets with zero sums outside one band."""
        part = copy(self)
        part.bands = [band]
        return part

    def sums(self, values: Array) -> tuple[Array, Array]:
        at_risk, failing = np.zeros((2, *values.shape[:-1], self.count))
        for times, risk, _ in self.bands:
            every, events = self._sets.sums(values * risk)
            at_risk[..., times], failing[..., times] = every[..., times], events[..., times]
        return at_risk, failing

    def accumulate(self, values: Array) -> Array:
        return sum(self._sets.accumulate(values * times) * risk for times, risk, _ in self.bands)

    def at_own_time(self, values: Array) -> Array:
        return self.ties.repeat(values) * self._own_risk


def in_range(eta: Array) -> bool:
    """Say whether exp(eta) can be summed unscaled. True of NaN and inf: no scale helps."""
    return not MAX_LOG_RISK < max(eta.max(), -eta.min()) < np.inf


def scaled_risks(sets: RiskSets, eta: Array) -> tuple[RiskSets, Array, Array]:
    """Return sets, the risks to sum over them, and each event's log risk on its time's scale."""
    if in_range(eta):
        return sets, np.exp(eta), eta[: sets.n_events]
    scaled = ScaledRiskSets(sets, eta)
    return scaled, np.ones(len(eta)), eta[: sets.n_events] - sets.ties.repeat(scaled.levels)


def stratum_medians(sets: RiskSets, values: Array) -> Array:
    """Return the upper median of the row values in each stratum that has events."""
    stratum = sets.row_strata
    sizes = np.bincount(stratum)
    return values[np.lexsort((values, stratum))[np.cumsum(sizes) - sizes + sizes // 2]]
