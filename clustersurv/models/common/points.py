"""Fits that take one point of each interval for the time of the event."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from ...base.model import SurvivalModel
from ...base.results.results import SurvivalResults
from ...exceptions import BiasWarning, collect_warnings, warn

POINTS: dict[str | None, Any] = {None: None, "midpoint": 0.5, "upper": 1.0}


class IntervalResults(SurvivalResults):
    """Results of a regression that takes intervals."""

    @abstractmethod
    def _at_points(self, point: str | None) -> SurvivalModel:
        """Return the model that takes this point of each interval, or for None the intervals."""

    def compare_points(self) -> pd.DataFrame:
        """Set the true interval-censored fit beside the fits that take a point for each interval.

        Returns
        -------
        DataFrame
            Indexed by ``fit`` ("true", "midpoint" or "upper") and ``parameter``. ``estimate`` and
            ``se`` come from each fit's own likelihood and observed information. ``shift`` is the
            estimate minus the true fit's, ``shift_in_se`` is that in the true fit's standard
            errors, and ``variance_ratio`` is Peng's (2009) ratio of the reported variances.

        References
        ----------
        - Lindsey, J. C. and Ryan, L. M. (1998). Tutorial in biostatistics: methods for
          interval-censored data. Statistics in Medicine, 17, 219-238.
        - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc
          thesis, McMaster University.

        Examples
        --------
        >>> import clustersurv as cs
        >>> breast = cs.datasets.load("breast_cosmesis")
        >>> res = cs.ParametricPH.from_formula("Interval(lower, upper) ~ chemo", breast).fit()
        >>> res.compare_points()["estimate"].xs("chemo", level="parameter").round(3).to_dict()
        {'true': 0.95, 'midpoint': 0.939, 'upper': 0.852}
        """
        sample = self.model._require_data()
        if sample.rows.upper is None:
            raise ValueError(
                "No row is left- or interval-censored, so there is nothing to compare."
            )
        fits = {}
        with collect_warnings() as collected:
            for point in POINTS:
                other = self._at_points(point)
                fits[point or "true"] = other._fit(self._estimate.constraints, cov_type="nonrobust")
        for warning in collected:
            if not isinstance(warning, BiasWarning):  # the bias is what the table shows
                warn(str(warning), type(warning))
        true = fits["true"]._results
        unit = np.where(true.bse > 0, true.bse, np.nan)
        tables = {}
        for name, fit in fits.items():
            params, bse = fit._results.params, fit._results.bse
            shift = params - true.params
            columns = {"estimate": params, "se": bse, "shift": shift, "shift_in_se": shift / unit}
            tables[name] = pd.DataFrame(
                columns | {"variance_ratio": (bse / unit) ** 2}, self._names
            )
        return pd.concat(tables, names=["fit", "parameter"])
