"""Predicted curves of a Cox model, with their variances."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, chunks, paired_keys
from ..interpolation import Interpolation
from ..parametric.curves import FAR
from ..risk_sets import tie_upper_limit
from ..segments import Segments, search_within, sum_by
from .baseline import StepBaseline
from .risk_set_sums import RiskSetSums
from .varying_curves import RowBaselines

#: With fewer restricted means than this, interpolation would save nothing.
_MANY_AREAS = 500


def quantile_level(probabilities: Array) -> Array:
    """Return the cumulative hazard to reach, lowered so that a step just on it is not missed."""
    return -np.log1p(-probabilities) * (1 - 1e-12)


@dataclass(frozen=True)
class StepCurves:
    """One step curve per row, which is NaN beyond follow-up.

    As in ``Curves``, methods take *cells*: a row number paired with a time or a probability.
    """

    baseline: StepBaseline
    log_risk: Array
    gradient: Array  # (p, rows): of the log risk, by the reported coefficients
    strata: Array

    @cached_property
    def _risk(self) -> Array:
        return np.exp(self.log_risk - self.baseline.log_centres[self.strata])

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose relative risk is undefined, or too large for floating point."""
        base = self.baseline
        if isinstance(base, RowBaselines):
            return np.isin(self.strata, base.strata[~(np.abs(np.log(base.risk)) < FAR)])
        return ~(np.abs(self.log_risk - base.log_centres[self.strata]) < FAR)

    @cached_property
    def _by_stratum(self) -> tuple[Array, Array]:
        """Each stratum's first event time and number of them."""
        sizes = np.bincount(self.baseline.strata, minlength=len(self.baseline.follow_up))
        return np.cumsum(sizes) - sizes, sizes

    def _count_up_to(self, values: Array, rows: Array, limits: Array) -> Array:
        """Count the values of each row's stratum, which increase, that are at most the limit."""
        strata, starts = self.strata[rows], self._by_stratum[0]
        return search_within(self.baseline.strata, values, strata, limits) - starts[strata]

    def locate(self, rows: Array, times: Array) -> tuple[Array, Array]:
        """Return the latest event time, and a factor: 1, 0 before any, NaN beyond follow-up."""
        strata = self.strata[rows]
        count = self._count_up_to(self.baseline.times, rows, tie_upper_limit(times))
        is_beyond = times > tie_upper_limit(self.baseline.follow_up[strata])
        return self._by_stratum[0][strata] + count - 1, np.where(is_beyond, np.nan, count > 0)

    def _at_events(self, rows: Array, index: Array) -> Array:
        base = self.baseline
        if base.log_cumhaz is None:
            return self._risk[rows] * base.cumhaz[index]
        relative = self.log_risk[rows] - base.log_centres[self.strata[rows]]
        return np.exp(np.minimum(relative + base.log_cumhaz[index], 700.0))

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return minus the log of the survival probability."""
        index, factor = self.locate(rows, times)
        return np.where(factor == 0, 0.0, factor * self._at_events(rows, index))

    def hazard(self, rows: Array, times: Array) -> Array:
        """Raise: a step curve has jumps and no hazard."""
        raise ValueError(
            "A Cox model estimates the cumulative hazard only. Use which='cumhaz', or "
            "a parametric model for the hazard itself."
        )

    def log_cumhaz_gradient(self, rows: Array, index: Array) -> Array:
        """Differentiate by the coefficients at event times, with the fitted baseline held fixed."""
        base = self.baseline
        if isinstance(base, RowBaselines):
            return base.cumhaz_gradient[:, index] / base.cumhaz[index]
        return self.gradient[:, rows] - base.centres[:, self.strata[rows]]

    def _sensitivity(self, rows: Array, index: Array) -> Array:
        base = self.baseline
        centred = self.gradient[:, rows] - base.centres[:, self.strata[rows]]
        return centred * base.cumhaz[index] - base.slope[:, index]

    def _log_variance(self, rows: Array, index: Array, covariance: Array) -> Array:
        base, q = self.baseline, self._sensitivity(rows, index)
        weighted = covariance @ q + (0 if base.cross is None else 2 * base.cross[:, index])
        return (base.variance[index] + np.sum(q * weighted, axis=0)) / base.cumhaz[index] ** 2

    def log_cumhaz_variance(self, rows: Array, times: Array, covariance: Array) -> Array:
        """Return the variance of the log of ``cumhaz``."""
        index, factor = self.locate(rows, times)
        return factor * self._log_variance(rows, index, covariance)

    def _time_at(self, rows: Array, count: Array) -> Array:
        starts, sizes = (part[self.strata[rows]] for part in self._by_stratum)
        return np.where(count < sizes, np.append(self.baseline.times, 0)[starts + count], np.nan)

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        """Return the first time at which 1 - S reaches each probability; NaN if it never does."""
        level = quantile_level(probabilities) / self._risk[rows]
        return self._time_at(rows, self._count_up_to(self.baseline.cumhaz, rows, level))

    def _event_times(self, rows: Array) -> Iterator[tuple[Array, Segments, Array]]:
        """Yield some cells at a time, each with every event time of its stratum."""
        starts, sizes = (part[self.strata[rows]] for part in self._by_stratum)
        usable = np.flatnonzero(sizes)
        for some, _ in Segments(sizes[usable]).blocks(1 << 16):
            segments = Segments(sizes[usable[some]])
            yield usable[some], segments, segments.repeat(starts[usable[some]]) + segments.rank

    def quantile_limits(
        self, rows: Array, probabilities: Array, covariance: Array, critical: Array | float
    ) -> Array:
        """Return the times at which the curve's two limits pass the same level: (cells, 2)."""
        counts = np.zeros((2, len(rows)), np.intp)
        for cells, segments, index in self._event_times(rows):
            own = segments.repeat(rows[cells])
            margin = segments.repeat(np.broadcast_to(critical, len(rows))[cells]) * np.sqrt(
                self._log_variance(own, index, covariance)
            )
            level = segments.repeat(-np.log1p(-probabilities[cells]))
            log_ratio = np.log(self._risk[own] * self.baseline.cumhaz[index] / level)
            passed = np.array([log_ratio + margin, log_ratio - margin]) >= 0
            ranks = np.where(passed, segments.rank, segments.repeat(segments.sizes))
            counts[:, cells] = segments.min(ranks)
        return np.column_stack([self._time_at(rows, count) for count in counts])

    def _areas(self, rows: Array, times: Array) -> Iterator[tuple[Array, Segments, Array, Array]]:
        """Yield the area under each step, up to the cell's time."""
        base = self.baseline
        following = np.append(base.times[1:], np.inf)
        following[:-1][np.diff(base.strata) != 0] = np.inf
        for cells, segments, index in self._event_times(rows):
            widths = np.minimum(following[index], segments.repeat(times[cells])) - base.times[index]
            survival = np.exp(-self._at_events(segments.repeat(rows[cells]), index))
            yield cells, segments, index, survival * np.maximum(widths, 0)

    def rmst(self, rows: Array, times: Array) -> Array:
        """Return the area under the curve up to each time."""
        if len(rows) < _MANY_AREAS or not self._differ_only_in_risk:
            return self._summed_areas(rows, times)
        # An area is smooth in the log risk, so a few rows' give all the others'.
        keys, groups = np.unique(paired_keys(self.strata[rows], times), return_inverse=True)
        grid = Interpolation.of(self.log_risk[rows], 1.0, groups)
        own = keys[grid.groups]
        at_nodes = replace(self, log_risk=grid.nodes, strata=own.real.astype(np.intp))
        return grid.matrix @ at_nodes._summed_areas(np.arange(len(own)), own.imag)

    @property
    def _differ_only_in_risk(self) -> bool:
        """Whether a stratum's curves are one function of ``log_risk``."""
        return not (isinstance(self.baseline, RowBaselines) or self.far_rows.any())

    def _summed_areas(self, rows: Array, times: Array) -> Array:
        area = np.fmin(times, self._time_at(rows, np.zeros(len(rows), np.intp)))
        for cells, segments, _, pieces in self._areas(rows, times):
            area[cells] += segments.sum(pieces)
        return np.where(np.isnan(self.locate(rows, times)[1]), np.nan, area)

    def rmst_variance(
        self, rows: Array, times: Array, covariance: Array, influence: RobustJumps | None
    ) -> Array:
        """Return the delta-method variance of ``rmst``, weighting a jump by the area after it."""
        base, variance = self.baseline, np.zeros(len(rows))
        jumps = base.variance - Segments.of_runs(base.strata).lag(base.variance)
        for cells, segments, index, pieces in self._areas(rows, times):
            later = segments.cumsum(pieces, reverse=True)
            q = segments.sum(self._sensitivity(segments.repeat(rows[cells]), index) * pieces)
            if influence is None:
                variance[cells] = segments.sum(later**2 * jumps[index])
                variance[cells] += np.sum(q * (covariance @ q), axis=0)
            else:
                if isinstance(base, RowBaselines):
                    index, later = base.source[index], later * base.risk[index]
                variance[cells] = influence.variance(segments, index, later, q)
        return variance * self._risk[rows] ** 2


@dataclass(frozen=True)
class RobustRowCurves(StepCurves):
    """Curves on ``RowBaselines``, whose sandwich does not follow from the fitted baseline's."""

    baseline: RowBaselines
    influence: RobustJumps

    def _log_variance(self, rows: Array, index: Array, covariance: Array) -> Array:
        base, variance = self.baseline, np.empty(len(rows))
        index = np.maximum(index, 0)
        for some in chunks(len(rows), self.influence.sums.sets.count, 1 << 20):
            weights = base.weights(index[some], self.influence.sums.sets.count)
            segments = Segments(np.full(len(weights), weights.shape[1]))
            q = -base.slope[:, index[some]]
            variance[some] = self.influence.variance(segments, segments.rank, weights.ravel(), q)
        return variance / base.cumhaz[index] ** 2


@dataclass(frozen=True)
class RobustJumps:
    """The sandwich for any weighted sum of the baseline's jumps. It costs O(n) for each sum."""

    sums: RiskSetSums
    units: Array  # in the risk sets' order
    dfbeta: Array
    inflation: Array | float = 1.0  # of each unit's influence on the jumps

    @cached_property
    def _event_influence(self) -> Array:
        return self.sums.event_influence()

    def _by_unit(self, factor: Array) -> Array:
        sums, sets = self.sums, self.sums.sets
        by_row = -sums.risk * sets.accumulate(factor * sums.hazard_variance)
        by_row[:, : sets.n_events] += sets.ties.repeat(factor) * self._event_influence
        return sum_by(self.units, by_row, self.dfbeta.shape[1])

    def influence(self, factor: Array) -> Array:
        """Return each unit's influence on ``factor @ jumps``: (sums, times) to (sums, units).

        The coefficients are taken as known. The jumps' gradient by them is ``-sums.hazard_exog``.
        """
        return self._by_unit(factor) * self.inflation

    def variance(self, segments: Segments, index: Array, weights: Array, q: Array) -> Array:
        """Return the variance of ``sum(weights * jumps[index]) + q' beta`` for each segment."""
        sets, out = self.sums.sets, np.empty(segments.count)
        for some, cells in segments.blocks(max((1 << 20) * sets.count // len(self.units), 1)):
            factor = np.zeros((some.stop - some.start, sets.count))
            factor[segments.owner[cells] - some.start, index[cells]] = weights[cells]
            by_unit = self.influence(factor) + q[:, some].T @ self.dfbeta
            out[some] = np.sum(by_unit**2, axis=1)
        return out
