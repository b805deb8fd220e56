"""The errors of step curves under a shared frailty."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from ...exceptions import DataError
from ..arrays import Array, chunks
from ..effects import EffectDistribution
from ..segments import Segments
from .averages import AreaNodes, StepAverage
from .efron_terms import EfronTerms
from .frailty import ProfileDerivatives
from .frailty_curves import FrailtyStepCurves, averaged_transform
from .limits.frailty_covariance import FrailtyCovariance
from .limits.jump_table import JumpCovariance, JumpTable
from .limits.low_rank import RunningSums
from .limits.work import layers_of
from .varying_curves import RowBaselines

#: The rows times event times that one round of the search for a quantile's limits may take,
#: and about how many solves the two limits take in all when it must bisect.
_SEARCH_WORK, _SEARCH_SOLVES = 1_000_000, 30
#: About how many nodes that interpolation has, each of which takes a solve.
_AREA_SOLVES = 200
#: Up to this many solves times rows, each sum of jumps has its own solve.
_EXACT_WORK = 1_000_000
#: Limits take a pass of conjugate gradients for each distinct time: this bounds times by rows.
MAX_LIMIT_WORK = 500_000_000


@dataclass(frozen=True)
class StepCurveErrors(ABC):
    """Delta-method errors of step curves with random effects. Each sum of jumps takes a solve."""

    curves: FrailtyStepCurves
    covariance: Array
    conditional: bool
    #: For averaged curves, by parameter: the priors a step above and below it, and that step.
    priors: dict[int, tuple[EffectDistribution, EffectDistribution, float]]
    terms: EfronTerms
    log_jumps: Array  # of each term, for a log risk of zero
    #: The errors at all event times, once a request has needed so many.
    table: JumpTable | None = field(default=None, kw_only=True)

    @abstractmethod
    def _jump_covariance(self) -> JumpCovariance | None:
        """Return the errors of all the log jumps, unless they cannot serve these curves."""

    def _parts(self, rows: Array) -> Array:
        """Label the cells so that those with different labels can share a solve."""
        return np.zeros(len(rows), np.intp)

    def _through_sums(self, shares: sparse.csr_matrix, rows: Array) -> Array:
        """Return ``_through_jumps`` for a line of shares for each of these rows."""
        found = np.empty((len(self.covariance) + 1, len(rows)))
        for some in chunks(len(rows), len(self.terms.sets.order), 1 << 19):
            found[:, some] = self._through_jumps(shares[some].toarray(), self._clusters(rows[some]))
        return found

    def _batches(self, rows: Array) -> Iterator[Array]:
        """Yield the cells of a few solves at a time."""
        layers = layers_of(self._parts(rows))
        order = np.argsort(layers, kind="stable")
        edges = np.append(0, np.cumsum(np.bincount(layers)))
        for some in chunks(len(edges) - 1, len(self.terms.sets.order), 1 << 19):
            yield order[edges[some.start] : edges[some.stop]]

    def _affordable(self, solves: int, what: str, argument: str) -> None:
        """Refuse so many solves if they would take too long."""
        nobs = len(self.terms.sets.order)
        if solves * nobs > MAX_LIMIT_WORK:
            raise DataError(
                f"Limits at {solves:,} {what} would take too long on {nobs:,} rows: their "
                f"product may be {MAX_LIMIT_WORK:,} at most. Ask for fewer {argument}."
            )

    def _solves(self, rows: Array) -> int:
        return int(np.bincount(self._parts(rows)).max(initial=0))

    def _tabulated(self, solves: int) -> StepCurveErrors:
        """Add the ``table``, if it is quicker than so many solves and is not too large."""
        base, nobs = self.curves.baseline, len(self.terms.sets.order)
        is_plain = base.log_cumhaz is None and not isinstance(base, RowBaselines)
        if self.table is not None or not is_plain or solves * nobs <= _EXACT_WORK:
            return self
        if (covariance := self._jump_covariance()) is None:
            return self
        sums = RunningSums.of(self.terms, self.log_jumps)
        return replace(self, table=JumpTable.of(covariance, sums, solves))

    @abstractmethod
    def _through_jumps(self, shares: Array, clusters: Array) -> Array:
        """Return the gradient of a weighted mean of log H0 and, as a last row, its variance.

        The variance takes the parameters as known. For conditional curves, the cluster's effect is
        added to log H0.
        """

    @abstractmethod
    def _through_baseline(self, by_log_jump: Array) -> tuple[Array, Array]:
        """Return the gradient of sums of the log jumps, and the influences at known parameters."""

    def _clusters(self, rows: Array) -> Array:
        clusters = self.curves.clusters if self.conditional else None
        return np.zeros(len(rows), np.intp) if clusters is None else clusters[rows]

    def _shares(self, index: Array) -> sparse.csr_matrix:
        """Differentiate log H0 at these event times by the log jumps: (times, terms)."""
        baseline, sets, by_time = self.curves.baseline, self.terms.sets, self.terms.by_time
        if isinstance(baseline, RowBaselines):
            with np.errstate(divide="ignore"):
                logs = np.log(baseline.weights(index, sets.count)[:, by_time.owner])
            return sparse.csr_matrix(special.softmax(self.log_jumps + logs, axis=1))
        first = by_time.starts[sets.by_stratum.starts[sets.by_stratum.owner[index]]]
        segments = Segments(by_time.stops[index] - first)
        terms = segments.repeat(first) + segments.rank
        parts = segments.softmax(self.log_jumps[terms])[1], terms, np.append(0, segments.stops)
        return sparse.csr_matrix(parts, shape=(len(index), by_time.length))

    def _by_log_jump(self, segments: Segments, index: Array, by_jump: Array) -> sparse.csr_matrix:
        """Turn derivatives by the curves' jumps at ``index`` into those by the fit's log jumps.

        Each segment belongs to one estimate. The result is (segments, terms).
        """
        terms, baseline = self.terms.by_time, self.curves.baseline
        source = baseline.source[index] if isinstance(baseline, RowBaselines) else index
        parts = by_jump * baseline.jumps_of(baseline.cumhaz)[index], (segments.owner, source)
        by_time = sparse.csr_matrix(parts, shape=(segments.count, terms.count))
        shares = terms.softmax(self.log_jumps)[1]
        return by_time @ sparse.csr_matrix(
            (shares, np.arange(terms.length), np.append(0, terms.stops))
        )

    def _direct(self, rows: Array, index: Array) -> tuple[Array, Array, Array]:
        """Return H and its derivatives by the log risk and the parameters, at fixed jumps."""
        cumhaz, slope = self.curves.averaged(rows, index)
        gradient = np.zeros((len(self.covariance), len(rows)))
        by_coefficients = slope * self.curves.log_cumhaz_gradient(rows, index)
        gradient[: len(by_coefficients)] = by_coefficients
        for j, (*priors, step) in self.priors.items():
            above, below = (
                replace(self.curves, effects=p).averaged(rows, index)[0] for p in priors
            )
            gradient[j] = (above - below) / (2 * step)
        return cumhaz, slope, gradient

    def _variance(self, slope: Array, direct: Array, through_jumps: Array) -> Array:
        gradient = direct + slope * through_jumps[:-1]
        from_params = np.sum(gradient * (self.covariance @ gradient), axis=0)
        return slope**2 * through_jumps[-1] + from_params

    def _keys(self, rows: Array, index: Array) -> Array:
        return self._clusters(rows) * len(self.curves.baseline.times) + index

    def _log_variance(self, rows: Array, index: Array) -> tuple[Array, Array]:
        """Return H at event times, and the variance of its log."""
        if self.table is not None:
            through_jumps = self.table.at(index, self._clusters(rows))
        else:
            keys = self._keys(rows, index)
            _, first, position = np.unique(keys, return_index=True, return_inverse=True)
            found = np.empty((len(self.covariance) + 1, len(first)))
            for some in self._batches(rows[first]):
                cells = first[some]
                found[:, some] = self._through_sums(self._shares(index[cells]), rows[cells])
            through_jumps = found[:, position]
        cumhaz, slope, direct = self._direct(rows, index)
        return cumhaz, self._variance(slope / cumhaz, direct / cumhaz, through_jumps)

    def log_cumhaz_variance(self, rows: Array, times: Array) -> Array:
        """Return the variance of the log of ``cumhaz``."""
        index, factor = self.curves.locate(rows, times)
        variance, cells = factor * 0.0, np.flatnonzero(factor == 1)
        rows, index = rows[cells], index[cells]
        distinct = rows[np.unique(self._keys(rows, index), return_index=True)[1]]
        errors = self._tabulated(solves := self._solves(distinct))
        if errors.table is None:
            self._affordable(solves, "distinct times", "`times`")
        variance[cells] = errors._log_variance(rows, index)[1]
        return variance

    def rmst_variance(self, rows: Array, times: Array) -> Array:
        """Return the variance of ``rmst``, whose change is minus the sum of area times dH."""

        def exact(curves: Any, *cells: Array) -> Array:
            return replace(self, curves=curves)._area_parts(*cells)

        found = self.curves.area_errors(rows, times, exact)
        variance = found[-1] + np.sum(found[1:-1] * (self.covariance @ found[1:-1]), axis=0)
        return np.where(np.isnan(self.curves.locate(rows, times)[1]), np.nan, variance)

    def _area_parts(self, rows: Array, times: Array) -> Array:
        """Return the lines of ``area_errors``. The last is the variance at known parameters."""
        self._affordable(self._solves(rows), "points of the curves", "rows or `times`")
        found = np.zeros((len(self.covariance) + 2, len(rows)))
        for batch in self._batches(rows):
            done, shares = [], []
            for some, segments, index, areas in self.curves._areas(rows[batch], times[batch]):
                cells = batch[some]
                slope, direct = self._direct(segments.repeat(rows[cells]), index)[1:]
                weights = np.where(areas > 0, areas * slope, 0.0)
                found[0, cells] = total = segments.sum(weights)
                found[1:-1, cells] = segments.sum(np.where(areas > 0, areas * direct, 0.0))
                weights = weights / segments.repeat(np.where(total > 0, total, 1.0))
                later = segments.cumsum(weights / self.curves.baseline.cumhaz[index], reverse=True)
                shares.append(self._by_log_jump(segments, index, later))
                done.append(cells)
            if done:
                cells = np.concatenate(done)
                through_jumps = self._through_sums(sparse.vstack(shares, "csr"), rows[cells])
                found[1:-1, cells] += found[0, cells] * through_jumps[:-1]
                found[-1, cells] = found[0, cells] ** 2 * through_jumps[-1]
        return found

    def average(self, weights: Array, times: Array, is_area: bool) -> tuple[Array, Array, Array]:
        """Return the rows' survivals or areas, and their mean's gradient and influences.

        The influences act through the baseline at known parameters.
        """
        curves, base, strata = self.curves, self.curves.baseline, self.curves.strata
        own = np.zeros(len(strata), np.intp) if curves.clusters is None else curves.clusters

        def under(priors: EffectDistribution) -> StepAverage:
            parts = []
            for prior, shares in priors.mixture():
                arguments = (
                    weights * shares[own],
                    times,
                    is_area,
                    partial(averaged_transform, prior),
                )
                part = StepAverage.of(base, curves.log_risk, strata, *arguments)
                parts.append(
                    (part.by_row * shares[own], part.by_log_risk, part.by_cumhaz, part.by_jump)
                )
            return StepAverage(*(sum(values) for values in zip(*parts, strict=True)))

        found = under(curves.effects)
        segments = Segments(np.full(len(times), len(base.times)))
        by_log_jump = self._by_log_jump(segments, segments.rank, found.by_jump.ravel()).toarray()
        gradient, influence = self._through_baseline(by_log_jump)
        if isinstance(base, RowBaselines):
            direct = found.by_cumhaz @ base.cumhaz_gradient.T
        else:
            direct = found.by_log_risk @ (curves.gradient - base.centres[:, strata]).T
        gradient[:, : direct.shape[1]] += direct
        for j, (above, below, step) in self.priors.items():
            gradient[:, j] += (under(above).by_row - under(below).by_row) @ weights / (2 * step)
        return found.by_row, gradient, influence

    def for_quantiles(self, rows: Array) -> StepCurveErrors:
        """Return the errors ready for ``quantile_limits``, or refuse if those take too long."""
        curves = self.curves
        keys = self._clusters(rows) * len(curves.baseline.follow_up) + curves.strata[rows]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        # Cells of one cluster and stratum share the solves at its event times.
        each = np.minimum(
            _SEARCH_SOLVES * counts, curves._by_stratum[1][curves.strata[rows[first]]]
        )
        solves = int(np.bincount(self._parts(rows[first]), each).max(initial=0))
        errors = self._tabulated(solves)
        if errors.table is None:
            self._affordable(solves, "points of the curves", "rows or `q`")
        return errors

    def quantile_limits(self, rows: Array, probabilities: Array, critical: Array | float) -> Array:
        """Return the times at which the curve's two limits pass the same level: (cells, 2).

        Small data have every event time tried. On large data, whose limits rise steadily, the
        search narrows in a few rounds of evenly spaced times.
        """
        curves, both = self.curves, rows.repeat(2)
        multiple = np.outer(np.broadcast_to(critical, len(rows)), [1, -1]).ravel()
        level = np.log(-np.log1p(-probabilities)).repeat(2)
        starts, high = (part[curves.strata[both]] for part in curves._by_stratum)
        # Times before `low` have not passed the level, and the one at `high` has, if there is one.
        low = np.zeros(len(both), np.intp)
        work = len(self.terms.sets.order) * len(np.unique(self._clusters(rows))) + len(both)
        width = max(_SEARCH_WORK // max(work, 1), 1)
        while len(cells := np.flatnonzero(low < high)):
            gaps = (high - low)[cells]
            segments = Segments(np.minimum(gaps, width))
            own = segments.repeat(cells)
            spacing = segments.repeat(gaps + 1) * (segments.rank + 1)
            ranks = low[own] + spacing // segments.repeat(segments.sizes + 1) - 1
            cumhaz, variance = self._log_variance(both[own], starts[own] + ranks)
            passed = np.log(cumhaz) + multiple[own] * np.sqrt(variance) >= level[own]
            high[cells] = segments.min(np.where(passed, ranks, high[own]))
            low[cells] = -segments.min(-np.where(ranks < high[own], ranks + 1, low[own]))
        return curves._time_at(both, high).reshape(-1, 2)


@dataclass(frozen=True)
class FrailtyCurveErrors(StepCurveErrors):
    """The errors under a shared frailty, from the information K on the log jumps."""

    profiled: ProfileDerivatives  # without recentring
    #: For conditional curves, the posterior variance of each cluster's log frailty.
    posterior_variance: Array | None

    def _jump_covariance(self) -> FrailtyCovariance:
        return FrailtyCovariance(self.profiled, self.posterior_variance)

    def _parts(self, rows: Array) -> Array:
        if isinstance(self.curves.baseline, RowBaselines):
            return super()._parts(rows)
        clusters = self._clusters(rows) if self.conditional else None
        return self._jump_covariance().parts(self.curves.strata[rows], clusters)

    def _through_jumps(self, shares: Array, clusters: Array) -> Array:
        parts = np.zeros(len(clusters), np.intp)
        return self._jump_covariance().of_sums(sparse.csr_matrix(shares), clusters, parts)

    def _through_sums(self, shares: sparse.csr_matrix, rows: Array) -> Array:
        return self._jump_covariance().of_sums(shares, self._clusters(rows), self._parts(rows))

    def rmst_variance(self, rows: Array, times: Array) -> Array:
        curves, (groups, rest) = self.curves, self.curves.shared_areas(rows, times)
        variance, covariance = np.empty(len(rows)), self._jump_covariance()
        clusters = np.unique(self._clusters(np.delete(rows, rest)))
        table = self._tabulated(len(clusters)).table
        solves = _AREA_SOLVES * len(groups) + len(clusters) * (table is None)
        if not groups or solves > self._solves(rows):
            return super().rmst_variance(rows, times)
        self._affordable(solves, "points of the curves", "rows or `times`")
        variance[rest] = super().rmst_variance(rows[rest], times[rest])
        of_effects = np.zeros((len(self.covariance) + 1, covariance.n_clusters))
        if table is None:
            none = sparse.csr_matrix((len(clusters), len(self.log_jumps)))
            of_effects[:, clusters] = covariance.of_sums(none, clusters, 0 * clusters)
        else:
            of_effects = table.of_effects()
        del table
        sums = RunningSums.of(self.terms, self.log_jumps)
        for cells in groups:
            stratum = curves.strata[rows[cells[0]]]
            nodes = AreaNodes.of(curves.baseline, stratum, times[cells[0]])
            gradient, gram, with_effects = covariance.of_means(sums, nodes.weights)
            for some, _, slope in curves.at_nodes(rows[cells], nodes):
                own = rows[cells[some]]
                total, theirs = slope @ nodes.widths, self._clusters(own)
                direct = gradient @ slope.T
                direct[:-1] += total * curves.log_cumhaz_gradient(own, own)
                crossed = np.sum(slope * with_effects[theirs], axis=1)
                variance[cells[some]] = self._variance(total, direct, of_effects[:, theirs])
                variance[cells[some]] += np.sum(slope @ gram * slope, axis=1) + 2 * total * crossed
        return variance

    def _through_baseline(self, by_log_jump: Array) -> tuple[Array, Array]:
        jumps, model = self.profiled.jumps, self.profiled.model
        influence = np.zeros((len(by_log_jump), model.n_clusters))
        by_row = jumps.residuals(jumps.solve(by_log_jump, 1e-9))
        influence[:, model.present] = model.by_cluster(by_row)
        return -by_log_jump @ self.profiled.sensitivity.T @ model.space.inverse, influence
