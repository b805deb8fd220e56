"""What the parametric regressions share: the option of imputing a point for each interval."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...base.estimate import Caveat
from ...base.requirements import Accepts
from ...base.results.results import SurvivalResults
from ...base.traits import ModelTraits
from ...core.rows import Rows
from ...exceptions import BiasWarning, collect_warnings, warn
from ..common.simulable import SimulableModel

POINTS = {None: None, "midpoint": 0.5, "upper": 1.0}


class ParametricResults(SurvivalResults):
    """Results of a regression that takes intervals."""

    model: ParametricModel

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
                other = self.model._with_sample(sample, point=point)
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


class ParametricModel(SimulableModel):
    """A regression for independent rows under any censoring, with the option ``point``."""

    _accepts = Accepts(
        cluster_role="robust", weights="row", entry=True, intervals=True, strata=True
    )
    _results_class = ParametricResults

    @property
    def _takes_points(self) -> bool:
        return self._options["point"] is not None and self._sample.rows.upper is not None

    def _traits(self) -> ModelTraits:
        if not self._takes_points:
            return super()._traits()
        kind = f"pseudo-likelihood, point={self._options['point']!r}"
        return replace(super()._traits(), likelihood_kind=kind)

    def _at_points(self, rows: Rows) -> Rows:
        fraction = POINTS[self._options["point"]]
        if fraction is None:
            return rows
        return replace(rows, time=rows.point_times(fraction), upper=None)

    def _rows_as_modelled(self) -> Rows:
        return self._at_points(self._sample.rows)

    def _caveats(self) -> list[Caveat]:
        if not self._takes_points:
            return []
        message = (
            f"point={self._options['point']!r} treats {self._sample.rows.bounded.sum()} intervals "
            "as exact times, which biases the estimates. Leave `point` out for the true "
            "likelihood; compare_points() shows the difference."
        )
        return [Caveat("bias", message)]
