"""The errors of Fine and Gray's baseline, which allow for the estimated censoring curves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, chunks
from ..cluster_sweep import ClusterSweep
from ..segments import sum_by
from .baseline import StepBaseline
from .step_curves import RobustJumps
from .subdistribution import SubdistributionSets

#: A sweep through a stratum's times costs about as much as the influence at this many of them.
_SWEEP_COST = 20
#: The sweep expands a square, and so needs risks no further apart than this.
_WIDEST_RATIO = 1e6


@dataclass(frozen=True)
class SubdistributionJumps(RobustJumps):
    """Each unit's ``influence`` on any weighted sum of the baseline's jumps."""

    all_units: Array = field(kw_only=True)  # of every row, in the input's order

    @property
    def _sets(self) -> SubdistributionSets:
        assert isinstance(self.sums.sets, SubdistributionSets)
        return self.sums.sets

    @property
    def by_strata(self) -> bool:
        return False  # the strata share the censoring curves

    def _by_unit(self, factor: Array) -> Array:
        sums, sets, by_unit = self.sums, self._sets, super()._by_unit(factor)
        if sets.curves is not None:
            derivative = sets.log_curve_derivative(sums.risk, -factor * sums.hazard_variance)
            by_unit += sum_by(self.all_units, sets.curves.influence(derivative), by_unit.shape[1])
        return by_unit

    def _are_swept(self, index: Array) -> Array:
        """Mask those of these event times whose stratum is quicker to sweep."""
        sets, risk = self._sets, self.sums.risk
        can = sets.curves is not None and sets.curves.sets.by_stratum.count == 1
        can &= risk.max() < _WIDEST_RATIO * np.median(risk)
        strata = sets.strata[index]
        return (np.bincount(strata)[strata] > _SWEEP_COST) & can

    def work(self, index: Array) -> int:
        """Return about how many passes over the rows ``with_errors`` takes."""
        are_swept = self._are_swept(index)
        sweeps = len(np.unique(self._sets.strata[index[are_swept]]))
        return int((~are_swept).sum()) + _SWEEP_COST * sweeps

    def with_errors(self, baseline: StepBaseline, index: Array) -> StepBaseline:
        """Give the baseline its robust errors at these event times; others may be NaN."""
        sets, are_swept = self._sets, self._are_swept(index)
        self.check_passes(self.work(index))
        variance, cross = np.full(sets.count, np.nan), np.full(baseline.slope.shape, np.nan)
        for stratum in np.unique(sets.strata[index[are_swept]]):
            own = sets.strata == stratum
            variance[own], cross[:, own] = self._swept(own)
        times, index = np.arange(sets.count), index[~are_swept]
        for some in chunks(len(index), len(self.all_units), 1 << 17):
            last = index[some, None]
            influence = self.influence(1.0 * ((times <= last) & (sets.strata == sets.strata[last])))
            variance[index[some]] = np.einsum("tu,tu->t", influence, influence)
            cross[:, index[some]] = self.dfbeta @ influence.T
        return replace(baseline, variance=variance, cross=cross)

    def _swept(self, own: Array) -> tuple[Array, Array]:
        """Return the errors at the times of one stratum, under a single censoring curve.

        With h = dH / S0, let C sum h and D sum K h up to t. The derivative of H(t) by log K(u) is
        a(u) + b(u) D(t) for u <= t. So a unit's influence is a combination of 1, C, D and one more
        running sum, whose coefficients change only as its rows enter and leave.
        """
        sums, sets, curves = self.sums, self._sets, self._sets.curves
        assert curves is not None
        grid, n = curves.sets, len(self.all_units)
        at = curves.of_rows[sets.order[sets.ties.starts[own]]]
        is_own, first, last = own[sets.last], grid.first, grid.last
        jumps = np.append(self._event_influence, np.zeros(len(is_own) - sets.n_events))
        by_row = np.array([sums.risk, jumps, sums.risk * sets.is_stayer]) * is_own
        risk, jumps, staying = sets.scatter(by_row, n)[:, grid.order]
        staying = staying / curves.values[last]

        h = sum_by(at, sums.hazard_variance[own], grid.count)
        c, d = np.cumsum(h), np.cumsum(curves.values * h)
        b = sum_by(last, staying, grid.count)
        parts = np.array([-curves.values * h * (np.cumsum(b) - b) - b * d, b])
        # The derivatives sum to zero, so those after a time are minus those up to it.
        at_risk, at_end = curves.rates(parts, -np.cumsum(parts, axis=1))
        total = np.cumsum(at_risk, axis=1)

        weights = curves.weights
        before = np.pad(np.vstack([total, c]), [(0, 0), (1, 0)])[:, first]
        entering = [risk * before[2] - weights * before[0], -weights * before[1], -risk, weights]
        gained = weights * total[:, last]
        gained[:, : grid.n_events] += at_end[:, last[: grid.n_events]] * curves.end_weights
        level = gained[0] + jumps - risk * c[last] + staying * d[last]
        units = self.all_units[grid.order]
        scale = np.broadcast_to(self.inflation, self.dfbeta.shape[1])[units]
        changes = np.hstack(
            [entering * scale, [level, gained[1] - staying, risk, -weights] * scale]
        )

        factors = [np.ones(grid.count), d, c, total[0] + d * total[1]]
        sweep = ClusterSweep(units, [first, last], grid.strata)
        states = [sweep.states(change) for change in changes[:3]]
        variance = sweep.sum_of_squares(states, changes[3], factors)
        positions, dfbeta = np.append(first, last), np.tile(self.dfbeta[:, units], 2)
        cross = np.zeros((len(dfbeta), grid.count))
        for change, factor in zip(changes, factors, strict=True):
            cross += factor * np.cumsum(sum_by(positions, dfbeta * change, grid.count), axis=1)
        return variance[at], cross[:, at]
