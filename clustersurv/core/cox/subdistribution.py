"""Fine and Gray's estimating equations: Cox's, on risk sets that keep the competing events.

A *stayer* is a row that ended with a competing event at T. It stays at risk at each later event
time t, with the weight K(t) / K(T) of its group's censoring curve. That weight factorises, so a
risk set gains one running sum for each group, and no row is copied.

Ghosh and Lin's equations are the same, with recurrences as the events and deaths as the stayers. A
death that is counted as an event is both.
"""

from __future__ import annotations

import numpy as np

from ...exceptions import DataError
from ..arrays import Array
from ..risk_sets import RiskSets, rank_times
from ..rows import Rows
from ..segments import Segments, stable_order, sum_by
from .baseline import baseline_sums
from .censoring_curves import CensoringCurves, Points
from .partial import PartialLikelihood, PartialTerms

#: The most values of the censoring curves, which are needed for each group at each event time.
MAX_CELLS = 20_000_000


class InfiniteWeightError(DataError):
    """All at risk in a censoring group failed at ``time``, and others entered afterwards."""

    time: float
    group: int


def exits(rows: Rows) -> tuple[Array, Array]:
    """Mask the stayers, and the rows after which a subject has no more events."""
    if "terminal" in rows.extras:
        return rows.extras["terminal"], rows.extras["terminal"]
    assert rows.cause is not None
    return (rows.cause > 0) & ~rows.status, rows.cause > 0


class SubdistributionSets(RiskSets):
    """Risk sets in which the rows of the mask ``stays`` remain at risk after their time.

    ``rows.status`` marks the events that are modelled, ``ends`` those after which a subject has no
    more follow-up, and ``censoring`` codes the groups that have a censoring curve of their own.
    A *cell* is an event time together with a group that has stayers at it.

    Attributes
    ----------
    curves : the censoring curves, or None if no stayer meets an event time
    cell_times, cell_groups, cell_values : each cell's event time, group and K
    """

    def __init__(
        self, rows: Rows, stays: Array, ends: Array, censoring: Array | None = None
    ) -> None:
        ranked = rank_times(rows.time)
        ordinary = self._ordinary = RiskSets(
            rows.time, rows.status, rows.entry, rows.strata, ranked
        )
        vars(self).update(vars(ordinary))
        stayers, following = ordinary.following(rows, ranked[0][stays[ranked[0]]])
        self.curves: CensoringCurves | None = None
        if len(stayers) == 0:
            return
        self._place(stayers, following, len(rows))
        groups = np.zeros(len(stayers), np.intp) if censoring is None else censoring[stayers]
        self._lay_cells(following, groups)
        points = Points(self.times[self.cell_times], self.cell_groups)
        if censoring is None:
            curves = self.curves = CensoringCurves(rows, ends, ranked=ranked)
        else:
            curves = self.curves = CensoringCurves(rows, ends, censoring, points)
        self._at_cells, self._at_exits = curves.of_points, curves.of_rows[stayers]
        if censoring is None:
            self._at_cells = curves.of_rows[self.order[self.ties.starts]][self.cell_times]
        self.cell_values = curves.values[self._at_cells]
        self._inverse_at_exit = 1 / curves.values[self._at_exits]
        self._check_finite(curves)

    def _place(self, stayers: Array, following: Array, n: int) -> None:
        """Find the stayers in ``order``, and append those that are at risk only as stayers."""
        position = np.full(n, -1)
        position[self.order] = np.arange(len(self.order))
        self._stayers = position[stayers]
        is_new = self._stayers < 0
        self._stayers[is_new] = len(self.order) + np.arange(is_new.sum())
        self.order = np.append(self.order, stayers[is_new])
        self.first = np.append(self.first, following[is_new])
        self.last = np.append(self.last, following[is_new])
        self.last[self._stayers] = self.by_stratum.stops[self.by_stratum.owner[following]] - 1

    def _lay_cells(self, following: Array, groups: Array) -> None:
        """Give each group of each stratum a run of cells, from its first stayer on."""
        keys = groups.astype(np.int64) * self.count + following
        order = stable_order(keys)
        stratum = self.by_stratum.owner[following]
        runs = Segments.of_runs((keys - following + stratum)[order])
        leaders = order[runs.starts]
        starts = following[leaders]
        cells = self._cells = Segments(self.by_stratum.stops[stratum[leaders]] - starts)
        if cells.length > max(MAX_CELLS, 4 * len(self.order)):
            raise DataError(
                f"The censoring curves of {len(np.unique(groups)):,} groups would be needed at "
                f"{cells.length:,} points, and the limit is {MAX_CELLS:,}. Use fewer groups, or "
                "put them in `strata()` as well."
            )
        self.cell_times = cells.repeat(starts) + cells.rank
        self.cell_groups = cells.repeat(groups[leaders])
        self._first_cells = following.copy()
        self._first_cells[order] += runs.repeat(cells.starts - starts)

    def _check_finite(self, curves: CensoringCurves) -> None:
        last_cells = self._cells.stops[self._cells.owner[self._first_cells]] - 1
        own = curves.runs[self._at_exits]
        numbers = np.arange(self._cells.length)
        latest = np.maximum.accumulate(np.where(self.cell_values > 0, numbers, 0))
        needed = latest[last_cells]
        broken = (needed >= self._first_cells) & (curves.runs[self._at_cells[needed]] > own)
        if broken.any():
            position = np.searchsorted(curves.runs, own[broken].max(), side="right") - 1
            time = float(curves.sets.times[position])
            error = InfiniteWeightError(
                f"Every row at risk at time {time:g} has an event then, and others enter later, "
                "so the weights of earlier competing events are infinite. Keep only the follow-up "
                "after that time."
            )
            error.time, error.group = time, int(curves.sets.strata[position])
            raise error

    @property
    def is_stayer(self) -> Array:
        """Mask of the rows that stay at risk after their time."""
        return np.bincount(self._stayers, minlength=len(self.order)) > 0

    def _staying(self, values: Array) -> Array:
        """Sum the stayers' weighted values in each cell."""
        scaled = values.take(self._stayers, axis=-1) * self._inverse_at_exit
        arriving = sum_by(self._first_cells, scaled, self._cells.length)
        return self._cells.cumsum(arriving) * self.cell_values

    def _after_exit(self, values: Array) -> Array:
        """For each stayer, sum the weighted values of the event times after its own."""
        weighted = values.take(self.cell_times, axis=-1) * self.cell_values
        later = self._cells.cumsum(weighted, reverse=True)
        return later.take(self._first_cells, axis=-1) * self._inverse_at_exit

    def sums(self, values: Array) -> tuple[Array, Array]:
        at_risk, failing = self._ordinary.sums(values[..., : len(self._ordinary.order)])
        if self.curves is None:
            return at_risk, failing
        return at_risk + sum_by(self.cell_times, self._staying(values), self.count), failing

    def accumulate(self, values: Array) -> Array:
        ordinary = self._ordinary.accumulate(values)
        if self.curves is None:
            return ordinary
        total = np.zeros((*values.shape[:-1], len(self.order)))
        total[..., : ordinary.shape[-1]] = ordinary
        for line, later in zip(*map(np.atleast_2d, (total, self._after_exit(values))), strict=True):
            line[self._stayers] += later
        return total

    def log_curve_derivative(self, by_row: Array, by_time: Array) -> Array:
        """Differentiate ``sum(sums(by_row)[0] * by_time)`` by log K at each of its positions."""
        assert self.curves is not None
        count = self.curves.sets.count
        at_cells = self._staying(by_row) * by_time.take(self.cell_times, axis=-1)
        at_exits = by_row.take(self._stayers, axis=-1) * self._after_exit(by_time)
        return sum_by(self._at_cells, at_cells, count) - sum_by(self._at_exits, at_exits, count)


class SubdistributionLikelihood(PartialLikelihood):
    """Breslow's partial likelihood on such sets. Its scores allow for estimating the weights."""

    sets: SubdistributionSets

    def __init__(self, rows: Rows, sets: SubdistributionSets) -> None:
        super().__init__(rows, sets, "breslow")

    def cluster_scores(self, terms: PartialTerms, factor: Array | None = None) -> Array:
        if self.sets.curves is None:
            return super().cluster_scores(terms, factor)
        scores = self._row_scores(terms, factor)
        return scores if self.rows.groups is None else sum_by(self.rows.groups, scores)

    def _row_scores(self, terms: PartialTerms, factor: Array | None = None) -> Array:
        scores, sets = super()._row_scores(terms, factor), self.sets
        if sets.curves is None or len(scores) == 0:
            return scores
        sums = terms.sums if terms.sums.sets is sets else baseline_sums(self, terms.params)
        factor = np.ones(sets.count) if factor is None else factor
        derivative = sets.log_curve_derivative(sums.risk, sums.hazard_exog * factor)
        derivative -= sets.log_curve_derivative(sums.exog * sums.risk, sums.hazard * factor)
        scores += sets.curves.influence(derivative)
        return scores
