"""Step curves under a shared frailty, and their errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, chunks
from ..effects import EffectDistribution
from ..segments import Segments
from .averages import StepAverage
from .baseline import StepBaseline, baseline_of, with_exact_logs
from .efron_terms import EfronTerms
from .frailty import BaselineJumps, ProfileDerivatives
from .scaled_risks import MAX_LOG_RISK, ScaledRiskSets, stratum_medians
from .step_curves import StepCurves, quantile_level
from .varying_curves import RowBaselines

#: The rows times event times that one round of the search for a quantile's limits may take,
#: and about how many solves the two limits take in all when it must bisect.
_SEARCH_WORK, _SEARCH_SOLVES = 1_000_000, 30


def frailty_baseline(jumps: BaselineJumps, coefficients: Array) -> StepBaseline:
    """Return the cumulative hazard at a frailty of one. Its errors are found per prediction."""
    model = jumps.model
    log_jumps, shift = model.terms.by_time.softmax(jumps.unscaled_logs)[0], None
    if isinstance(model.sets, ScaledRiskSets):
        shift = stratum_medians(model.sets, model.partial.log_risks(coefficients))
        log_jumps += model.sets.by_stratum.repeat(shift)
    cumhaz = model.sets.by_stratum.cumsum(np.exp(np.clip(log_jumps, -MAX_LOG_RISK, MAX_LOG_RISK)))
    baseline = baseline_of(model.partial, coefficients, cumhaz)
    return baseline if shift is None else with_exact_logs(baseline, shift, log_jumps)


def _average(effects: EffectDistribution, clusters: Array, at_one: Array) -> tuple[Array, Array]:
    """Return the cumulative hazard over the effects, and its derivative by log ``at_one``."""

    def conditional(cells: Array, shift: Array) -> tuple[Array, Array]:
        cumhaz = at_one[cells] * np.exp(shift)
        return cumhaz, cumhaz

    with np.errstate(all="ignore"):
        return effects.average(clusters, conditional)


@dataclass(frozen=True)
class FrailtyStepCurves(StepCurves):
    """Step curves averaged over a cluster effect: the first one, if there are no ``clusters``."""

    effects: EffectDistribution
    clusters: Array | None

    def averaged(self, rows: Array, index: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard at event times, and its derivative by the log risk."""
        at_one = super()._at_events(rows, index)
        own = np.zeros(len(rows), np.intp) if self.clusters is None else self.clusters[rows]
        return _average(self.effects, own, at_one)

    def _at_events(self, rows: Array, index: Array) -> Array:
        return self.averaged(rows, index)[0]

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        starts, high = (part[self.strata[rows]] for part in self._by_stratum)
        low, level = np.zeros(len(rows), np.intp), quantile_level(probabilities)
        while len(active := np.flatnonzero(low < high)):  # bisect each row's event times
            middle = (low[active] + high[active]) // 2
            is_early = self._at_events(rows[active], starts[active] + middle) < level[active]
            low[active[is_early]], high[active[~is_early]] = middle[is_early] + 1, middle[~is_early]
        return self._time_at(rows, low)

    @property
    def _differ_only_in_risk(self) -> bool:
        return self.clusters is None and super()._differ_only_in_risk


def _transform(prior: EffectDistribution, at_one: Array) -> tuple[Array, Array]:
    """Return the survival averaged over a prior, and its derivative by log ``at_one``."""
    cumhaz, slope = _average(prior, np.zeros(at_one.size, np.intp), at_one.ravel())
    survival = np.exp(-cumhaz).reshape(at_one.shape)
    return survival, np.where(survival > 0, -survival * slope.reshape(at_one.shape), 0.0)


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

    def _shares(self, index: Array) -> Array:
        """Differentiate log H0 at these event times by the log jumps: (times, terms)."""
        baseline, sets = self.curves.baseline, self.terms.sets
        by_stratum, time = sets.by_stratum, self.terms.by_time.owner
        if isinstance(baseline, RowBaselines):
            weights = baseline.weights(index, sets.count)[:, time]
        else:
            last = index[:, None]
            weights = 1.0 * ((time <= last) & (time >= by_stratum.starts[by_stratum.owner[last]]))
        with np.errstate(divide="ignore"):
            logs = self.log_jumps + np.log(weights)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def _by_log_jump(self, segments: Segments, index: Array, by_jump: Array) -> Array:
        """Turn derivatives by the curves' jumps at ``index`` into those by the fit's log jumps.

        Each segment belongs to one estimate. The result is (segments, terms).
        """
        terms, baseline = self.terms.by_time, self.curves.baseline
        sizes = baseline.cumhaz - Segments.of_runs(baseline.strata).lag(baseline.cumhaz)
        source = baseline.source[index] if isinstance(baseline, RowBaselines) else index
        cells = segments.owner * terms.count + source
        by_time = np.bincount(cells, by_jump * sizes[index], segments.count * terms.count)
        return by_time.reshape(-1, terms.count)[:, terms.owner] * terms.softmax(self.log_jumps)[1]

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
        keys, position = np.unique(self._keys(rows, index), return_inverse=True)
        clusters, times = np.divmod(keys, len(self.curves.baseline.times))
        through_jumps = np.empty((len(self.covariance) + 1, len(keys)))
        for some in chunks(len(keys), len(self.terms.sets.order), 1 << 19):
            through_jumps[:, some] = self._through_jumps(self._shares(times[some]), clusters[some])
        cumhaz, slope, direct = self._direct(rows, index)
        return cumhaz, self._variance(slope / cumhaz, direct / cumhaz, through_jumps[:, position])

    def solves(self, method: str, rows: Array, points: Array) -> int:
        """Count, roughly for quantiles, the solves with K that these cells' limits take."""
        if method == "cumhaz":
            index = np.maximum(self.curves.locate(rows, points)[0], 0)
            return len(np.unique(self._keys(rows, index)))
        if method == "rmst":
            return len(rows)
        every = len(np.unique(self._clusters(rows))) * len(self.curves.baseline.times)
        return min(every, _SEARCH_SOLVES * len(rows))

    def log_cumhaz_variance(self, rows: Array, times: Array) -> Array:
        """Return the variance of the log of ``cumhaz``."""
        index, factor = self.curves.locate(rows, times)
        return factor * self._log_variance(rows, np.maximum(index, 0))[1]

    def rmst_variance(self, rows: Array, times: Array) -> Array:
        """Return the variance of ``rmst``, whose change is minus the sum of area times dH."""
        variance = np.zeros(len(rows))
        for some in chunks(len(rows), len(self.terms.sets.order), 1 << 19):
            own = rows[some]
            for cells, segments, index, areas in self.curves._areas(own, times[some]):
                slope, direct = self._direct(segments.repeat(own[cells]), index)[1:]
                weights = np.where(areas > 0, areas * slope, 0.0)
                total = segments.sum(weights)
                weights /= segments.repeat(np.where(total > 0, total, 1.0))
                by_jump = segments.cumsum(
                    weights / self.curves.baseline.cumhaz[index], reverse=True
                )
                shares = self._by_log_jump(segments, index, by_jump)
                variance[some.start + cells] = self._variance(
                    total,
                    segments.sum(np.where(areas > 0, areas * direct, 0.0)),
                    self._through_jumps(shares, self._clusters(own[cells])),
                )
        return np.where(np.isnan(self.curves.locate(rows, times)[1]), np.nan, variance)

    def average(self, weights: Array, times: Array, is_area: bool) -> tuple[Array, Array, Array]:
        """Return the rows' survivals or areas, and their mean's gradient and influences.

        The influences act through the baseline at known parameters.
        """
        curves, base, strata = self.curves, self.curves.baseline, self.curves.strata
        own = np.zeros(len(strata), np.intp) if curves.clusters is None else curves.clusters

        def under(priors: EffectDistribution) -> StepAverage:
            parts = []
            for prior, shares in priors.mixture():
                arguments = weights * shares[own], times, is_area, partial(_transform, prior)
                part = StepAverage.of(base, curves.log_risk, strata, *arguments)
                parts.append(
                    (part.by_row * shares[own], part.by_log_risk, part.by_cumhaz, part.by_jump)
                )
            return StepAverage(*(sum(values) for values in zip(*parts, strict=True)))

        found = under(curves.effects)
        segments = Segments(np.full(len(times), len(base.times)))
        by_log_jump = self._by_log_jump(segments, segments.rank, found.by_jump.ravel())
        gradient, influence = self._through_baseline(by_log_jump)
        if isinstance(base, RowBaselines):
            direct = found.by_cumhaz @ base.cumhaz_gradient.T
        else:
            direct = found.by_log_risk @ (curves.gradient - base.centres[:, strata]).T
        gradient[:, : direct.shape[1]] += direct
        for j, (above, below, step) in self.priors.items():
            gradient[:, j] += (under(above).by_row - under(below).by_row) @ weights / (2 * step)
        return found.by_row, gradient, influence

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

    def _through_jumps(self, shares: Array, clusters: Array) -> Array:
        profiled, jumps, model = self.profiled, self.profiled.jumps, self.profiled.model
        gradient, known = -profiled.sensitivity @ shares.T, np.zeros(len(shares))
        if self.posterior_variance is not None:
            chosen = (clusters[:, None] == model.present) / jumps.marginal.d_h
            by_frailty = jumps.times_jacobian(chosen * jumps.marginal.d_hh)
            shares, known = shares + by_frailty, self.posterior_variance[clusters]
            gradient -= profiled.sensitivity @ by_frailty.T
            gradient[:-1] += profiled.d_cumhaz @ (chosen * jumps.marginal.d_hh).T
            gradient[-1] += chosen @ np.nan_to_num(jumps.marginal.d_h_theta)
        known = known + np.einsum("ks,ks->k", shares, jumps.solve(shares, 1e-6))
        return np.vstack([model.space.inverse.T @ gradient, known])

    def _through_baseline(self, by_log_jump: Array) -> tuple[Array, Array]:
        jumps, model = self.profiled.jumps, self.profiled.model
        influence = np.zeros((len(by_log_jump), model.n_clusters))
        by_row = jumps.residuals(jumps.solve(by_log_jump, 1e-9))
        influence[:, model.present] = model.by_cluster(by_row)
        return -by_log_jump @ self.profiled.sensitivity.T @ model.space.inverse, influence
