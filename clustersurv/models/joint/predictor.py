"""Predictions of a joint model: curves of death, and the mean number of recurrences."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...base.prediction.predictor import Predictor
from ...base.prediction.request import Request
from ...base.saving.names import CacheKey
from ...base.traits import SurvivalCurves
from ...core.arrays import Array, chunks
from ...core.cox.baseline import StepBaseline
from ...core.cox.step_curves import StepCurves
from ...core.effects import EffectDistribution
from ...core.joint.cox import JointPartial
from ...core.joint.curves import DeathCurveErrors, JumpErrors, StepMeans, WeibullMeans
from ...core.joint.integral import JointEffects
from ...core.segments import Segments
from ...exceptions import DataError
from ...formula.new_data import NewData
from ..frailty.frailty_cox_results import FrailtyCoxPredictor
from .base import EVENT, PARTS, TERMINAL, JointModel

#: Each row's conditional mean takes a pass over the event times: this bounds the product.
MAX_MEAN_CELLS = 50_000_000
#: The limits of each mean take many passes over the fitted rows.
MAX_MEAN_LIMIT_WORK = 20_000_000


class JointPredictor(Predictor):
    """Predicts under Weibull baselines. ``cause`` is 1 for the recurrences' linear predictor."""

    @property
    def model(self) -> JointModel:
        """The fit's model."""
        assert isinstance(self.fit.model, JointModel)
        return self.fit.model

    def baselines(self) -> list[StepBaseline] | None:
        """Return the two step baselines, if the model has those."""
        return None

    def part_curves(
        self, new: NewData, effects: EffectDistribution | None, part: str
    ) -> SurvivalCurves:
        """Return the curves of one part."""
        own = self.model._part_data(new, part)
        return self.model._part_curves(self.fit.params, own, effects, part, self.baselines())

    def request(
        self, exog: Any, transform: bool, which: str, times: Any, q: Any, given: dict[str, Any]
    ) -> Request:
        request = super().request(exog, transform, which, times, q, given)
        if request.quantity.method is None:
            part = EVENT if self.cause == 1 else TERMINAL
            return replace(request, new=self.model._part_data(request.new, part))
        if request.which == "mean" and request.new.path is not None:
            raise ValueError("which='mean' holds the covariates fixed, so it takes no `path`.")
        return request

    def _means(self, params: Array, new: NewData, effects: JointEffects) -> Any:
        eta = np.array([self.model._part_data(new, part).linear(params[:-2]) for part in PARTS])
        event, terminal = (params[self.model._positions(part)[-1]] for part in PARTS)
        return WeibullMeans(eta, (event, terminal), effects, new.groups)

    def evaluate(
        self, request: Request, params: Array, effects: EffectDistribution | None
    ) -> Array:
        assert isinstance(effects, JointEffects)
        if request.which == "mean":
            return request.evaluate_curves(self._means(params, request.new, effects))
        is_recurrence = request.quantity.method is None and self.cause == 1
        return super().evaluate(
            request, params, replace(effects, alpha=1.0) if is_recurrence else effects
        )

    @np.errstate(all="ignore")
    def values(self, request: Request) -> Array:
        if request.which == "mean" or request.quantity.method is None:
            return self.evaluate(request, self.fit.params, self.effects())
        return super().values(request)

    def _delta_variance(self, request: Request) -> Array:
        if request.which == "mean" or self.cause == 1:
            self._refuse_conditional()
        return super()._delta_variance(request)

    def _refuse_conditional(self) -> None:
        if self.conditional:
            raise ValueError(
                "JointFrailty has no limits for this prediction given a subject's own frailty. Use "
                "`predict`, or leave out conditional=True."
            )

    def check_average(self, which: str) -> None:
        if which not in ("survival", "rmst"):
            raise ValueError(
                "JointFrailty standardizes the survival, risk or restricted mean of death. For the "
                "mean number of recurrences, fit ProportionalMeans."
            )


class JointCoxPredictor(JointPredictor, FrailtyCoxPredictor):
    """Predicts under step baselines, with variances that allow for estimating both."""

    def baselines(self) -> list[StepBaseline]:
        fit = self.fit
        return fit.cached(CacheKey.FRAILTY_BASELINE, lambda: self.model._baselines(fit.params))

    def step_baseline(self) -> StepBaseline:
        return self.baselines()[1]

    def curves(self, new: NewData, effects: EffectDistribution | None) -> StepCurves:
        curves = self.part_curves(new, effects, TERMINAL)
        assert isinstance(curves, StepCurves)
        return curves

    def _means(self, params: Array, new: NewData, effects: JointEffects) -> StepMeans:
        events, deaths = (self.part_curves(new, None, part) for part in PARTS)
        assert isinstance(events, StepCurves) and isinstance(deaths, StepCurves)
        means = StepMeans(events, deaths, effects, new.groups)
        most = MAX_MEAN_CELLS // len(events.baseline.times)
        if new.exog.shape[1] > most and not means.is_smooth:
            raise DataError(
                f"With {len(events.baseline.times):,} times of recurrence, which='mean' takes "
                f"{most:,} rows at most. Predict for fewer: one for each subject is enough."
            )
        return means

    def _steps(self) -> Array:
        params, steps = self.fit.params, np.zeros(len(self.fit.params))
        steps[-2:] = 1e-5 * params[-2], 1e-5 * (params[-2] > 0)
        return steps

    @cached_property
    def _jump_errors(self) -> JumpErrors:
        self._refuse_conditional()
        likelihood = self.model._likelihood
        assert isinstance(likelihood, JointPartial)
        return JumpErrors.of(likelihood.solved(likelihood.space.working(self.fit.params)))

    def _errors(self, new: NewData) -> DeathCurveErrors:
        deaths = self._jump_errors.jumps.parts[1]
        jumps = deaths.model.terms, deaths.unscaled_logs
        return DeathCurveErrors(*self._common_errors(new), *jumps, self._jump_errors)

    def curve_variance(self, request: Request, values: Array) -> Array:
        if request.which != "mean":
            return super().curve_variance(request, values)
        if len(values) > (most := MAX_MEAN_LIMIT_WORK // self.fit.counts[0]):
            raise DataError(
                f"Limits of which='mean' take {most:,} rows times `times` at most here."
            )
        variance = np.empty(len(values))
        for cells in chunks(len(values), self._jump_errors.jumps.n_rows, 1 << 19):
            some = replace(request, rows=request.rows[cells], points=request.points[cells])
            gradient, by_log_jump = self.mean_derivatives(some)
            variance[cells] = np.sum(gradient * (self.fit.covariance.matrix @ gradient), axis=0)
            variance[cells] += self._jump_errors.variance(by_log_jump)
        return np.where(values == 0, 0.0, variance / values**2)

    def mean_derivatives(self, request: Request) -> tuple[Array, Array]:
        """Differentiate each cell's mean: by the parameters in all, and by the log jumps."""
        params, errors, prior = (
            self.fit.params,
            self._jump_errors,
            self.model._cluster_effect().prior,
        )
        means, runs = (
            self._means(params, request.new, prior(params)),
            Segments.of_runs(request.rows),
        )
        gradient, parts = np.zeros((len(params), len(request.rows))), []
        for cells in map(slice, runs.starts, runs.stops):
            row = request.rows[cells.start]
            by_time = means.by_log_jumps(row, request.points[cells])
            for curves, own in zip((means.events, means.deaths), by_time, strict=True):
                centred = curves.gradient[:, row] - curves.baseline.centres[:, curves.strata[row]]
                gradient[:-2, cells] += np.outer(centred, own.sum(axis=1))
            parts.append(errors.of_terms(by_time))
        for j, move in enumerate(np.diag(self._steps())):
            if move[j]:
                above, below = (
                    self.evaluate(request, params, prior(params + m)) for m in (move, -move)
                )
                gradient[j] = (above - below) / (2 * move[j])
        by_log_jump = np.vstack(parts)
        return gradient - errors.sensitivity @ by_log_jump.T, by_log_jump

    def df(self, request: Request) -> Array | float:
        return super().df(request) if request.quantity.method is None else self.fit.df
