"""Predicted curves whose errors allow for the estimated censoring curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.compat import UnavailableError
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.cox import baseline as cox_baseline
from ...core.cox.baseline import StepBaseline
from ...core.cox.step_curves import StepCurves
from ...core.cox.subdistribution import SubdistributionSets
from ...core.cox.subdistribution_jumps import SubdistributionJumps
from ...core.cox.varying_curves import RowBaselines
from ...formula.new_data import NewData
from ..cox.curves import CoxPredictor

#: The baseline's errors are kept without the rows if they take this many visits to a row at most,
#: or this few passes over all of them.
_MOST_WORK, _FEW_PASSES = 3e7, 100


@dataclass(frozen=True)
class _CurvesWithInfluence(StepCurves):
    """Curves that compute the baseline's errors only at the event times where they are wanted."""

    jumps: SubdistributionJumps

    def _with_errors_at(self, index: Array) -> StepCurves:
        baseline = self.jumps.with_errors(self.baseline, index)
        return StepCurves(baseline, self.log_risk, self.gradient, self.strata)

    def with_errors(self, rows: Array) -> StepCurves:
        is_wanted = np.isin(self.baseline.strata, self.strata[rows])
        return self._with_errors_at(np.flatnonzero(is_wanted))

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
