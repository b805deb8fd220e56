"""Results of an interval-censored fit with an unspecified baseline."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ...base.model import SurvivalModel
from ..common.points import POINTS, IntervalResults
from ..cox.cox_ph import CoxPH
from ..frailty.frailty_cox import FrailtyCox
from ..frailty.results import FrailtyResults
from .predictor import IntervalPredictor


class IntervalCoxResults(IntervalResults):
    """Results whose curves are known between cells. ``compare_points`` uses the Cox models."""

    _predictor_class = IntervalPredictor

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the factor by which a unit of each covariate multiplies the odds of failure.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        DataFrame
            By covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> breast = cs.datasets.load("breast_cosmesis")
        >>> formula = "Interval(lower, upper) ~ chemo"
        >>> model = cs.IntervalCox.from_formula(formula, breast, model="po")
        >>> model.fit().odds_ratios().estimate.round(2).to_dict()
        {'chemo': 2.58}
        """
        return self._checked_ratios("odds", alpha)

    def _at_points(self, point: str | None) -> SurvivalModel:
        model, sample = self.model, self.model._sample
        if point is None:
            return model
        rows = replace(sample.rows, time=sample.rows.point_times(POINTS[point]), upper=None)
        sample = replace(sample, rows=rows)
        if model._options["model"] == "po":
            return model._with_sample(sample)
        return (CoxPH if model._options["frailty"] is None else FrailtyCox)(sample, None)


class IntervalFrailtyResults(IntervalCoxResults, FrailtyResults):
    """The same with a shared frailty."""
