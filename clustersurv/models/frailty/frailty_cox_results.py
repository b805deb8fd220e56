"""Curves and checks of a Cox model with a shared frailty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.postestimation.cox_view import require_free_maximum, time_transform
from ...base.prediction.predictor import Predictor
from ...base.prediction.request import Request
from ...base.saving.names import CacheKey
from ...base.specification import Specification
from ...core.arrays import Array
from ...core.cox.baseline import StepBaseline
from ...core.cox.frailty import BaselineJumps, FrailtyPartial, ProfileDerivatives
from ...core.cox.frailty_curves import FrailtyStepCurves, frailty_baseline, log_hazard_sensitivity
from ...core.cox.ph_test import TimeTrendScores, standardised
from ...core.cox.step_curves import StepCurves
from ...core.effects import EffectDistribution
from ...core.parametric.links import LOG
from ...exceptions import DataError
from ...formula.new_data import NewData
from ..cox.curves import cox_curves
from .results import FrailtyResults

#: Limits take a pass of conjugate gradients for each distinct time: this bounds times by rows.
MAX_LIMIT_WORK = 500_000_000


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
    plain = cox_curves(LOG, params[:-1], new, baseline)
    if effects is None:
        return plain
    return FrailtyStepCurves(
        plain.baseline, plain.log_risk, plain.gradient, plain.strata, effects, new.groups
    )


class FrailtyCoxPredictor(Predictor):
    """Predicts step curves, with variances that allow for estimating the baseline and theta."""

    def step_baseline(self) -> StepBaseline:
        fit = self.fit
        return fit.cached(
            CacheKey.FRAILTY_BASELINE, lambda: estimate_baseline(fit.model, fit.params)
        )

    def curves(self, new: NewData, effects: EffectDistribution | None) -> StepCurves:
        return frailty_curves(self.fit.params, new, effects, self.step_baseline())

    def curve_variance(self, request: Request, values: Array) -> Array:
        if request.quantity.method != "cumhaz":
            raise ValueError(
                f"FrailtyCox has no limits for which={request.which!r}. Use predict for its "
                "value, and which='survival' for limits."
            )
        fit, conditional, new, rows = self.fit, self.conditional, request.new, request.rows
        likelihood, nobs = fit.model._likelihood, fit.counts[0]
        curves = self.curves(new, self.effects())
        assert isinstance(curves, FrailtyStepCurves)
        index, factor = curves.locate(rows, request.points)
        index = np.maximum(index, 0)
        cumhaz, slope = curves.averaged(rows, index)
        slope = slope / cumhaz

        own = np.zeros(len(rows), np.intp)
        if conditional and new.groups is not None:
            own = new.groups[rows]
        count = len(curves.baseline.times)
        cells, position = np.unique(own * count + index, return_inverse=True)
        if len(cells) * nobs > MAX_LIMIT_WORK:
            raise DataError(
                f"Limits at {len(cells):,} distinct times would take too long on {nobs:,} "
                f"rows: their product may be {MAX_LIMIT_WORK:,} at most. Ask for fewer `times`."
            )
        clusters, times = np.divmod(cells, count)
        given_params, gradient = log_hazard_sensitivity(
            ProfileDerivatives(_jumps(fit.model, fit.params), recentre=False),
            times,
            clusters if conditional else None,
            curves.baseline,
        )
        given_params = given_params[position]
        gradient = likelihood.space.inverse.T @ gradient[:, position]
        gradient[:-1] += curves.log_cumhaz_gradient(rows, index)
        gradient *= slope
        if conditional:
            given_params = given_params + fit.posterior().shift_moments()[1][own]
        elif fit.params[-1] > 0:
            step = np.append(np.zeros(len(new.exog)), 1e-5 * fit.params[-1])
            ends = [
                replace(curves, effects=fit.model._require_effect().prior(fit.params + s))
                for s in (step, -step)
            ]
            above, below = (end.averaged(rows, index)[0] for end in ends)
            gradient[-1] += np.log(above / below) / (2 * step[-1])
        from_params = np.sum(gradient * (fit.covariance.matrix @ gradient), axis=0)
        return factor * (slope**2 * given_params + from_params)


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
        self.model._check_cox_view("test_ph")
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
