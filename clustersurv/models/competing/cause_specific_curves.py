"""Predictions from a Cox model of each cause."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...base.prediction.averages import Average, Averaging
from ...base.prediction.prediction import Prediction
from ...base.prediction.predictor import Predictor
from ...base.prediction.quantities import RestrictedMean
from ...base.prediction.request import Request
from ...base.record import FitRecord
from ...base.saving.names import CacheKey
from ...base.specification import Specification
from ...core.arrays import Array
from ...core.competing.baselines import CauseBaselines, CurveGradient
from ...core.competing.curves import CauseCurves
from ...core.cox.baseline import StepBaseline
from ...core.cox.limits.search import first_reaching
from ...core.cox.limits.work import check_visits
from ...core.cox.step_curves import RobustJumps
from ...core.effects import EffectDistribution
from ...core.segments import sum_by
from ...core.small_sample import Satterthwaite
from ...exceptions import DataError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..cox.cox_ph import CoxPH
from ..cox.curves import CoxPredictor

Differentiate = Callable[[CauseCurves, Array, Array], CurveGradient]
#: The most distinct rows x event times x causes in an average, which take some seconds.
MOST_AVERAGED = 200_000_000
#: Up to this many visits to a jump or a row, a quantile's limits are tried at every event time.
_EXHAUSTIVE = 100_000_000
#: So they are on curves with fewer steps than this, whose limits need not rise steadily.
_MANY_STEPS = 200


class CauseModels(Specification):
    """A model that is made of a Cox model for each cause."""

    def _cox_model(self, sample: Sample, code: int) -> CoxPH:
        """Return the model of one cause, in which the others are censored."""
        own = sample.with_rows(status=sample.rows.cause == code, cause=None)
        own = replace(own, by_cause=False, prepared=True)
        return CoxPH(own, None, ties=self._options["ties"])

    def _cause_model(self, code: int) -> CoxPH:
        """Do the same for the fitted rows."""
        return self._cox_model(self._sample, code)


def cause_record(fit: FitRecord, code: int) -> FitRecord:
    """Return one cause's part of a fit, as a fit of ``CoxPH``."""
    assert isinstance(fit.model, CauseModels)
    p, n_strata = len(fit.sample.names), fit.sample.n_strata
    own, estimate, covariance = slice((code - 1) * p, code * p), fit.estimate, fit.covariance
    by_parameter = ("params", "positive", "boundary", "diverging", "fixed")
    estimate = replace(
        estimate,
        model_covariance=estimate.model_covariance[own, own],
        constraints=(estimate.constraints[0][:, own], estimate.constraints[1]),
        **{name: getattr(estimate, name)[own] for name in by_parameter},
    )
    df, dfbeta, untestable = covariance.df, covariance.dfbeta, covariance.untestable
    if fit.is_constrained and len(fit.sample):
        dfbeta = fit.dfbeta()  # a constraint can let one cause's events move another's estimate
    if isinstance(df, Satterthwaite):
        levels = np.append((code - 1) * n_strata + np.arange(n_strata), -1)
        df = replace(
            df, whitening=df.whitening[:, own], level_whitening=df.level_whitening[:, levels]
        )
    covariance = replace(
        covariance,
        matrix=covariance.matrix[own, own],
        dfbeta=None if dfbeta is None else dfbeta[own],
        df=df,
        untestable=None if untestable is None else untestable[own],
    )
    cache: dict[str, Any] = {CacheKey.COUNTS: fit.counts}
    if CacheKey.COX_BASELINE in fit.cache:
        cache[CacheKey.COX_BASELINE] = fit.cache[CacheKey.COX_BASELINE][code - 1]
    return FitRecord(fit.model._cause_model(code), estimate, covariance, fit.use_t, cache)


def cause_curves(
    baselines: Sequence[StepBaseline], params: Array, new: NewData, code: int | None
) -> CauseCurves:
    """Return the curves of new rows: of one cause's incidence, or else of all causes."""
    cells = new if new.path is None else new.path.with_offset(new.offset)
    ends = np.array([np.inf]) if new.path is None else new.path.ends
    strata = np.zeros(cells.exog.shape[1], np.intp) if cells.strata is None else cells.strata
    log_risk = np.array([cells.linear(own) for own in np.split(params, len(baselines))])
    shape = new.exog.shape[1], ends.shape[-1]
    log_risk, exog, strata = (
        part.reshape(*part.shape[:-1], *shape) for part in (log_risk, cells.exog, strata)
    )
    cause = None if code is None else code - 1
    entry = None if new.path is None else new.path.entry
    return CauseCurves(CauseBaselines(baselines), log_risk, exog, strata, ends, cause, entry)


def read_cause(sample: Sample, which: str, cause: Any) -> tuple[int | None, bool]:
    """Return the code of the cause, and whether its own Cox model gives the prediction."""
    if which in ("survival", "quantile", "rmst") and cause is not None:
        raise ValueError(
            f"which={which!r} concerns the time to an event of any cause, so it takes no `cause`. "
            "For the risk of one cause use which='incidence'."
        )
    needs_cause = which in ("incidence", "linear") or cause is not None
    code = sample.cause_code(cause) if needs_cause else None
    return code, needs_cause and which != "incidence"


class CausePredictor(Predictor):
    """Predicts curves that depend on all causes, with the delta method in all their jumps."""

    @cached_property
    def _predictors(self) -> list[CoxPredictor]:
        codes = range(1, len(self.fit.sample.prefixes) + 1)
        return [CoxPredictor(cause_record(self.fit, code)) for code in codes]

    def baselines(self) -> list[StepBaseline]:
        """Return each cause's baseline, from the cache if they are there."""
        return self.fit.cached(
            CacheKey.COX_BASELINE, lambda: [own.step_baseline() for own in self._predictors]
        )

    def store_baseline(self) -> None:
        self.baselines()

    def request(
        self, exog: Any, transform: bool, which: str, times: Any, q: Any, given: dict[str, Any]
    ) -> Request:
        events = None if len(self.fit.sample) else CauseBaselines(self.baselines()).times
        arguments = exog, transform, which, times, q, self.conditional, given
        return Request.read(
            self.fit.model, *arguments, events if events is None else np.unique(events)
        )

    def curves(self, new: NewData, effects: EffectDistribution | None) -> CauseCurves:
        return cause_curves(self.baselines(), self.fit.params, new, self.cause)

    @cached_property
    def _sandwich(self) -> tuple[list[RobustJumps], Array]:
        jumps = [found for own in self._predictors if (found := own._robust_jumps())]
        return jumps, np.vstack([own.dfbeta for own in jumps])

    def check_average(self, which: str) -> None:
        if which in ("incidence", "time_lost"):
            self._averaged_cause(which)
        elif self.cause is not None:
            raise ValueError(
                "Survival, risk and the restricted mean concern an event of any cause, so they "
                "take no `cause`. For one cause use which='incidence' or which='time_lost'."
            )

    def _averaged_cause(self, which: str) -> int | None:
        if which not in ("incidence", "time_lost"):
            return None
        return self.cause or self.fit.sample.cause_code(None)

    def average(self, task: Averaging) -> Average:
        code = self._averaged_cause(task.which)
        curves, position = cause_curves(
            self.baselines(), self.fit.params, task.new, code
        ).distinct()
        shares, baselines = np.bincount(position, task.weights), curves.baselines
        if len(shares) > (most := max(MOST_AVERAGED // baselines.jumps.size, 1)):
            raise DataError(
                f"With {len(baselines.causes)} causes and {len(baselines.times):,} event times, "
                f"`standardize` takes at most {most:,} distinct rows, and there are "
                f"{len(shares):,}. Round the times or the covariates before fitting, or average "
                f"over a sample, with data=data.sample({most}) and any `weights`."
            )
        values, gradient = curves.average(shares, task.times, task.is_area)
        sums = [own.risk_set_sums() for own in self._predictors]
        jumps = [RobustJumps(own, task.units[own.sets.order], task.dfbeta) for own in sums]
        derivative = baselines.total_derivative(gradient)
        return Average(values[:, position], derivative, baselines.influence(gradient, jumps))

    def _variance(self, baselines: CauseBaselines, gradient: CurveGradient) -> Array:
        covariance = self.fit.covariance.matrix
        if self.fit.is_model_based:
            return baselines.model_variance(gradient, covariance)
        # The bootstrap's covariance is not the sum of the dfbetas' outer products.
        (jumps, dfbeta), q = self._sandwich, baselines.total_derivative(gradient)
        excess = np.sum(q @ (covariance - dfbeta @ dfbeta.T) * q, axis=1)
        return np.sum((q @ dfbeta + baselines.influence(gradient, jumps)) ** 2, axis=1) + excess

    def _gradient_df(self, baselines: CauseBaselines, gradient: CurveGradient) -> Array | float:
        """Treat the gradient as a hypothesis on the coefficients and the baselines' levels."""
        df, n_strata = self.fit.covariance.df, self.fit.sample.n_strata
        if not (self.fit.use_t and isinstance(df, Satterthwaite)):
            return self.fit.df
        levels = [sum_by(baselines.strata, own, n_strata) for own in gradient.log_jumps]
        rows = np.hstack([gradient.coefficients, *levels])
        rows[~np.isfinite(rows).all(axis=1)] = 0.0
        joint = replace(df, whitening=np.hstack([df.whitening, df.level_whitening[:, :-1]]))
        return np.where((rows @ joint.whitening.T).any(axis=1), joint.df(rows), self.fit.df)

    def _parts(
        self, curves: CauseCurves, rows: Array, passes: float = 1.0
    ) -> list[tuple[Array, CauseCurves, Array]]:
        """Divide cells as ``by_strata`` does, or refuse so many passes for each as too slow."""
        if not self.fit.is_model_based:
            size = len(curves.log_risk) * len(self.fit.sample)
            check_visits(passes * len(rows), size, "robust variances", "fitted rows and causes")
            return [(np.arange(len(rows)), curves, rows)]
        parts = curves.by_strata(rows)
        work = sum(len(cells) * own.baselines.jumps.size for cells, own, _ in parts)
        curves.check_passes(passes * len(rows), work / max(len(rows), 1))
        return parts

    def _errors(
        self, curves: CauseCurves, differentiate: Differentiate, rows: Array, points: Array
    ) -> tuple[Array, Array]:
        """Return the standard error and the degrees of freedom of each cell."""
        variance, df = np.empty((2, len(rows)))
        least_size = 0 if self.fit.is_model_based else len(self.fit.sample)
        for cells, part, own in self._parts(curves, rows):
            for some in part.chunks(len(cells), least_size):
                gradient = differentiate(part, own[some], points[cells[some]])
                variance[cells[some]] = self._variance(part.baselines, gradient)
                df[cells[some]] = self._gradient_df(part.baselines, gradient)
        return np.sqrt(variance), df

    def prediction(self, request: Request, values: Array) -> Prediction:
        curves, rows, points = self.curves(request.new, None), request.rows, request.points
        if request.quantity.method == "rmst":
            se, df = self._errors(curves, CauseCurves.rmst_gradient, rows, points)
            slope = RestrictedMean.interval_slope(values, points)
            return Prediction(request, values, se * slope, df)
        if request.quantity.method == "cumhaz":
            se, df = self._errors(curves, CauseCurves.cumhaz_gradient, rows, points)
            return Prediction(request, values, se / values, df)
        # A step curve's quantile has no standard error: its limits are those of the curve's limits.
        distinct, count = np.unique(rows), len(curves.baselines.times)
        steps = np.bincount(curves.baselines.strata, minlength=self.fit.sample.n_strata)
        steps, rounds = steps[curves.strata[distinct]].sum(), 2 * np.ceil(np.log2(count + 1))
        is_searched = steps * max(count, len(self.fit.sample)) > _EXHAUSTIVE
        is_searched &= steps > _MANY_STEPS * len(rows)
        self._parts(curves, rows, rounds if is_searched else steps / max(len(rows), 1))
        at = np.where(np.isnan(values), curves.baselines.times[-1], values)
        df = self._errors(curves, CauseCurves.cumhaz_gradient, rows, at)[1]
        if is_searched:
            limits = partial(self._bisected_limits, curves, rows, points)
            return Prediction(request, values, values * np.nan, df, limits)
        bands = {row: self._log_cumhaz_band(curves, row) for row in np.unique(rows)}
        limits = partial(_quantile_limits, [bands[row] for row in rows], points)
        return Prediction(request, values, values * np.nan, df, limits)

    def _bisected_limits(
        self, curves: CauseCurves, rows: Array, probabilities: Array, critical: Array
    ) -> Array:
        """Return the limits of quantiles on large data, where a curve's limits rise steadily."""
        times, both = curves.baselines.times, rows.repeat(2)
        multiple, level = np.outer(critical, [1, -1]).ravel(), -np.log1p(-probabilities).repeat(2)

        def has_passed(cells: Array, index: Array) -> Array:
            cumhaz = curves.cumhaz(both[cells], times[index])
            se = self._errors(curves, CauseCurves.cumhaz_gradient, both[cells], times[index])[0]
            return np.log(cumhaz / level[cells]) + multiple[cells] * se / cumhaz >= 0

        stops = curves.steps_followed(both)
        found = first_reaching(0 * stops, stops, has_passed)
        return np.where(found < stops, np.append(times, np.nan)[found], np.nan).reshape(-1, 2)

    def _log_cumhaz_band(self, curves: CauseCurves, row: int) -> tuple[Array, Array, Array]:
        """Return the times of a row's steps, with the log cumulative hazard and its error."""
        times = curves.step_times(row)
        rows = np.full(len(times), row)
        cumhaz = curves.cumhaz(rows, times)
        se = self._errors(curves, CauseCurves.cumhaz_gradient, rows, times)[0]
        return times, np.log(cumhaz), se / cumhaz


def _quantile_limits(
    bands: list[tuple[Array, Array, Array]], probabilities: Array, critical: Array
) -> Array:
    limits = np.empty((len(bands), 2))
    for cell, (times, log_cumhaz, se) in enumerate(bands):
        ends = log_cumhaz + np.outer([1, -1], critical[cell] * se)
        passed = np.c_[ends >= np.log(-np.log1p(-probabilities[cell])), [True, True]]
        limits[cell] = np.append(times, np.nan)[passed.argmax(axis=1)]
    return limits
