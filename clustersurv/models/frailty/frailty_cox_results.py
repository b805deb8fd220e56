"""Curves and checks of a Cox model with a shared frailty."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...base.postestimation.partial_likelihood import require_free_maximum, time_transform
from ...base.prediction.averages import Average, Averaging
from ...base.prediction.prediction import Prediction
from ...base.prediction.predictor import Predictor
from ...base.prediction.quantities import RestrictedMean
from ...base.prediction.request import Request
from ...base.saving.names import CacheKey
from ...base.specification import Specification
from ...core.arrays import Array
from ...core.cox.baseline import StepBaseline
from ...core.cox.frailty import BaselineJumps, FrailtyPartial, ProfileDerivatives
from ...core.cox.frailty_curves import FrailtyStepCurves, frailty_baseline
from ...core.cox.frailty_errors import FrailtyCurveErrors, StepCurveErrors
from ...core.cox.ph_test import TimeTrendScores, standardised
from ...core.cox.step_curves import StepCurves
from ...core.effects import EffectDistribution
from ...core.parametric.links import LOG
from ...formula.new_data import NewData
from ..cox.curves import cox_curves
from .results import FrailtyResults


def _jumps(model: Specification, params: Array) -> BaselineJumps:
    likelihood = model._likelihood
    assert isinstance(likelihood, FrailtyPartial)
    return likelihood.solved(likelihood.space.working(params))


def estimate_baseline(model: Specification, params: Array) -> StepBaseline:
    """Return the baseline that maximises the likelihood at these parameters."""
    return frailty_baseline(_jumps(model, params), model._likelihood.space.working(params)[:-1])


def frailty_curves(
    params: Array, new: NewData, effects: EffectDistribution | None, baseline: StepBaseline
) -> StepCurves:
    """Return the curves of new rows, averaged over ``effects`` or else at a frailty of one."""
    plain = cox_curves(LOG, params[: len(new.exog)], new, baseline)
    if effects is None:
        return plain
    parts = plain.baseline, plain.log_risk, plain.gradient, plain.strata
    return FrailtyStepCurves(*parts, *effects.of_rows(new.groups, new.random))


class FrailtyCoxPredictor(Predictor):
    """Predicts step curves, with variances that allow for estimating the baseline and theta."""

    def step_baseline(self) -> StepBaseline:
        fit = self.fit
        return fit.cached(
            CacheKey.FRAILTY_BASELINE, lambda: estimate_baseline(fit.model, fit.params)
        )

    def curves(self, new: NewData, effects: EffectDistribution | None) -> StepCurves:
        return frailty_curves(self.fit.params, new, effects, self.step_baseline())

    def _steps(self) -> Array:
        """Return a step for differences in each parameter of the prior, or zero if it is known."""
        return 1e-5 * self.fit.params * np.eye(len(self.fit.params))[-1]

    def _common_errors(self, new: NewData) -> tuple[FrailtyStepCurves, Array, bool, dict[int, Any]]:
        """Return the first fields of ``StepCurveErrors``."""
        fit, curves, priors = self.fit, self.curves(new, self.effects()), {}
        assert isinstance(curves, FrailtyStepCurves)
        for j, move in enumerate(np.diag(self._steps())):
            if move[j] and j >= fit.n_coefficients and not self.conditional:
                above, below = (
                    new.effects(fit.model._prior(fit.params + m)) for m in (move, -move)
                )
                priors[j] = above[0], below[0], move[j]
        return curves, fit.covariance.matrix, self.conditional, priors

    def _errors(self, new: NewData) -> StepCurveErrors:
        jumps = _jumps(self.fit.model, self.fit.params)
        return FrailtyCurveErrors(
            *self._common_errors(new),
            jumps.model.terms,
            jumps.unscaled_logs,
            ProfileDerivatives(jumps, recentre=False),
            self.fit.posterior().shift_moments()[1] if self.conditional else None,
        )

    def curve_variance(self, request: Request, values: Array) -> Array:
        errors, rows, times = self._errors(request.new), request.rows, request.points
        if request.quantity.method != "rmst":
            return errors.log_cumhaz_variance(rows, times)
        return errors.rmst_variance(rows, times) * RestrictedMean.interval_slope(values, times) ** 2

    def average(self, task: Averaging) -> Average:
        errors = self._errors(task.new)
        by_row, gradient, influence = errors.average(task.weights, task.times, task.is_area)
        return Average(by_row, gradient, self.fit.covariance.sum_by_unit(influence))

    def prediction(self, request: Request, values: Array) -> Prediction:
        if request.quantity.method != "quantile":
            return super().prediction(request, values)
        # A step curve's quantile has no standard error: its limits are those of the curve's limits.
        errors = self._errors(request.new).for_quantiles(request.rows)
        limits = partial(errors.quantile_limits, request.rows, request.points)
        return Prediction(request, values, values * np.nan, self.df(request), limits)


class FrailtyCoxResults(FrailtyResults):
    """Frailty results whose curves are steps."""

    _predictor_class = FrailtyCoxPredictor

    def _cumulative_hazards(self, conditional: bool) -> tuple[Array, Array]:
        if not conditional:
            return super()._cumulative_hazards(conditional)
        jumps = _jumps(self.model, self.params)
        expected = -jumps.marginal.d_h[jumps.model.cluster] * jumps.cumhaz
        return jumps.model.sets.scatter(expected, self.nobs), np.zeros(self.nobs)

    def _time_trend_scores(self, transform: str | Callable[[Any], Any]) -> TimeTrendScores:
        self.model._check_risk_sets("test_ph")
        require_free_maximum(self._record)
        jumps, p = _jumps(self.model, self.params), self._record.n_coefficients
        trend = standardised(time_transform(self._record, transform), self.model._sample.rows)
        g, working = trend(jumps.model.sets.times), jumps.model.space.working(self.params)
        profile = ProfileDerivatives(jumps, jumps.model.terms.by_time.repeat(g))
        used, likelihood = slice(2 * p + (jumps.theta > 0)), self.model._likelihood
        assert isinstance(likelihood, FrailtyPartial)
        return TimeTrendScores(
            profile.gradient[used],
            profile.information[used, used],
            lambda: profile.scores()[used],
            p + np.arange(p),
            lambda groups: likelihood.cluster_information(working, groups, (1.0, g)).along(
                np.eye(2 * p + 1)[:, used]
            ),
        )
