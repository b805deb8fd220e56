"""Predicted curves of models whose baseline is a step function."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from ...base.model import SurvivalModel
from ...base.prediction.averages import Average, Averaging
from ...base.prediction.prediction import Prediction
from ...base.prediction.predictor import Predictor
from ...base.prediction.quantities import RestrictedMean
from ...base.prediction.request import Request
from ...base.saving.names import CacheKey
from ...core.arrays import Array, chunks
from ...core.cox import baseline as cox_baseline
from ...core.cox.averages import StepAverage
from ...core.cox.baseline import StepBaseline
from ...core.cox.partial import PartialLikelihood
from ...core.cox.risk_set_sums import RiskSetSums
from ...core.cox.step_curves import RobustJumps, RobustRowCurves, StepCurves
from ...core.cox.varying_curves import RowBaselines
from ...core.effects import EffectDistribution
from ...core.parametric.links import Link
from ...core.segments import sum_by
from ...formula.new_data import NewData


def cox_curves(link: Link, params: Array, new: NewData, baseline: StepBaseline) -> StepCurves:
    """Return the curves of new rows: the baseline times each one's relative hazard."""
    cells = new if new.path is None else new.path.with_offset(new.offset)
    strata = np.zeros(cells.exog.shape[1], np.intp) if cells.strata is None else cells.strata
    log_risk, gradient = link.apply(params, cells.exog, cells.offset)
    if new.path is None or len(strata) == 0:
        return StepCurves(baseline, log_risk, gradient, strata)
    n, ends = new.exog.shape[1], new.path.ends
    log_risk, gradient, strata = (
        a.reshape(*a.shape[:-1], n, ends.shape[-1]) for a in (log_risk, gradient, strata)
    )
    own = RowBaselines.of(baseline, ends, log_risk, gradient, strata, new.path.entry)
    return StepCurves(own, np.zeros(n), own.centres, np.arange(n))


class BreslowModel(SurvivalModel):
    """A model that can have Breslow's estimate of the baseline, given its coefficients."""

    @property
    @abstractmethod
    def _partial(self) -> PartialLikelihood:
        """The partial likelihood whose risk sets give the baseline."""

    def _step_curves(self, params: Array, new: NewData) -> StepCurves:
        working = self._partial.space.working(params)
        baseline = cox_baseline.step_baseline(self._partial, working, None, None)
        return cox_curves(self._link, params, new, baseline)


class CoxPredictor(Predictor):
    """Predicts step curves, with variances that allow for estimating the baseline."""

    @property
    def _partial(self) -> tuple[PartialLikelihood, Array]:
        model = self.fit.model
        assert isinstance(model, BreslowModel)
        return model._partial, model._partial.space.working(self.fit.params)

    def risk_set_sums(self) -> RiskSetSums:
        """Return the sums from which the baseline's jumps come."""
        return cox_baseline.baseline_sums(*self._partial)

    def _robust_parts(self) -> tuple[Array, Array] | tuple[None, None]:
        """Return each row's unit and each unit's dfbeta, unless the covariance is model-based."""
        clusters, dfbeta = self.fit.require_data().rows.clusters, self.fit.dfbeta()
        return (None, None) if dfbeta is None else (self.fit.covariance.units_of(clusters), dfbeta)

    def _robust_jumps(self) -> RobustJumps | None:
        units, dfbeta = (None, None) if self.fit.is_model_based else self._robust_parts()
        if units is None or dfbeta is None:
            return None
        sums = self.risk_set_sums()
        return RobustJumps(sums, units[sums.sets.order], dfbeta, self.fit.inflation())

    def step_baseline(self) -> StepBaseline:
        def estimate() -> StepBaseline:
            (likelihood, params), (units, dfbeta) = self._partial, self._robust_parts()
            return cox_baseline.step_baseline(
                likelihood, params, units, dfbeta, self.fit.inflation()
            )

        return self.fit.cached(CacheKey.COX_BASELINE, estimate)

    def curves(self, new: NewData, effects: EffectDistribution | None) -> StepCurves:
        return cox_curves(self.fit.model._link, self.fit.params, new, self.step_baseline())

    def point_curves(self, new: NewData) -> StepCurves:
        model = self.fit.model
        # A subclass may estimate its baseline in another way.
        if type(self) is not CoxPredictor or CacheKey.COX_BASELINE in self.fit.cache:
            return self.curves(new, self.effects())
        assert isinstance(model, BreslowModel)
        model._require_data()
        return model._step_curves(self.fit.params, new)

    def _curves_for_variance(self, new: NewData) -> StepCurves:
        curves = self.curves(new, None)
        if isinstance(curves.baseline, RowBaselines) and (jumps := self._robust_jumps()):
            parts = curves.log_risk, curves.gradient, curves.strata
            return RobustRowCurves(curves.baseline, *parts, jumps)
        return curves

    def curve_variance(self, request: Request, values: Array) -> Array:
        curves = self._curves_for_variance(request.new)
        arguments = request.rows, request.points, self.fit.covariance.matrix
        if request.quantity.method != "rmst":
            return curves.log_cumhaz_variance(*arguments)
        slope = RestrictedMean.interval_slope(values, request.points)
        return curves.rmst_variance(*arguments, self._robust_jumps()) * slope**2

    def _step_average(self, curves: StepCurves, weights: Array, task: Averaging) -> StepAverage:
        parts = curves.baseline, curves.log_risk, curves.strata
        return StepAverage.of(*parts, weights, task.times, task.is_area)

    def average(self, task: Averaging) -> Average:
        n, count = len(task.weights), len(self.step_baseline().times)
        by_row, factor = np.empty((len(task.times), n)), np.zeros((len(task.times), count))
        gradient = np.zeros((len(task.times), len(self.fit.params)))
        # A row whose covariates change has a baseline of its own, so few are taken at once.
        cells = (1 << 20) // len(task.times)
        for rows in [slice(0, n)] if task.new.path is None else chunks(n, count, cells):
            curves = self.curves(task.new.part(rows), None)
            base, strata, weights = curves.baseline, curves.strata, task.weights[rows]
            found = self._step_average(curves, weights, task)
            by_row[:, rows] = found.by_row
            gradient += found.by_log_risk @ (curves.gradient - base.centres[:, strata]).T
            gradient -= found.by_cumhaz @ base.slope.T
            if isinstance(base, RowBaselines):
                factor += sum_by(base.source, found.by_jump * base.risk, count)
            else:
                factor += found.by_jump
        if (jumps := self._robust_jumps()) is None:
            sums = self.risk_set_sums()
            jumps = RobustJumps(sums, task.units[sums.sets.order], task.dfbeta)
        baseline = replace(jumps, inflation=1.0).influence(factor)
        if task.which in ("survival", "rmst", "mean"):
            return Average(by_row, gradient, baseline)
        whole = task.times[:, None] if task.is_area else 1.0
        return Average(whole - by_row, -gradient, -baseline)

    def prediction(self, request: Request, values: Array) -> Prediction:
        if request.quantity.method != "quantile":
            return super().prediction(request, values)
        # A step curve's quantile has no standard error: its limits are those of the curve's limits.
        curves = self._curves_for_variance(request.new).with_errors(request.rows)
        limits = partial(
            curves.quantile_limits, request.rows, request.points, self.fit.covariance.matrix
        )
        return Prediction(request, values, values * np.nan, self.df(request), limits)
