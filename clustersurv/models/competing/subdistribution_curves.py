"""Predicted curves whose errors allow for the estimated censoring curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.compat import UnavailableError
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.cox import baseline as cox_baseline
from ...core.cox.baseline import StepBaseline
from ...core.cox.limits.search import first_reaching
from ...core.cox.step_curves import StepCurves
from ...core.cox.subdistribution import SubdistributionSets
from ...core.cox.subdistribution_jumps import SubdistributionJumps
from ...core.cox.varying_curves import RowBaselines
from ...formula.new_data import NewData
from ..cox.curves import CoxPredictor

#: The baseline's errors are kept without the rows if they take this many visits to a row at most,
#: or this few passes over all of them.
_MOST_WORK, _FEW_PASSES = 3e7, 100
#: Beyond so many visits, a few quantiles' limits are bisected, each in about so many passes.
_EXHAUSTIVE, _SEARCH_PASSES = 3e8, 35


@dataclass(frozen=True)
class _CurvesWithInfluence(StepCurves):
    """Curves that compute the baseline's errors only at the event times where they are wanted."""

    jumps: SubdistributionJumps

    def _with_errors_at(self, index: Array) -> StepCurves:
        baseline = self.jumps.with_errors(self.baseline, index)
        return StepCurves(baseline, self.log_risk, self.gradient, self.strata)

    def with_errors(self, rows: Array) -> StepCurves:
        index = np.flatnonzero(np.isin(self.baseline.strata, self.strata[rows]))
        passes, searched = self.jumps.work(index), _SEARCH_PASSES * len(rows)
        if passes * len(self.jumps.units) <= _EXHAUSTIVE or passes <= 10 * searched:
            return self._with_errors_at(index)
        self.jumps.check_passes(searched)
        return self

    def _searched_passages(
        self, rows: Array, probabilities: Array, covariance: Array, critical: Array
    ) -> Array:
        """Bisect, since each time tried takes a pass. On large data the limits rise steadily."""
        both, multiple = np.tile(rows, 2), np.append(critical, -critical)
        level = np.tile(-np.log1p(-probabilities), 2)

        def has_passed(cells: Array, index: Array) -> Array:
            se = np.sqrt(self._log_variance(both[cells], index, covariance))
            return (
                np.log(self._at_events(both[cells], index) / level[cells]) >= -multiple[cells] * se
            )

        starts, sizes = (part[self.strata[both]] for part in self._by_stratum)
        return (first_reaching(starts, starts + sizes, has_passed) - starts).reshape(2, -1)

    _tried_passages = _searched_passages

    def _log_variance(self, rows: Array, index: Array, covariance: Array) -> Array:
        index = np.maximum(index, 0)
        return self._with_errors_at(np.unique(index))._log_variance(rows, index, covariance)


class SubdistributionPredictor(CoxPredictor):
    """Predicts step curves, with variances that allow for the baseline and the censoring curves."""

    def _robust_jumps(self) -> SubdistributionJumps:
        (units, dfbeta), sums = self._robust_parts(), self.risk_set_sums()
        assert units is not None
        own = units[sums.sets.order]
        return SubdistributionJumps(sums, own, dfbeta, self.fit.inflation(), all_units=units)

    def step_baseline(self) -> StepBaseline:
        """Return the baseline. It has its errors, and so ``cross``, only once they are stored."""

        def estimate() -> StepBaseline:
            kernel, params = self._partial
            if isinstance(kernel.sets, SubdistributionSets) and kernel.sets.curves is None:
                return CoxPredictor(self.fit).step_baseline()  # nothing competes
            return cox_baseline.step_baseline(kernel, params, None, None)

        return self.fit.cached(CacheKey.COX_BASELINE, estimate)

    def store_baseline(self) -> None:
        baseline = self.step_baseline()
        if baseline.cross is None and len(self.fit.sample):
            jumps, every = self._robust_jumps(), np.arange(len(baseline.times))
            if jumps.work(every) <= max(_MOST_WORK / len(self.fit.sample), _FEW_PASSES):
                self.fit.cache[CacheKey.COX_BASELINE] = jumps.with_errors(baseline, every)

    def _curves_for_variance(self, new: NewData) -> StepCurves:
        curves = self.curves(new, None)
        if isinstance(curves.baseline, RowBaselines):
            return super()._curves_for_variance(new)
        if curves.baseline.cross is None and len(self.fit.sample):
            parts = curves.baseline, curves.log_risk, curves.gradient, curves.strata
            return _CurvesWithInfluence(*parts, self._robust_jumps())
        if curves.baseline.cross is None:
            raise UnavailableError(
                "The limits of this large fit's curves need the rows, which `remove_data` has "
                "removed. Keep the rows, or call `predict` for the curves alone."
            )
        return curves
