"""Curves of an interval-censored fit with an unspecified baseline, and their limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from ...base.prediction.averages import Average, Averaging
from ...base.prediction.prediction import Prediction
from ...base.prediction.predictor import Predictor
from ...base.prediction.quantities import RestrictedMean
from ...base.prediction.request import Request
from ...base.saving.names import CacheKey
from ...base.specification import Specification
from ...core.arrays import Array, chunks
from ...core.cox.frailty_errors import MAX_LIMIT_WORK
from ...core.effects import EffectDistribution
from ...core.interpolation import Interpolation
from ...core.interval.curves import CellBaseline, CellCurves
from ...core.interval.likelihood import IntervalLikelihood
from ...core.interval.limits import CurveLimits, Sandwich, model_variance, most_limits
from ...core.interval.point import Point
from ...core.nonparametric.turnbull import Masses
from ...core.segments import sum_by
from ...exceptions import DataError
from ...formula.new_data import NewData


def _point(model: Specification, params: Array) -> Point:
    likelihood = model._likelihood
    assert isinstance(likelihood, IntervalLikelihood)
    return likelihood.solved(likelihood.space.working(params))


def estimate_baseline(model: Specification, params: Array) -> CellBaseline:
    """Return the baseline that maximises the likelihood at these parameters."""
    return CellBaseline.of(_point(model, params))


def cell_curves(
    model: Specification,
    params: Array,
    new: NewData,
    effects: EffectDistribution | None,
    baseline: CellBaseline,
) -> CellCurves:
    """Return the curves of new rows, averaged over ``effects`` or else at a frailty of one."""
    eta = new.linear(params[: len(new.exog)])
    strata = np.zeros(len(eta), np.intp) if new.strata is None else new.strata
    return CellCurves(baseline, model._options["model"], eta, strata, *new.effects(effects))


class IntervalPredictor(Predictor):
    """Limits of a curve come from the likelihood ratio, and those of areas from influences."""

    has_cells = True

    def _baseline(self) -> CellBaseline:
        fit = self.fit
        return fit.cached(CacheKey.CELL_BASELINE, lambda: estimate_baseline(fit.model, fit.params))

    def store_baseline(self) -> None:
        self._baseline()

    def curves(self, new: NewData, effects: EffectDistribution | None) -> CellCurves:
        return cell_curves(self.fit.model, self.fit.params, new, effects, self._baseline())

    def cells(self, new: NewData) -> list[Masses]:
        curves = self.curves(new, self.effects())
        return [curves.masses(row) for row in range(len(curves.eta))]

    def _sandwich(self, point: Point) -> Sandwich | None:
        fit = self.fit
        if (dfbeta := fit.dfbeta()) is None:
            return None
        units = fit.covariance.units_of(fit.sample.rows.clusters)
        return Sandwich(units, point.data.space.inverse @ dfbeta, fit.inflation())

    def _working_covariance(self, point: Point) -> Array:
        inverse = point.data.space.inverse
        return inverse @ self.fit.estimate.model_covariance @ inverse.T

    def _by_theta(self, curves: CellCurves, evaluate: Callable[[CellCurves], Array]) -> Array:
        """Differentiate through the frailty's distribution: an array of one row, or of none."""
        fit = self.fit
        if fit.effect is None or fit.params[-1] == 0:
            return np.zeros((int(fit.effect is not None), len(evaluate(curves))))
        step = 1e-5 * fit.params * np.eye(len(fit.params))[-1]
        ends = (
            evaluate(replace(curves, effects=fit.effect.prior(fit.params + s)))
            for s in (step, -step)
        )
        return np.subtract(*ends)[None] / (2 * step[-1])

    @staticmethod
    def _by_params(point: Point, by_level: Array, by_slopes: Array, by_theta: Array) -> Array:
        """Differentiate by the working parameters, as the levels follow them."""
        data = point.data
        centred = by_slopes - np.outer(data.centre, by_level.sum(axis=1))
        return np.vstack([centred, by_theta]).T @ data.space.matrix - by_level @ point.slopes.T

    def curve_variance(self, request: Request, values: Array) -> Array:
        fit, new, point = self.fit, request.new, _point(self.fit.model, self.fit.params)
        if len(values) > (most := MAX_LIMIT_WORK // fit.counts[0]):
            raise DataError(
                f"Limits of which='rmst' take {most:,} rows times `times` at most here."
            )
        curves, sandwich = self.curves(new, self.effects()), self._sandwich(point)
        variance = np.empty(len(values))
        for some in chunks(len(values), fit.counts[0], 1 << 20):
            rows, times = request.rows[some], request.points[some]
            by_level = curves.level_gradient(rows, times, True).toarray()
            by_theta = self._by_theta(curves, partial(CellCurves.rmst, rows=rows, times=times))
            by_params = self._by_params(
                point, by_level, new.exog[:, rows] * by_level.sum(axis=1), by_theta
            )
            if sandwich is None:
                variance[some] = model_variance(
                    point, by_level, by_params, self._working_covariance(point)
                )
            else:
                variance[some] = np.sum(sandwich.influence(point, by_level, by_params) ** 2, axis=1)
        return variance * RestrictedMean.interval_slope(values, request.points) ** 2

    def average(self, task: Averaging) -> Average:
        new, times, point = task.new, task.times, _point(self.fit.model, self.fit.params)
        curves = self.curves(new, self.effects())
        grid = Interpolation.of(curves.eta, 1.0, curves.strata)
        at_nodes, count = curves.of(grid.nodes, grid.groups), len(grid.nodes)
        shares = (
            grid.matrix.T @ (np.vstack([np.ones(len(task.weights)), new.exog]) * task.weights).T
        )
        by_row, by_level, by_params = [], [], []
        for time in times:
            cells: dict[str, Any] = {
                "rows": np.arange(count),
                "times": np.full(count, time),
                "is_area": task.is_area,
            }
            evaluate = methodcaller("survival_or_area", **cells)
            by_row.append(grid.matrix @ evaluate(at_nodes))
            sums = (at_nodes.level_gradient(**cells).T @ shares).T
            by_theta = self._by_theta(at_nodes, evaluate) @ shares[:, :1]
            by_level.append(sums[0])
            by_params.append(
                self._by_params(point, sums[:1], sums[1:].sum(axis=1)[:, None], by_theta)[0]
            )
        influence = sum_by(
            task.units, point.along(point.solve(np.array(by_level))), task.dfbeta.shape[1]
        )
        return Average(np.array(by_row), np.array(by_params) @ point.data.space.inverse, influence)

    def _df_of_curves(self, request: Request) -> Array | float:
        if not self.fit.has_own_df:
            return self.fit.df
        rows = self.fit.require_data().rows
        centres = sum_by(rows.stratum_codes, rows.exog) / np.bincount(rows.stratum_codes)
        return self._df_about(request, centres)

    def _limits(self, request: Request, critical: Any) -> Array:
        fit, new, point = self.fit, request.new, _point(self.fit.model, self.fit.params)
        basis = fit.model._subspace(fit.estimate.constraints).basis
        common = point, basis, self._working_covariance(point), self._sandwich(point)
        limits, critical = (
            np.zeros((len(request.rows), 2)),
            np.broadcast_to(critical, len(request.rows)),
        )
        strata = np.zeros(len(limits), np.intp) if new.strata is None else new.strata[request.rows]
        for stratum, time in set(zip(strata, request.points, strict=True)):
            if time > 0:
                own = CurveLimits(*common, int(stratum), time)
                for cell in np.flatnonzero((strata == stratum) & (request.points == time)):
                    row = request.rows[cell]
                    offset = 0.0 if new.offset is None else new.offset[row]
                    limits[cell] = own.of(new.exog[:, row], offset, critical[cell])
        return limits[:, ::-1] if request.quantity.is_decreasing else limits

    def prediction(self, request: Request, values: Array) -> Prediction:
        fit, method = self.fit, request.quantity.method
        if method is None:
            return super().prediction(request, values)
        if self.conditional or method == "quantile":
            what = "conditional curves" if self.conditional else "quantiles"
            raise ValueError(
                f"IntervalCox has no limits for {what}. Use `predict` for the values, or ask for "
                "the limits of the population's which='survival'. FrailtyPH has them all."
            )
        count, df = len(fit.require_data()), self._df_of_curves(request)
        if method == "rmst":
            return Prediction(request, values, np.sqrt(self.curve_variance(request, values)), df)
        if len(values) > (most := most_limits(count, fit.effect is not None)):
            raise DataError(
                f"Each limit of an IntervalCox curve takes several refits, so on these data rows "
                f"times `times` may be {most:,} at most, not {len(values):,}. Ask for fewer."
            )
        return Prediction(request, values, values * np.nan, df, partial(self._limits, request))
