"""What the results of all random-effect models share."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...base.hypothesis_test import HypothesisTest
from ...base.postestimation.null_models import dependence_test
from ...base.requirements import check_alpha
from ..common.dependence import DependenceResults


class FrailtyResults(DependenceResults):
    """Results with a cluster effect: its test, its strength and its value in each cluster."""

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
        if self._estimate.fixed[self._variance_index]:
            raise ValueError(f"`{self._names[self._variance_index]}` is fixed in this fit.")
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test")
        return self._dependence()

    @property
    def _variance_index(self) -> int:
        return self.model._ancillary_index(self.model._require_effect().parameter)

    def _dependence(self) -> HypothesisTest:
        return dependence_test(self._record, self._variance_index, True, "no cluster effect")

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau between the times of two members of a cluster, given their covariates."""
        return float(self.model._require_effect().kendall_tau(self.params))

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's effect, with 95% limits. See ``get_random_effects``."""
        return self.get_random_effects()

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
        columns = {
            "estimate": mean,
            "sd": np.sqrt(variance),
            "lower": limits[0],
            "upper": limits[1],
        }
        return pd.DataFrame(columns, index=self.model._sample.labels["groups"].copy())

    def _strength(self) -> str:
        return f"Kendall's tau {self.kendall_tau:.4f}"

    def _tests(self) -> list[tuple[str, str]]:
        tests = super()._tests()
        if not (
            self._record.failed
            or self._estimate.fixed[self._variance_index]
            or self._record.is_pseudo_likelihood
        ):
            tests.append(("No cluster effect", f"likelihood ratio {self._dependence().line()}"))
        return [*tests, ("Dependence", self._strength())]

    def _fill_cache(self) -> None:
        super()._fill_cache()
        self._record.posterior()
