"""The results of Fine and Gray's model: predicted incidence, and what it cannot give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...base.compat import UnavailableError
from ...base.prediction.request import Request
from ...base.requirements import has_fractional_weights
from ...base.results.results import SurvivalResults
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.cox import baseline as cox_baseline
from ...core.cox.baseline import StepBaseline
from ...core.cox.step_curves import StepCurves
from ...core.cox.subdistribution import SubdistributionSets
from ...core.cox.subdistribution_jumps import SubdistributionJumps
from ...core.cox.varying_curves import RowBaselines
from ...formula.columns.values import label_text
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..cox.curves import CoxPredictor

#: The baseline's errors are kept without the rows if they take this many visits to a row at most,
#: or this few passes over all of them.
_MOST_WORK, _FEW_PASSES = 3e7, 100


def check_quantity(which: Any) -> None:
    """Refuse the predictions that would need a model of every cause."""
    if isinstance(which, str) and which in ("survival", "rmst", "hazard"):
        raise ValueError(
            f"FineGray models the incidence of one cause, so it has no {which} curve. Use "
            "predict(which='incidence'), or CauseSpecificCox for freedom from all causes."
        )


def repeated_row_scale(sample: Sample) -> Array | float:
    """Return the factor on each row's influence under which whole weights act as repeated rows."""
    rows = sample.rows
    if rows.weights is None or rows.groups is not None or has_fractional_weights(sample):
        return 1.0
    return 1 / np.sqrt(rows.weights)


@dataclass(frozen=True)
class _CurvesWithInfluence(StepCurves):
    """Curves that compute the baseline's errors only at the event times where they are wanted."""

    jumps: SubdistributionJumps

    def _log_variance(self, rows: Array, index: Array, covariance: Array) -> Array:
        baseline = self.jumps.with_errors(self.baseline, np.unique(np.maximum(index, 0)))
        curves = StepCurves(baseline, self.log_risk, self.gradient, self.strata)
        return curves._log_variance(rows, np.maximum(index, 0), covariance)


class FineGrayPredictor(CoxPredictor):
    """Predicts incidence, with variances that allow for the baseline and the censoring curves."""

    def request(
        self, exog: Any, transform: bool, which: str, times: Any, q: Any, given: dict[str, Any]
    ) -> Request:
        check_quantity(which)
        sample = self.fit.sample
        if self.cause not in (None, sample.cause_code(self.fit.model._options["cause"])):
            assert self.cause is not None
            label = sample.labels["cause"].tolist()[self.cause - 1]
            raise ValueError(
                f"This fit models cause={self.fit.model._options['cause']!r} alone. Fit another "
                f"with cause={label!r}, or CauseSpecificCox for every cause at once."
            )
        return super().request(exog, transform, which, times, q, given)

    def check_average(self, which: str) -> None:
        if which not in ("incidence", "time_lost"):
            raise ValueError(
                "FineGray models the incidence of one cause. Use which='incidence', or "
                "which='time_lost' for its area. CauseSpecificCox gives freedom from all causes."
            )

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


class FineGrayResults(SurvivalResults):
    """Results whose curves are the cumulative incidence of one cause."""

    _predictor_class = FineGrayPredictor

    def baseline(self, times: Any = None) -> pd.DataFrame:
        """Return the cumulative incidence at x = 0 and no offset, by stratum.

        Parameters
        ----------
        times : array_like, optional
            By default each stratum's event times. Beyond its follow-up the values are NaN.

        Returns
        -------
        DataFrame
            ``time``, the subdistribution's ``cumhaz`` and ``incidence``, after any ``stratum``.
        """
        frame = super().baseline(times).drop(columns="survival")
        return frame.assign(incidence=-np.expm1(-frame["cumhaz"]))

    def concordance(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise: Harrell's pairs would count a competing event as censoring."""
        raise ValueError(
            "FineGray has no concordance: Harrell's would count competing events as censored, "
            "which measures the cause-specific hazard. For that, fit CoxPH to the one cause."
        )

    def _describe_events(self) -> str:
        sample = self.model._sample
        labels, code = sample.labels["cause"], sample.cause_code(self.model._options["cause"])
        counts = np.bincount(np.asarray(sample.rows.cause), minlength=len(labels) + 1)
        others = [f"{counts[k]} of cause {label_text(label)}" for k, label in enumerate(labels, 1)]
        own = others.pop(code - 1)
        return f"{own}; competing: {', '.join(others) or 'none'}; censored: {counts[0]}"
