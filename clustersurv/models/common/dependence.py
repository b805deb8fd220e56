"""The strength of dependence within clusters, and its test, for the results of several models."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import pandas as pd

from ...base.hypothesis_test import HypothesisTest, critical_value
from ...base.requirements import check_alpha
from ...base.results.results import SurvivalResults
from ...base.saving.names import CacheKey
from ...core.arrays import Array

#: Stands for an infinite limit of a parameter: tau has reached its own to the digits shown.
_LARGE = 1e8


class KendallResults(SurvivalResults):
    """Results in which Kendall's tau is a monotone function of one parameter, or of a ratio."""

    @abstractmethod
    def _tau(self, params: Array) -> float:
        """Return Kendall's tau at any parameters, or raise ``ValueError`` if there is none."""

    @abstractmethod
    def _tau_parameters(self) -> tuple[list[int], int | None]:
        """Find the parameters whose norm sets tau, and any scale that divides that norm."""

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau between the times of two members of a cluster, given their covariates.

        In a mixed model, the two share all their random intercepts.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateAFT.from_formula("time + status ~ adult|id", eyes, member="member")
        >>> round(model.fit().kendall_tau, 2)
        0.33
        """
        return self._tau(self.params)

    def kendall_tau_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        r"""Return confidence limits for ``kendall_tau``.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        tuple of float
            The lower and upper limit. They follow the fit's ``cov_type``, and are NaN where the
            parameter has no limit.

        Notes
        -----
        Where tau depends on one parameter, they are tau at the limits that the summary shows for
        it: Wald's, or profile limits at or near zero. Otherwise tau increases with

        .. math:: r = \sqrt{\textstyle\sum_j s_j^2} / \sigma,

        where the s are the SDs of the random intercepts and :math:`\sigma` is the scale of a model
        for log time, or else 1. Then log r gets Wald limits by the delta method. If a single SD has
        profile limits, :math:`\sigma` is refitted at each. If several are all zero, r's upper limit
        comes from all their upper limits together, which is conservative.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ trt | id", eyes).fit()
        >>> [round(limit, 2) for limit in res.kendall_tau_interval()]
        [0.22, 0.49]
        """
        check_alpha(alpha)
        self._tau(self.params)
        own, scale = self._tau_parameters()
        limits, profiled = self._shown_limits(alpha)
        if not self.params[own].any() or (len(own) == 1 and (scale is None or own[0] in profiled)):
            points = np.tile(self.params, (2, 1))
            points[:, own] = limits[own].T
            if scale is not None and len(own) == 1:
                points[:, scale] = [self._refitted(scale, own[0], end) for end in limits[own[0]]]
        else:
            points = self._delta_points(own, scale, alpha)
        used = own if scale is None else [*own, scale]
        ends = [
            np.nan if np.isnan(point[used]).any() else self._tau(np.minimum(point, _LARGE))
            for point in points
        ]
        # Gumbel's first family has a tau that falls as its parameter rises.
        tau = self._tau(self.params)
        lower, upper = ends[::-1] if ends[0] > tau or ends[1] < tau else ends
        return float(lower), float(upper)

    def _refitted(self, wanted: int, held: int, value: float) -> float:
        """Return one parameter's estimate with another held at its profile limit."""
        fit = self._record
        if not 0 < value < np.inf or fit.estimate.fixed[wanted]:
            return float(self.params[wanted])
        key = CacheKey.AT_PROFILE_LIMIT.format(index=held, value=float(value))
        if key not in fit.cache and len(fit.sample):
            constraints = fit.with_constraints(np.eye(len(self.params))[[held]], np.array([value]))
            found = fit.refit(constraints, "the limits of Kendall's tau")
            fit.cache[key] = self.model._likelihood.space.report(found.params)
        return float(fit.cache[key][wanted]) if key in fit.cache else np.nan

    def _delta_points(self, own: list[int], scale: int | None, alpha: float) -> Array:
        """Return parameters, (2, k), at which the log of the ratio has its Wald limits."""
        params, gradient = self.params, np.zeros(len(self.params))
        gradient[own] = params[own] / (params[own] @ params[own])
        if scale is not None:
            gradient[scale] = -1 / params[scale]
        used = np.flatnonzero((gradient != 0) & ~self._estimate.fixed)
        variance = gradient[used] @ self._covariance.matrix[np.ix_(used, used)] @ gradient[used]
        points = np.tile(params, (2, 1))
        if len(used):
            critical = critical_value(alpha, self._record.df_of(gradient[None]))[0]
            margin = np.minimum(critical * np.sqrt(abs(variance)), np.log(_LARGE))
            points[:, own] *= np.exp([[-margin], [margin]])
        return points

    def _strength(self, alpha: float) -> str:
        text, (lower, upper) = f"{self._tau(self.params):.4f}", self.kendall_tau_interval(alpha)
        if lower < upper:
            text += f" ({100 * (1 - alpha):g}% limits {lower + 0:.4f} to {upper + 0:.4f})"
        return f"Kendall's tau {text}"

    def _dependence_lines(self, alpha: float) -> list[tuple[str, str]]:
        try:
            self._tau(self.params)
        except ValueError:
            return []
        return [("Dependence", self._strength(alpha))]


class RandomEffectResults(KendallResults):
    """Results with a posterior distribution for each random effect."""

    @abstractmethod
    def get_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each effect given the data."""

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's or level's effects, with 95% limits. See ``get_random_effects``."""
        return self.get_random_effects()

    def _fill_cache(self) -> None:
        super()._fill_cache()
        self._record.posterior()


class DependenceResults(KendallResults):
    """Results with a parameter at whose zero the members of a cluster are independent."""

    _boundary_remedy = " For the cluster effect, use test_dependence()."
    #: The summary's label for the test.
    _null_label: str

    @property
    @abstractmethod
    def _dependence_index(self) -> int:
        """The position of that parameter."""

    @abstractmethod
    def _dependence(self) -> HypothesisTest:
        """Return the likelihood-ratio test that it is zero."""

    def _tau_parameters(self) -> tuple[list[int], int | None]:
        return [self._dependence_index], None

    def _checked_dependence(self) -> HypothesisTest:
        self.model._require_likelihood()
        if self._estimate.fixed[self._dependence_index]:
            raise ValueError(f"`{self._names[self._dependence_index]}` is fixed in this fit.")
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test", of_effects=False)
        return self._dependence()

    def _tests(self) -> list[tuple[str, str]]:
        fit, tests = self._record, super()._tests()
        is_free = fit.traits.has_likelihood and not fit.estimate.fixed[self._dependence_index]
        if is_free and not (fit.failed or fit.is_pseudo_likelihood):
            tests.append((self._null_label, f"likelihood ratio {self._dependence().line()}"))
        return tests
