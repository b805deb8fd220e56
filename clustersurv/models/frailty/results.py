"""What the results of all random-effect models share."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...base.hypothesis_test import HypothesisTest
from ...base.postestimation.null_models import dependence_test
from ...base.requirements import check_alpha
from ...core.arrays import Array
from ..common.dependence import DependenceResults, RandomEffectResults


class FrailtyResults(DependenceResults, RandomEffectResults):
    """Results with a cluster effect: its test, its strength and its value in each cluster."""

    _null_label = "No cluster effect"

    def test_dependence(self) -> HypothesisTest:
        """Test that there is no cluster effect, by the likelihood ratio.

        Zero is the edge of the variance's range, so the statistic is referred to an even mixture
        of zero and chi-square(1): the p-value is half the usual one, and 1 at an estimate of 0.

        Returns
        -------
        HypothesisTest

        References
        ----------
        - Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood
          estimators and likelihood ratio tests under nonstandard conditions. Journal of the
          American Statistical Association, 82, 605-610.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.test_dependence()
        Likelihood-ratio test of no cluster effect: chibar2(1) = 1.609, p = 0.1023
        """
        return self._checked_dependence()

    @property
    def _dependence_index(self) -> int:
        return self.model._ancillary_index(self.model._shared_effect().parameter)

    def _dependence(self) -> HypothesisTest:
        return dependence_test(self._record, self._dependence_index, True, "no cluster effect")

    def _tau(self, params: Array) -> float:
        return float(self.model._shared_effect().kendall_tau(params))

    def get_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each cluster's effect given its data, taking the parameters as known.

        The effect is the frailty u that multiplies the hazard, or in a model for log time the
        shift of the log times.

        Parameters
        ----------
        alpha : float
            The posterior probability outside the limits.

        Returns
        -------
        DataFrame
            By cluster: the posterior mean ``estimate``, its ``sd``, and equal-tailed limits
            ``lower`` and ``upper``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney).fit()
        >>> int(res.random_effects["estimate"].idxmin())
        21
        """
        check_alpha(alpha)
        effects = self._record.posterior()
        limits = np.array([effects.shift_quantile(p) for p in (alpha / 2, 1 - alpha / 2)])
        if self.model._require_effect().is_frailty:
            (mean, variance), limits = effects.frailty_moments(), np.exp(limits)
        else:
            mean, variance = effects.shift_moments()
        lower, upper = limits
        columns = {"estimate": mean, "sd": np.sqrt(variance), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self.model._sample.labels["groups"].copy())
