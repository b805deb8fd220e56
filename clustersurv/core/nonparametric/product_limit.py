"""The Kaplan-Meier and Nelson-Aalen estimates of several curves at once, and their variances."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..cluster_sweep import ClusterSweep, ExitSweep
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import Segments, sum_by

# A product of many fractions misses one half by rounding alone.
_LEVEL_TOLERANCE = 1e-10


def life_table(
    sets: RiskSets, weights: Array, ends: Array, is_weighted: bool
) -> tuple[Array, Array, Array]:
    """Return each time's weight at risk, the weight that ends, and whether all at risk end.

    ``ends`` masks those of the events that end a subject's follow-up. Rows are in the sets' order.
    """
    n_risk, own = sets.sums(weights)[0], weights[: sets.n_events] * ends[: sets.n_events]
    # Rows are counted, since two sums of the same fractional weights need not be equal.
    counts = sets.sums(1.0 * (weights > 0))[0] if is_weighted else n_risk
    all_end = (counts == sets.ties.sum(1.0 * (own > 0))) & (counts > 0)
    return n_risk, sets.ties.sum(own), all_end


class RowSweep:
    """The units' states along the curves, which change only as their rows enter and leave."""

    def __init__(self, sets: RiskSets, units: Array, weights: Array) -> None:
        self._sets, self._weights = sets, weights
        is_late = sets.first > sets.by_stratum.starts[sets.row_strata]
        self._has_entry = is_late.any()
        # A row has no influence just before it enters, so its entry can be placed there. That
        # joins it to the exit of the row that it continues, and halves the intervals.
        self._sweep = (
            ClusterSweep(units, [sets.first - is_late, sets.last], sets.strata)
            if self._has_entry
            else ExitSweep(units, sets.last, sets.strata)
        )

    def state(self, observed: Array, compensator: Array) -> Array:
        """Return the A of an influence A - compensator * Y, with Y the unit's weight at risk.

        A row's part is its entry in ``observed`` once it has left, less the rise of the
        compensator while it was at risk.
        """
        sets, weights = self._sets, self._weights
        changes = weights * (observed - compensator[sets.last])
        if self._has_entry:
            changes = np.append(weights * sets.by_stratum.lag(compensator)[sets.first], changes)
        return self._sweep.states(changes)

    def variance(self, states: list[Array], factors: list[Array | float]) -> Array:
        """Sum the squared influences, which are ``factors`` times the states and then Y."""
        weights = self._weights
        at_risk = np.append(weights, -weights) if self._has_entry else -weights
        return self._sweep.sum_of_squares(states, at_risk, factors)


class ProductLimit:
    """One curve for each stratum of the rows, with an entry per event time of ``sets``.

    With ``units``, which must each lie within one stratum, variances are the infinitesimal
    jackknife over them. Otherwise they are Greenwood's and Aalen's. ``inflation`` multiplies each
    row's influence. With a mask ``terminal``, only those rows lower the curve and count in
    ``n_events``, and ``sets`` has their times as well as those of ``rows.status``.
    """

    #: ``terminal`` in the order of ``sets``, if there is one.
    _terminal: Array | None = None

    def __init__(
        self,
        rows: Rows,
        units: Array | None,
        inflation: Array | None = None,
        terminal: Array | None = None,
    ) -> None:
        status = rows.status if terminal is None else rows.status | terminal
        sets = self.sets = RiskSets(rows.time, status, rows.entry, rows.strata)
        self._weights = rows.case_weights[sets.order]
        self._units = None if units is None else units[sets.order]
        if terminal is not None:
            self._terminal = terminal[sets.order]
        ends = sets.is_event if self._terminal is None else self._terminal
        table = life_table(sets, self._weights, ends, rows.weights is not None)
        self.n_risk, self.n_events, self.all_fail = table
        if inflation is not None:
            # From here on the weights serve only for influences.
            self._weights = self._weights * inflation[sets.order]
        self._hazard = np.where(self.all_fail, 1.0, np.minimum(self.n_events / self.n_risk, 1.0))
        with np.errstate(divide="ignore"):
            # 1 / (n - d), minus the derivative of log S by the events d; zero where all fail.
            self._leverage = 1 / np.where(self.all_fail, np.inf, self.n_risk - self.n_events)
            self.log_survival = sets.by_stratum.cumsum(np.log1p(-self._hazard))
        self.survival = np.exp(self.log_survival)
        self.cumhaz = sets.by_stratum.cumsum(self._hazard)

    def restarted_distribution(self) -> Array:
        """Return 1 - S for a single curve, restarted wherever S reaches zero.

        With late entry S can do so before the last event, and would then stay constant. Each
        run of event times takes a part of [0, 1] in proportion to its events.
        """
        runs = Segments.of_runs(np.cumsum(self.all_fail) - self.all_fail)
        with np.errstate(divide="ignore"):
            survival = np.exp(runs.cumsum(np.log1p(-self._hazard)))
        proportions = runs.sum(self.n_events) / self.n_events.sum()
        return runs.repeat(np.cumsum(proportions)) - runs.repeat(proportions) * survival

    def log_survival_variance(self) -> Array:
        """Return the variance of log S, which is NaN where S is zero."""
        return np.where(self.survival > 0, self._running_variance(self._leverage), np.nan)

    def greenwood(self) -> Array:
        """Return Greenwood's variance of log S, the sum of d / (n (n - d))."""
        return self.sets.by_stratum.cumsum(self._leverage * self._hazard)

    def cumhaz_variance(self) -> Array:
        """Return the variance of the Nelson-Aalen estimate."""
        return self._running_variance(1 / self.n_risk)

    def _running_variance(self, leverage: Array) -> Array:
        compensator = self.sets.by_stratum.cumsum(leverage * self._hazard)
        if self._units is None:
            return compensator
        # A row's influence is leverage * dM: its event, less the compensator while at risk.
        sweep = RowSweep(self.sets, self._units, self._weights)
        level = sweep.state(self._at_event(leverage), compensator)
        return sweep.variance([level], [1.0, -compensator])

    def _at_event(self, values: Array) -> Array:
        ends = self.sets.is_event if self._terminal is None else self._terminal
        return np.where(ends, values.take(self.sets.last, axis=-1), 0.0)

    def _following(self, ends: Array) -> Array:
        """Return the next event time, or after a curve's last one its entry in ``ends``."""
        following = np.roll(self.sets.times, -1)
        last = self.sets.by_stratum.stops - 1
        following[last] = ends[self.sets.strata[last]]
        return following

    def crossing(self, values: Array, level: float, ends: Array) -> Array:
        """Find when each curve of ``values`` first falls to a level; NaN if it never does.

        Where it equals the level on an interval, take the midpoint. ``ends`` holds the end of
        each curve's follow-up.
        """
        sets = self.sets
        reached = np.flatnonzero(values <= level * (1 + _LEVEL_TOLERANCE))
        curves, position = np.unique(sets.strata[reached], return_index=True)
        first = reached[position]
        on_level = values[first] >= level * (1 - _LEVEL_TOLERANCE)
        middle = (sets.times[first] + self._following(ends)[first]) / 2
        times = np.full(len(ends), np.nan)
        times[curves] = np.where(on_level, middle, sets.times[first])
        return times

    def area(self, tau: float, count: int) -> tuple[Array, Array]:
        """Return the area under each of ``count`` curves from 0 to ``tau``, and its variance."""
        sets = self.sets
        widths = np.minimum(self._following(np.full(count, tau)), tau) - np.minimum(sets.times, tau)
        area_after = sets.by_stratum.cumsum(self.survival * widths, reverse=True)
        first = sets.by_stratum.starts
        area = np.full(count, tau)
        area[sets.strata[first]] = np.minimum(sets.times[first], tau) + area_after[first]
        effect = area_after * self._leverage
        if self._units is None:
            return area, sum_by(sets.strata, area_after * effect * self._hazard, count)
        influence = self._at_event(effect) - sets.accumulate(effect * self._hazard)
        return area, self._robust_variance(self._units, self._weights * influence, count)

    def _robust_variance(self, units: Array, influence: Array, count: int) -> Array:
        """Sum the squares of the units' influences within each of ``count`` curves."""
        totals = sum_by(units, influence)
        curves = np.zeros(len(totals), dtype=np.intp)
        curves[units] = self.sets.strata[self.sets.last]
        return sum_by(curves, totals**2, count)


def survival_limits(log_survival: Array, log_se: Array, critical: Array, kind: str) -> Array:
    """Return lower and upper limits of S that are symmetric on the scale named by ``kind``."""
    margin = np.array([-critical, critical]) * log_se
    with np.errstate(over="ignore"):
        if kind == "loglog":
            return np.exp(log_survival * np.exp(margin / log_survival))
        limits = np.exp(log_survival) * (np.exp(margin) if kind == "log" else 1 + margin)
    return np.clip(limits, 0.0, 1.0)
