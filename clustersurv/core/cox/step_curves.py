"""Predicted curves of a Cox model, with their variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Array, chunks, paired_keys
from ..interpolation import Interpolation, relative_values
from ..parametric.curves import FAR
from ..risk_sets import tie_upper_limit
from ..segments import Segments, search_within, sum_by
from .baseline import StepBaseline
from .limits.search import BlockRanges, first_passing
from .limits.work import check_visits, layers_of
from .risk_set_sums import RiskSetSums
from .varying_curves import RowBaselines

#: With fewer restricted means than this, interpolation would save nothing.
_MANY_AREAS = 500
#: Up to this many cells times event times, a quantile's limits are tried at every one.
_FEW_STEPS = 1 << 17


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
        check_visits(len(rows), sizes.sum() / max(len(rows), 1), "curves", "event times")
        for some, _ in Segments(sizes[usable]).blocks(1 << 16):
            segments = Segments(sizes[usable[some]])
            yield usable[some], segments, segments.repeat(starts[usable[some]]) + segments.rank

    def with_errors(self, rows: Array) -> StepCurves:
        """Return the curves, ready to give these rows' variances at all their event times."""
        return self

    def quantile_limits(
        self, rows: Array, probabilities: Array, covariance: Array, critical: Array | float
    ) -> Array:
        """Return the times at which the curve's two limits pass the same level: (cells, 2)."""
        curves = self.with_errors(rows)
        steps = self._by_stratum[1][self.strata[rows]].sum()
        is_large = steps > _FEW_STEPS and not isinstance(self.baseline, RowBaselines)
        search = curves._searched_passages if is_large else curves._tried_passages
        counts = search(rows, probabilities, covariance, np.broadcast_to(critical, len(rows)))
        return np.column_stack([self._time_at(rows, count) for count in counts])

    def _searched_passages(
        self, rows: Array, probabilities: Array, covariance: Array, critical: Array
    ) -> Array:
        """Return the same as ``_tried_passages``, skipping blocks of times that cannot pass.

        The variance of log H is x'Vx, plus a linear function of x whose coefficients change slowly.
        Their ranges over a block bound it. A bound that is NaN excludes nothing.
        """
        base, both = self.baseline, np.tile(rows, 2)
        if not np.isfinite(covariance).all():
            return np.tile(self._by_stratum[1][self.strata[rows]], (2, 1))
        cross = (0 if base.cross is None else base.cross) / base.cumhaz
        slope = base.slope / base.cumhaz
        linear = cross - covariance @ slope
        constant = base.variance / base.cumhaz**2 - np.sum(slope * (cross + linear), axis=0)
        ranges = BlockRanges(np.vstack([constant, 2 * linear]))
        x = self.gradient[:, both] - base.centres[:, self.strata[both]]
        square, x = np.sum(x * (covariance @ x), axis=0), np.c_[np.ones(len(both)), x.T]
        multiple, level = np.append(critical, -critical), np.tile(-np.log1p(-probabilities), 2)

        def may_pass(cells: Array, first: Array, power: Array) -> Array:
            own, sign = both[cells], np.sign(multiple[cells])
            signed = x[cells] * sign[:, None]
            terms = np.maximum(*(signed * end for end in ranges.of(first, power)))
            rounding = 1e-9 * (square[cells] + np.abs(terms).sum(axis=1))
            variance = np.maximum(square[cells] + sign * (terms.sum(axis=1) + rounding), 0.0)
            is_single = power == 0
            variance[is_single] = self._log_variance(own[is_single], first[is_single], covariance)
            highest = self._risk[own] * base.cumhaz[first + (1 << power) - 1]
            excess = np.log(highest / level[cells]) + multiple[cells] * np.sqrt(variance)
            return (excess >= 0) | (np.isnan(excess) & ~is_single)

        starts, sizes = (part[self.strata[both]] for part in self._by_stratum)
        is_known = ~np.isnan(self._risk[both] + multiple + square)
        stops = starts + sizes
        found = first_passing(np.where(is_known, starts, stops), stops, may_pass)
        return (found - starts).reshape(2, -1)

    def _tried_passages(
        self, rows: Array, probabilities: Array, covariance: Array, critical: Array
    ) -> Array:
        """Count the event times before each limit of the curve first passes a level: (2, cells)."""
        counts = np.zeros((2, len(rows)), np.intp)
        for cells, segments, index in self._event_times(rows):
            own = segments.repeat(rows[cells])
            se = np.sqrt(self._log_variance(own, index, covariance))
            margin = segments.repeat(critical[cells]) * se
            level = segments.repeat(-np.log1p(-probabilities[cells]))
            log_ratio = np.log(self._risk[own] * self.baseline.cumhaz[index] / level)
            passed = np.array([log_ratio + margin, log_ratio - margin]) >= 0
            ranks = np.where(passed, segments.rank, segments.repeat(segments.sizes))
            counts[:, cells] = segments.min(ranks)
        return counts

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
        keys, groups = np.unique(paired_keys(self._kinds(rows), times), return_inverse=True)
        grid = Interpolation.of(self.log_risk[rows], 1.0, groups)
        at_nodes, *cells = self._of_log_risks(grid.nodes, keys[grid.groups])
        return grid.matrix @ at_nodes._summed_areas(*cells)

    def _kinds(self, rows: Array) -> Array:
        """Give one number to the rows whose curves differ only in risk."""
        return self.strata[rows]

    def _of_log_risks(self, log_risk: Array, keys: Array) -> tuple[StepCurves, Array, Array]:
        """Return curves with no gradient but the centre's, and cells: a key is (kind, time)."""
        strata = keys.real.astype(np.intp) % len(self.baseline.follow_up)
        gradient = self.baseline.centres[:, strata]
        curves = replace(self, log_risk=log_risk, gradient=gradient, strata=strata)
        return curves, np.arange(len(keys)), keys.imag

    def area_errors(
        self, rows: Array, times: Array, exact: Callable[[StepCurves, Array, Array], Array]
    ) -> Array:
        """Return ``exact(self, rows, times)``, by interpolation in the log risk if that is quicker.

        Its lines are minus the area's derivative by the log risk, then minus its gradient by the
        parameters, then any others that do not depend on the rows' ``gradient``.
        """
        if len(rows) < _MANY_AREAS or not self._differ_only_in_risk:
            return exact(self, rows, times)
        keys, groups = np.unique(paired_keys(self._kinds(rows), times), return_inverse=True)

        def at_nodes(log_risk: Array, own: Array) -> Array:
            found = exact(*self._of_log_risks(log_risk, keys[own]))
            return np.vstack([found[0] ** 2, found])  # a variance falls as fast as this square

        found = relative_values(at_nodes, self.log_risk[rows], groups)[1:]
        centred = self.gradient[:, rows] - self.baseline.centres[:, self.strata[rows]]
        found[1 : 1 + len(centred)] += found[0] * centred
        return found

    @property
    def _differ_only_in_risk(self) -> bool:
        """Whether the curves of one kind are one function of ``log_risk``."""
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
        found = self.area_errors(
            rows, times, lambda own, *cells: own._area_parts(*cells, influence)
        )
        q, cross = np.split(found[1:-1], 2)
        if influence is not None:
            covariance = influence.dfbeta @ influence.dfbeta.T
        return np.maximum(found[-1] + np.sum(q * (covariance @ q + 2 * cross), axis=0), 0.0)

    def _area_parts(self, rows: Array, times: Array, influence: RobustJumps | None) -> Array:
        """Return the lines of ``area_errors``. The last are those of ``RobustJumps.errors``."""
        base, p = self.baseline, len(self.gradient)
        found, order = np.zeros((2 * p + 2, len(rows))), np.arange(len(rows))
        is_separate = not isinstance(base, RowBaselines) and bool(influence and influence.by_strata)
        if influence is not None:
            layers = layers_of(self.strata[rows]) if is_separate else order
            order = np.argsort(layers, kind="stable")
            influence.check_passes(layers.max(initial=0) + 1)
        jumps = base.jumps_of(base.variance)
        for some, segments, index, pieces in self._areas(rows[order], times[order]):
            cells = order[some]
            own = segments.repeat(rows[cells])
            pieces = pieces * self._risk[own]
            later = segments.cumsum(pieces, reverse=True)
            found[0, cells] = segments.sum(base.cumhaz[index] * pieces)
            found[1 : p + 1, cells] = segments.sum(self._sensitivity(own, index) * pieces)
            if influence is None:
                found[-1, cells] = segments.sum(later**2 * jumps[index])
                continue
            if isinstance(base, RowBaselines):
                index, later = base.source[index], later * base.risk[index]
            found[p + 1 :, cells] = influence.errors(segments, index, later, is_separate)
        return found


@dataclass(frozen=True)
class RobustRowCurves(StepCurves):
    """Curves on ``RowBaselines``, whose sandwich does not follow from the fitted baseline's."""

    baseline: RowBaselines
    influence: RobustJumps

    def with_errors(self, rows: Array) -> StepCurves:
        self.influence.check_passes(self._by_stratum[1][self.strata[rows]].sum())
        return self

    def _log_variance(self, rows: Array, index: Array, covariance: Array) -> Array:
        base, variance = self.baseline, np.empty(len(rows))
        index = np.maximum(index, 0)
        self.influence.check_passes(len(rows))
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

    @property
    def by_strata(self) -> bool:
        """Whether a stratum's jumps depend on its own rows alone, given the coefficients."""
        return True

    def check_passes(self, count: float) -> None:
        """Refuse so many sums if they would take too long."""
        check_visits(count, len(self.units), "robust variances", "fitted rows")

    def _by_row(self, factor: Array) -> Array:
        sums, sets = self.sums, self.sums.sets
        by_row = -sums.risk * sets.accumulate(factor * sums.hazard_variance)
        by_row[:, : sets.n_events] += sets.ties.repeat(factor) * self._event_influence
        return by_row

    def _by_unit(self, factor: Array) -> Array:
        return sum_by(self.units, self._by_row(factor), self.dfbeta.shape[1])

    def influence(self, factor: Array) -> Array:
        """Return each unit's influence on ``factor @ jumps``: (sums, times) to (sums, units).

        The coefficients are taken as known. The jumps' gradient by them is ``-sums.hazard_exog``.
        """
        return self._by_unit(factor) * self.inflation

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Segments]:
        """Each row's pair of a stratum and a unit, each pair's unit, and each stratum's pairs."""
        count = self.dfbeta.shape[1]
        keys = self.sums.sets.row_strata.astype(np.int64) * count + self.units
        keys, pairs = np.unique(keys, return_inverse=True)
        return pairs, keys % count, Segments.of_runs(keys // count)

    def _errors_by_stratum(self, factor: Array) -> Array:
        """Return the ``errors`` of each stratum's part of each sum: (p + 1, sums, strata)."""
        pairs, units, strata = self._pairs
        by_pair = sum_by(pairs, self._by_row(factor), len(units))
        by_pair *= np.broadcast_to(self.inflation, self.dfbeta.shape[1])[units]
        return np.array([strata.sum(by_pair * line) for line in (*self.dfbeta[:, units], by_pair)])

    def errors(
        self, segments: Segments, index: Array, weights: Array, is_separate: bool = False
    ) -> Array:
        """Return the covariances of each ``sum(weights * jumps[index])``: (p + 1, segments).

        They are with the coefficients, and last with itself. If each sum ``is_separate``, within
        one stratum and ``by_strata``, then those of different strata share a pass.
        """
        sets, out = self.sums.sets, np.empty((len(self.dfbeta) + 1, segments.count))
        is_separate &= sets.by_stratum.count > 1
        strata = sets.by_stratum.owner[index[segments.starts]]
        layers = layers_of(strata) if is_separate else np.arange(segments.count)
        matrix = sparse.csr_matrix((weights, (segments.repeat(layers), index)))
        matrix.resize(matrix.shape[0], sets.count)
        for some in chunks(matrix.shape[0], len(self.units), 1 << 18):
            own = np.flatnonzero((layers >= some.start) & (layers < some.stop))
            factor = matrix[some].toarray()
            if is_separate:
                found = self._errors_by_stratum(factor)
                out[:, own] = found[:, layers[own] - some.start, strata[own]]
            else:
                by_unit = self.influence(factor)
                out[:, own] = np.vstack([self.dfbeta @ by_unit.T, np.sum(by_unit**2, axis=1)])
        return out

    def variance(self, segments: Segments, index: Array, weights: Array, q: Array) -> Array:
        """Return the variance of ``sum(weights * jumps[index]) + q' beta`` for each segment."""
        found, covariance = self.errors(segments, index, weights), self.dfbeta @ self.dfbeta.T
        return np.maximum(found[-1] + np.sum(q * (covariance @ q + 2 * found[:-1]), axis=0), 0.0)
