"""Step curves under a shared frailty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, chunks, paired_keys
from ..effects import EffectDistribution
from ..segments import Segments
from .averages import AreaNodes
from .baseline import StepBaseline, baseline_of, with_exact_logs
from .frailty import BaselineJumps
from .limits.search import first_reaching
from .scaled_risks import MAX_LOG_RISK, ScaledRiskSets, stratum_medians
from .step_curves import StepCurves, quantile_level
from .varying_curves import RowBaselines

#: With fewer conditional areas, or event times, interpolation in the baseline saves nothing.
_MANY_CELLS = 400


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


@dataclass(frozen=True)
class FrailtyStepCurves(StepCurves):
    """Step curves averaged over a cluster effect: the first one, if there are no ``clusters``."""

    effects: EffectDistribution
    clusters: Array | None

    def averaged(self, rows: Array, index: Array) -> tuple[Array, Array]:
        """Return the cumulative hazard at event times, and its derivative by the log risk."""
        at_one = super()._at_events(rows, index)
        own = np.zeros(len(rows), np.intp) if self.clusters is None else self.clusters[rows]
        return self.effects.proportional(own, at_one)

    def _at_events(self, rows: Array, index: Array) -> Array:
        return self.averaged(rows, index)[0]

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        starts, sizes = (part[self.strata[rows]] for part in self._by_stratum)
        level = quantile_level(probabilities)
        found = first_reaching(
            starts, starts + sizes, lambda own, at: ~(self._at_events(rows[own], at) < level[own])
        )
        return self._time_at(rows, found - starts)

    def rmst(self, rows: Array, times: Array) -> Array:
        areas, (groups, rest) = np.empty(len(rows)), self.shared_areas(rows, times)
        areas[rest] = super().rmst(rows[rest], times[rest])
        for cells in groups:
            nodes = AreaNodes.of(self.baseline, self.strata[rows[cells[0]]], times[cells[0]])
            for some, survival, _ in self.at_nodes(rows[cells], nodes):
                areas[cells[some]] = nodes.before + survival @ nodes.widths
        return areas

    def shared_areas(self, rows: Array, times: Array) -> tuple[list[Array], Array]:
        """Return the large groups of conditional cells with one stratum and time, and the rest."""
        base, is_left, groups = self.baseline, np.ones(len(rows), dtype=bool), []
        is_plain = base.log_cumhaz is None and not isinstance(base, RowBaselines)
        if (
            self.clusters is not None
            and self.clusters.any()
            and is_plain
            and len(rows) >= _MANY_CELLS
        ):
            usable = (self.locate(rows, times)[1] == 1) & ~self.far_rows[rows]
            usable &= self._by_stratum[1][self.strata[rows]] >= _MANY_CELLS
            cells = np.flatnonzero(usable)
            keys = paired_keys(self.strata[rows[cells]], times[cells])
            order = np.argsort(keys, kind="stable")
            runs = Segments.of_runs(keys[order])
            for j in np.flatnonzero(runs.sizes >= _MANY_CELLS):
                groups.append(cells[order[runs.starts[j] : runs.stops[j]]])
                is_left[groups[-1]] = False
        return groups, np.flatnonzero(is_left)

    def at_nodes(self, rows: Array, nodes: AreaNodes) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some rows, their survival at the nodes, and minus its slope in the log risk."""
        assert self.clusters is not None
        for some in chunks(len(rows), len(nodes.levels), 1 << 16):
            at_one = self._risk[rows[some], None] * nodes.levels
            own = self.clusters[rows[some]].repeat(len(nodes.levels))
            survival, slope = averaged_transform(self.effects, at_one, own)
            yield some, survival, -slope

    def _kinds(self, rows: Array) -> Array:
        own = 0 if self.clusters is None else self.clusters[rows].astype(np.int64)
        return own * len(self.baseline.follow_up) + self.strata[rows]

    def _of_log_risks(self, log_risk: Array, keys: Array) -> tuple[StepCurves, Array, Array]:
        clusters = keys.real.astype(np.int64) // len(self.baseline.follow_up)
        return StepCurves._of_log_risks(replace(self, clusters=clusters), log_risk, keys)


def averaged_transform(
    prior: EffectDistribution, at_one: Array, clusters: Array | None = None
) -> tuple[Array, Array]:
    """Return the survival averaged over a prior, and its derivative by log ``at_one``."""
    own = np.zeros(at_one.size, np.intp) if clusters is None else clusters
    cumhaz, slope = prior.proportional(own, at_one.ravel())
    survival = np.exp(-cumhaz).reshape(at_one.shape)
    return survival, np.where(survival > 0, -survival * slope.reshape(at_one.shape), 0.0)
