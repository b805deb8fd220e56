"""Baselines and predicted curves of a Cox model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...base.covariance import grouped_influence
from ...base.requirements import check_choice
from ...base.results.predictions import Prediction, Request, read_breaks, warn_of_origin
from ...base.results.results import SurvivalResults
from ...base.saving.names import CacheKey
from ...core.arrays import Array
from ...core.cox import baseline as cox_baseline
from ...core.cox.baseline import StepBaseline
from ...core.cox.step_curves import RobustJumps, RobustRowCurves, StepCurves
from ...core.cox.varying_curves import RowBaselines
from ...core.nonparametric.step_rates import between_breaks
from ...core.parametric.curves import FAR
from ...formula.new_data import NewData


def cox_curves(
    model: Any, params: Array, new: NewData, baseline: StepBaseline | None = None
) -> StepCurves:
    """Return the curves of new rows, estimating the baseline at ``params`` unless it is given."""
    if baseline is None:
        working = model._partial.space.working(params)
        baseline = cox_baseline.step_baseline(model._partial, working, None, None)
    cells = new if new.path is None else new.path.with_offset(new.offset)
    strata = np.zeros(cells.exog.shape[1], np.intp) if cells.strata is None else cells.strata
    log_risk, gradient = model._link.apply(params, cells.exog, cells.offset)
    if new.path is None or len(strata) == 0:
        return StepCurves(baseline, log_risk, gradient, strata)
    n, ends = new.exog.shape[1], new.path.ends
    parts = (a.reshape(*a.shape[:-1], n, len(ends)) for a in (log_risk, gradient, strata))
    own = RowBaselines.of(baseline, ends, *parts)
    return StepCurves(own, np.zeros(n), own.centres, np.arange(n))


class CoxResults(SurvivalResults):
    """Results whose curves are steps, with errors that allow for estimating the baseline."""

    model: Any  # with `_partial`, its partial likelihood

    @property
    def _working(self) -> Array:
        return self.model._partial.space.working(self.params)

    def _robust_parts(self) -> tuple[Array, Array] | tuple[None, None]:
        """Return each row's unit and each unit's dfbeta, if the errors are a sandwich."""
        if self.cov_type == "nonrobust":
            return None, None
        clusters, groups = self.model._require_data().rows.clusters, self._covariance.groups
        dfbeta = grouped_influence(self.model, self._estimate, groups)
        return clusters if groups is None else groups[clusters], dfbeta

    def _step_baseline(self) -> StepBaseline:
        def build() -> StepBaseline:
            likelihood = self.model._partial
            return cox_baseline.step_baseline(likelihood, self._working, *self._robust_parts())

        return self._cached(CacheKey.COX_BASELINE, build)

    def _step_curves(self, new: NewData) -> StepCurves:
        return cox_curves(self.model, self.params, new, self._step_baseline())

    def _predict(self, request: Request, conditional: bool) -> Array:
        if request.which == "linear" or conditional:
            return super()._predict(request, conditional)
        return request.evaluate_curves(self._step_curves(request.new))

    def _prediction(self, request: Request, values: Array, conditional: bool) -> Prediction:
        if request.which == "linear":
            return super()._prediction(request, values, conditional)
        curves, covariance = self._step_curves(request.new), self.cov_params_default
        cells, base = (request.rows, request.points), curves.baseline
        if isinstance(base, RowBaselines) and (influence := self._robust_jumps()):
            parts = curves.log_risk, curves.gradient, curves.strata
            curves = RobustRowCurves(base, *parts, influence)
        if request.which == "quantile":

            def limits(critical: float) -> Array:
                return curves.quantile_limits(*cells, covariance, critical)

            return Prediction(request, values, values * np.nan, self._critical_value, limits)
        if request.which == "rmst":
            spread = np.sqrt(curves.rmst_variance(*cells, covariance, self._robust_jumps()))
            spread *= request.points / (values * (request.points - values))
        else:
            spread = np.sqrt(curves.log_cumhaz_variance(*cells, covariance))
        return Prediction(request, values, spread, self._critical_value)

    def _robust_jumps(self) -> RobustJumps | None:
        units, dfbeta = self._robust_parts()
        if units is None:
            return None
        steps = cox_baseline.baseline_steps(self.model._partial, self._working)
        return RobustJumps(steps, units[steps.sets.order], dfbeta)

    def baseline(
        self, times: Any = None, method: str = "breslow", breaks: Any = None
    ) -> pd.DataFrame:
        """Return the cumulative hazard and survival at x = 0 and no offset, by stratum.

        Parameters
        ----------
        times : array_like, optional
            By default each stratum's event times. Beyond its follow-up the values are NaN.
        method : {"breslow", "product", "step"}
            "breslow" sums the events over the total risk, with Efron's increments after an Efron
            fit; ``predict`` uses it. "product" is Kalbfleisch and Prentice's product form, which
            is the Kaplan-Meier curve if there are no covariates. "step" has a constant hazard
            between ``breaks``: the events over the risk-weighted time lived.
        breaks : array_like, optional
            For "step": the intervals are [0, b1), [b1, b2), ... and the last ends with follow-up.

        Returns
        -------
        DataFrame
            ``time``, ``cumhaz`` and ``survival``, after ``stratum`` if there are strata. "step"
            has a row per interval, with ``start``, ``n_events``, ``exposure`` and ``hazard``; its
            ``time`` is the interval's end. A row with risk r has survival ``survival ** r``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> leukemia = cs.datasets.load("leukemia")
        >>> res = cs.CoxPH.from_formula("time + status ~ placebo", leukemia).fit()
        >>> res.baseline([10, 20]).round(2)
           time  cumhaz  survival
        0  10.0    0.22      0.80
        1  20.0    0.46      0.63
        """
        check_choice("method", method, ("breslow", "product", "step"))
        if (method == "step") != (breaks is not None) or (method == "step" and times is not None):
            raise ValueError("method='step' takes `breaks`, and the other methods take `times`.")
        if method == "step":
            with np.errstate(all="ignore"):
                return self._step_hazard(breaks)
        baseline = self._step_baseline()
        if method == "product":
            steps = cox_baseline.baseline_steps(self.model._partial, self._working)
            jumps = cox_baseline.product_form_jumps(steps)
            baseline = replace(baseline, cumhaz=steps.sets.by_stratum.cumsum(jumps))
        cells = (baseline.strata, baseline.times) if times is None else self._baseline_cells(times)
        return self._baseline_frame(
            *cells, lambda new: cox_curves(self.model, self.params, new, baseline)
        )

    def _step_hazard(self, breaks: Any) -> pd.DataFrame:
        sample, edges = self.model._require_data(), read_breaks(breaks)
        rows = sample.rows
        log_risk = self.model._link.log_risk(self.params @ rows.exog, rows.offset)
        level = np.median(log_risk)
        relative = np.exp(np.clip(log_risk - level, -600, 600))
        risks = replace(rows, weights=rows.case_weights * relative)
        steps = between_breaks(rows, None, edges, sample.n_strata)
        exposure = between_breaks(risks, None, edges, sample.n_strata).exposure
        if abs(level) > FAR:
            warn_of_origin()
        hazard = np.where(steps.n_events > 0, steps.n_events / exposure / np.exp(level), 0)
        hazard[exposure <= 0] = 0.0
        exposure *= np.exp(level)
        cumhaz = replace(steps, rise=hazard * (steps.stop - steps.start)).cumhaz()
        columns = {"start": steps.start, "time": steps.stop, "n_events": steps.n_events}
        columns |= {"exposure": exposure, "hazard": hazard, "cumhaz": cumhaz}
        return self._by_stratum(steps.curves, columns | {"survival": np.exp(-cumhaz)})

    def _store_what_needs_data(self) -> None:
        super()._store_what_needs_data()
        self._step_baseline()
