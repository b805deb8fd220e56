"""Step curves under a shared frailty, and their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, chunks
from ..effects import EffectDistribution
from .baseline import StepBaseline, baseline_of, with_exact_logs
from .frailty import BaselineJumps, ProfileDerivatives
from .scaled_risks import MAX_LOG_RISK, ScaledRiskSets, stratum_medians
from .step_curves import StepCurves, quantile_level
from .varying_curves import RowBaselines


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

        def conditional(cells: Array, shift: Array) -> tuple[Array, Array]:
            cumhaz = at_one[cells] * np.exp(shift)
            return cumhaz, cumhaz

        with np.errstate(all="ignore"):
            return self.effects.average(own, conditional)

    def _at_events(self, rows: Array, index: Array) -> Array:
        return self.averaged(rows, index)[0]

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        counts = np.zeros(len(rows), np.intp)
        for cells, segments, index in self._event_times(rows):
            level = segments.repeat(quantile_level(probabilities[cells]))
            cumhaz = self._at_events(segments.repeat(rows[cells]), index)
            counts[cells] = segments.sum(1.0 * (cumhaz < level))
        return self._time_at(rows, counts)


def log_hazard_sensitivity(
    profiled: ProfileDerivatives, index: Array, clusters: Array | None, baseline: StepBaseline
) -> tuple[Array, Array]:
    """Return the variance and gradient of log H0 at the event times ``index``.

    With ``clusters``, the log of each one's posterior mean frailty is added to log H0. The variance
    takes the parameters as known, and the gradient is by the working parameters.
    """
    jumps, model = profiled.jumps, profiled.model
    by_stratum, time = model.sets.by_stratum, model.terms.by_time.owner
    known, gradient = np.empty(len(index)), np.zeros((len(profiled.sensitivity), len(index)))
    for some in chunks(len(index), len(jumps.risk), 1 << 19):
        if isinstance(baseline, RowBaselines):
            weights = baseline.weights(index[some], model.sets.count)[:, time]
        else:
            last = index[some, None]
            weights = 1.0 * ((time <= last) & (time >= by_stratum.starts[by_stratum.owner[last]]))
        with np.errstate(divide="ignore"):
            logs = jumps.unscaled_logs + np.log(weights)
        by_jump = np.exp(logs - logs.max(axis=1, keepdims=True))
        by_jump /= by_jump.sum(axis=1, keepdims=True)
        if clusters is not None:
            chosen = (clusters[some, None] == model.present) / jumps.marginal.d_h
            by_jump += jumps.times_jacobian(chosen * jumps.marginal.d_hh)
            gradient[:-1, some] = profiled.d_cumhaz @ (chosen * jumps.marginal.d_hh).T
            gradient[-1, some] = chosen @ np.nan_to_num(jumps.marginal.d_h_theta)
        known[some] = np.einsum("ks,ks->k", by_jump, jumps.solve(by_jump, 1e-6))
        gradient[:, some] -= profiled.sensitivity @ by_jump.T
    return known, gradient
