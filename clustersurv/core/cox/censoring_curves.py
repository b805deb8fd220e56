"""The curves from which Fine and Gray's weights come, and each row's influence through them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..nonparametric.product_limit import life_table
from ..risk_sets import RiskSets
from ..rows import Rows


class Points(NamedTuple):
    """Times at which the curves are read, and the group of each."""

    times: Array
    groups: Array


class CensoringCurves:
    """K(t) = Y(t) / S(t-) in each group: the number at risk over the product-limit estimate.

    Without late entry it is proportional to the Kaplan-Meier curve of the censoring times. Like
    that curve, it stays level after a group's last row if that row is not censored.

    ``ends`` masks the rows that lower S. K is known at the times of those rows and of
    ``rows.status``, and at any other ``points``. Without those, ``ranked`` saves a sort.

    Attributes
    ----------
    values : K at each position of ``sets``
    of_rows, of_points : the position of each such row, and of each point
    weights, end_weights : of the rows in the order of ``sets``, and of its events that lower S
    runs : for each position, how often S had reached zero before it. S then starts afresh, so
        only values of one run can be compared.
    """

    def __init__(
        self,
        rows: Rows,
        ends: Array,
        groups: Array | None = None,
        points: Points | None = None,
        ranked: tuple[Array, Array, Array] | None = None,
    ) -> None:
        n, extra = len(rows), 0 if points is None else len(points.times)

        def padded(values: Array, fill: Array | float) -> Array:
            return np.append(values, np.broadcast_to(fill, extra)) if extra else values

        # The points join the rows as events of no weight.
        times, codes = points or (0.0, 0)
        sets = self.sets = RiskSets(
            padded(rows.time, times),
            padded(ends | rows.status, True),
            None if rows.entry is None else padded(rows.entry, -1.0),
            None if groups is None else padded(groups, codes),
            ranked,
        )
        self._size, self._extra = n, extra
        self.weights = padded(rows.case_weights, 0.0)[sets.order]
        is_end = padded(ends, False)[sets.order[: sets.n_events]]
        self.end_weights = self.weights[: sets.n_events] * is_end
        table = life_table(sets, self.weights, is_end, rows.weights is not None)
        (self.n_risk, failing, all_fail), is_empty = table, table[0] == 0
        self._per_risk = 1 / np.where(is_empty, np.inf, self.n_risk)
        self._per_survivor = 1 / np.where(is_empty | all_fail, np.inf, self.n_risk - failing)
        self._hazard = np.where(all_fail, 0.0, failing * self._per_risk)
        log_survival = sets.by_stratum.cumsum(np.log1p(-self._hazard))
        self.values = self.n_risk * np.exp(-sets.by_stratum.lag(log_survival))
        self.runs = np.cumsum(all_fail) - all_fail

        position = np.zeros(n + extra, np.intp)
        position[sets.order[: sets.n_events]] = sets.ties.owner
        self.of_rows, self.of_points = position[:n], position[n:]
        if extra and all_fail.any():
            latest = np.maximum.accumulate(np.where(is_empty, 0, np.arange(sets.count)))
            is_level = is_empty & all_fail[latest] & (sets.strata[latest] == sets.strata)
            self.of_points = np.where(is_level, latest, np.arange(sets.count))[self.of_points]

    def rates(self, derivative: Array, later: Array) -> tuple[Array, Array]:
        """Return the influence of a unit of weight at risk at each position, and of one that ends.

        ``derivative`` is by log K at each position, and ``later`` is its sum over the later ones.
        """
        at_end = later * self._per_survivor
        return derivative * self._per_risk - at_end * self._hazard, at_end

    def influence(self, derivative: Array) -> Array:
        """Turn derivatives by log K, (m, positions), into those by each row's log weight."""
        sets = self.sets
        later = sets.by_stratum.cumsum(derivative, reverse=True) - derivative
        at_risk, at_end = self.rates(derivative, later)
        by_row = sets.accumulate(at_risk) * self.weights
        by_row[:, : sets.n_events] += sets.ties.repeat(at_end) * self.end_weights
        return sets.scatter(by_row, self._size + self._extra)[:, : self._size]
