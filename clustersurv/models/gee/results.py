"""Results of estimating equations for series."""

from __future__ import annotations

import pandas as pd

from ...base.results.results import SurvivalResults
from ..cox.results import CoxResults


class GEEResults(SurvivalResults):
    """Results with the working correlation."""

    @property
    def correlation(self) -> pd.Series:
        """The correlations of the residuals, before any shrinkage.

        Censoring weakens them, so they estimate those of the times only in uncensored data.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.SurvivalGEE.from_formula("time + status ~ female | id", kidney)
        >>> model.fit().correlation.round(2).to_dict()
        {'all': 0.27}
        """
        details = self._estimate.details
        return pd.Series(details["correlation"], details["names"], dtype=float, name="correlation")

    @property
    def shrinkage(self) -> float:
        """The weight that the working matrix gave the identity, to stay positive definite.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> model = cs.SurvivalGEE.from_formula("time + status ~ female | id", kidney)
        >>> model.fit().shrinkage
        0.0
        """
        return float(self._estimate.details["shrinkage"])

    @property
    def rho(self) -> float | None:
        """The process's parameter behind the "optimal" or "hasan" weights, and otherwise None.

        Examples
        --------
        >>> import clustersurv as cs
        >>> pairs = cs.datasets.load("kidney_hasan").query("complete == 1")
        >>> options = {"occasion": "episode", "baseline": "exponential", "weighting": "hasan"}
        >>> model = cs.SurvivalGEE.from_formula("time ~ sex | id", pairs, **options)
        >>> round(model.fit(cov_type="small_sample").rho, 2)
        0.25
        """
        return self._estimate.details["rho"]

    def _findings(self) -> list[tuple[str, str]]:
        options, values = self.model._options, self.correlation
        shown = [f"{name} {value:.4f}" for name, value in values.iloc[:10].items()]
        shown += [f"and {len(values) - 10} more"] * (len(values) > 10)
        facts = [("Correlation", "; ".join([options["corr"], *shown]))]
        if self.rho is not None:
            facts.append(("Weighting", f"{options['weighting']}, with rho {self.rho:.4f}"))
        return facts


class CoxGEEResults(GEEResults, CoxResults):
    """The same, with step curves."""
