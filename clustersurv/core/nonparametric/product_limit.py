"""The Kaplan-Meier and Nelson-Aalen estimates of several curves at once, and their variances."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..cluster_sweep import sum_of_squares
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import sum_by

# A product of many fractions misses one half by rounding alone.
_LEVEL_TOLERANCE = 1e-10


class ProductLimit:
    """One curve for each stratum of the rows, with an entry per event time of ``sets``.

    With ``units``, which must each lie within one stratum, variances are the infinitesimal
    jackknife over them. Otherwise they are Greenwood's and Aalen's.
    """

    def __init__(self, rows: Rows, units: Array | None) -> None:
        sets = self.sets = RiskSets.of(rows)
        self._weights = rows.case_weights[sets.order]
        self._units = None if units is None else units[sets.order]
        self.n_risk, self.n_events = sets.sums(self._weights)
        # Rows are counted, since two sums of the same fractions need not be equal.
        self.all_fail = sets.sums(np.ones(len(sets.order)))[0] == sets.ties.sizes
        self._hazard = np.where(self.all_fail, 1.0, self.n_events / self.n_risk)
        # How much one more event lowers log S; of no use once S is zero.
        self._leverage = 1 / np.where(self.all_fail, np.inf, self.n_risk - self.n_events)
        with np.errstate(divide="ignore"):
            self.log_survival = sets.by_stratum.cumsum(np.log1p(-self._hazard))
        self.survival = np.exp(self.log_survival)
        self.cumhaz = sets.by_stratum.cumsum(self._hazard)

    def log_survival_variance(self) -> Array:
        """Return the variance of log S, which is NaN where S is zero."""
        return np.where(self.survival > 0, self._running_variance(self._leverage), np.nan)

    def greenwood(self) -> Array:
        """Return the variance of log S that independent rows would give."""
        return self.sets.by_stratum.cumsum(self._leverage * self._hazard)

    def cumhaz_variance(self) -> Array:
        """Return the variance of the Nelson-Aalen estimate."""
        return self._running_variance(1 / self.n_risk)

    def _running_variance(self, leverage: Array) -> Array:
        sets, weights = self.sets, self._weights
        drift = sets.by_stratum.cumsum(leverage * self._hazard)
        if self._units is None:
            return drift
        # A row's influence falls with the drift while it is at risk, and jumps at its event.
        before = np.where(sets.by_stratum.rank > 0, np.roll(drift, 1), 0.0)
        entering = sets.first, weights * before[sets.first], weights
        leaving = sets.last, weights * (self._at_event(leverage) - drift[sets.last]), -weights
        return sum_of_squares(self._units, [entering, leaving], drift, sets.strata)

    def _at_event(self, values: Array) -> Array:
        own = values[self.sets.last]
        own[self.sets.n_events :] = 0.0
        return own

    def _following(self, ends: Array) -> Array:
        """Return the next event time, or after a curve's last one its entry in ``ends``."""
        following = np.roll(self.sets.times, -1)
        last = self.sets.by_stratum.stops - 1
        following[last] = ends[self.sets.strata[last]]
        return following

    def crossing(self, values: Array, level: float, ends: Array) -> Array:
        """Find when each curve of ``values`` first falls to a level; NaN if it never does.

        Where it rests on the level, take the middle of that stretch. ``ends`` holds the end of
        each curve's follow-up.
        """
        sets = self.sets
        reached = np.flatnonzero(values <= level * (1 + _LEVEL_TOLERANCE))
        curves, position = np.unique(sets.strata[reached], return_index=True)
        first = reached[position]
        rests = values[first] >= level * (1 - _LEVEL_TOLERANCE)
        middle = (sets.times[first] + self._following(ends)[first]) / 2
        times = np.full(len(ends), np.nan)
        times[curves] = np.where(rests, middle, sets.times[first])
        return times

    def area(self, tau: float, count: int) -> tuple[Array, Array]:
        """Return the area under each of ``count`` curves from 0 to ``tau``, and its variance."""
        sets = self.sets
        widths = np.minimum(self._following(np.full(count, tau)), tau) - np.minimum(sets.times, tau)
        beyond = sets.by_stratum.cumsum(self.survival * widths, reverse=True)
        first = sets.by_stratum.starts
        area = np.full(count, tau)
        area[sets.strata[first]] = np.minimum(sets.times[first], tau) + beyond[first]
        effect = beyond * self._leverage
        if self._units is None:
            return area, sum_by(sets.strata, beyond * effect * self._hazard, count)
        influence = self._at_event(effect) - sets.accumulate(effect * self._hazard)
        totals = sum_by(self._units, self._weights * influence)
        curves = np.zeros(len(totals), dtype=np.intp)
        curves[self._units] = sets.strata[sets.last]
        return area, sum_by(curves, totals**2, count)


def survival_limits(log_survival: Array, log_se: Array, z: float, kind: str) -> Array:
    """Return lower and upper limits of S that are symmetric on the scale named by ``kind``."""
    margin = np.array([[-z], [z]]) * log_se
    with np.errstate(over="ignore"):
        if kind == "loglog":
            return np.exp(log_survival * np.exp(margin / log_survival))
        limits = np.exp(log_survival) * (np.exp(margin) if kind == "log" else 1 + margin)
    return np.clip(limits, 0.0, 1.0)
