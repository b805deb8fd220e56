"""The results of a Cox model, with three estimates of its baseline."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...base.prediction.baselines import (
    baseline_cells,
    baseline_frame,
    warn_of_origin,
    with_stratum,
)
from ...base.prediction.request import read_breaks
from ...base.requirements import check_choice
from ...base.results.results import SurvivalResults
from ...core.cox import baseline as cox_baseline
from ...core.nonparametric.step_rates import between_breaks
from ...core.parametric.curves import FAR
from .curves import CoxPredictor, cox_curves


class CoxResults(SurvivalResults):
    """Results whose curves are steps, with variances that allow for estimating the baseline."""

    _predictor_class = CoxPredictor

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
            between ``breaks``: the events over the risk-weighted time at risk.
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
        fit, predictor = self._record, CoxPredictor(self._record)
        baseline = predictor.step_baseline()
        if method == "product":
            sums = predictor.risk_set_sums()
            jumps = cox_baseline.product_form_jumps(sums)
            baseline = replace(baseline, cumhaz=sums.sets.by_stratum.cumsum(jumps))
        cells = (baseline.strata, baseline.times) if times is None else baseline_cells(fit, times)
        return baseline_frame(
            fit, *cells, lambda new: cox_curves(self.model._link, self.params, new, baseline)
        )

    def _step_hazard(self, breaks: Any) -> pd.DataFrame:
        sample = self.model._require_data()
        edges = read_breaks(breaks, sample)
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
        return with_stratum(self._record, steps.curves, columns | {"survival": np.exp(-cumhaz)})
