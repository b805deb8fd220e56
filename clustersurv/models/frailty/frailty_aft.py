"""Log times with a normal random intercept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...base.postestimation.partial_likelihood import (
    partial_likelihood_of,
    require_free_maximum,
    time_transform,
)
from ...base.requirements import Accepts
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.cox.ph_test import TimeTrendScores
from ...core.frailty.densities import NormalDensity
from ...core.frailty.em import expectation_maximisation
from ...core.frailty.random_effect import RandomEffect
from ...core.optimise.constraints import Subspace
from ...core.optimise.likelihood import Likelihood
from ...core.parametric.error_distributions import ERROR_DISTRIBUTIONS
from ...core.parametric.location_scale import LocationScale
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.sample import Sample
from .effects import NormalIntercept
from .frailty_ph import FrailtyPH
from .results import FrailtyResults
from .truncation import TRUNCATIONS, ParametricFrailty, has_one_time_per_cluster


class FrailtyAFTResults(FrailtyResults):
    """Frailty results with the correlation of log times."""

    model: FrailtyAFT

    @property
    def intraclass_correlation(self) -> float:
        """The correlation of two members' log times, given their covariates.

        Examples
        --------
        >>> import clustersurv as cs
        >>> skin = cs.datasets.load("skin_grafts")
        >>> res = cs.FrailtyAFT.from_formula("Interval(lower, upper) ~ poor | patient", skin).fit()
        >>> round(res.intraclass_correlation, 2)
        0.51
        """
        return self.model._cluster_effect().correlation(self.params)

    def _tau_parameters(self) -> tuple[list[int], int | None]:
        return [self._dependence_index], self.model._ancillary_index("sigma")

    def _strength(self, alpha: float) -> str:
        correlation = f"intraclass correlation {self.intraclass_correlation:.4f}"
        return f"{super()._strength(alpha)}, {correlation}"

    def _time_trend_scores(self, transform: str | Callable[[Any], Any]) -> TimeTrendScores:
        """Test a Weibull fit as the proportional-hazards model that it also is."""
        partial_likelihood_of(self._record, "test_ph")
        require_free_maximum(self._record)
        sample = self.model._sample
        if sample.rows.offset is not None:
            raise ValueError(
                "test_ph cannot take an offset on the scale of log time. Use it as a covariate, "
                "or test FrailtyPH with frailty='lognormal'."
            )
        truncation = self.model._options["truncation"]
        equivalent = FrailtyPH(sample, None, frailty="lognormal", truncation=truncation)
        between, within = self.params[-2:]
        params = np.append(-self.params[:-2], [1, between**2 / within]) / within
        return equivalent._time_trend_scores(params, time_transform(self._record, transform))


class FrailtyAFT(ParametricFrailty):
    r"""Accelerated failure times with a normal effect shared within clusters.

    In ``time + status ~ x | cluster`` the cluster is a random intercept on the log-time scale.
    Clusters may have any size, and times may be exact or right-, left- or interval-censored.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and the
        cluster labels. Most users call ``from_formula`` instead.
    dist : {"lognormal", "weibull", "loglogistic"}
        The distribution of a time given its cluster's effect.
    truncation : {"conditional", "riskset"}, optional
        Required if an entry time is positive. "conditional" is for clusters that are seen only if
        every member survives to its entry. "riskset" is for start times that select nobody, as
        with recurrent events and split rows.
    **data
        ``upper`` for intervals, ``entry``, ``offset``, ``weights`` (constant within clusters) and
        ``missing``.

    Notes
    -----
    .. math:: \log T_{ij} = \text{Intercept} + x_{ij}'\beta + \sigma_{\text{cluster}} z_i
              + \sigma \varepsilon_{ij},

    with :math:`z` standard normal, and :math:`\varepsilon` standard normal, minimum extreme value
    or standard logistic. A positive coefficient means longer times. The integral over :math:`z` is
    a trapezoid rule on a grid fitted to each cluster. The Weibull fit is that of ``FrailtyPH`` with
    a lognormal frailty, ``shape = 1 / sigma`` and ``theta = (sigma_cluster / sigma)**2``.

    For lognormal times without entry, ``fit(method="em")`` runs the EM algorithm of Jagger (1984)
    with Louis's acceleration, and reaches the same estimates as the default. Her :math:`\sigma` is
    ``sigma_cluster`` and her :math:`\tau` is ``sigma``. Stata's equivalent is ``mestreg``.

    References
    ----------
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.
    - Lambert, Collett, Kimber and Johnson (2004). Parametric accelerated failure time models with
      random effects and an application to kidney transplant survival. Statistics in Medicine, 23,
      3177-3192.

    Examples
    --------
    >>> import clustersurv as cs
    >>> skin = cs.datasets.load("skin_grafts")
    >>> res = cs.FrailtyAFT.from_formula("Interval(lower, upper) ~ poor | patient", skin).fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': 3.554, 'poor': -0.489, 'sigma_cluster': 0.368, 'sigma': 0.363}
    """

    _accepts = Accepts(cluster_role="random", weights="cluster", entry=True, intervals=True)
    _choices: ClassVar = {"dist": ERROR_DISTRIBUTIONS, "truncation": TRUNCATIONS}
    _results_class = FrailtyAFTResults
    _own_methods = ("em",)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        dist: str = "lognormal",
        truncation: str | None = None,
        **data: Any,
    ) -> None:
        options = {"dist": dist, "truncation": truncation}
        super().__init__(endog, exog, status, groups, options, data)

    @property
    def _dist(self) -> str:
        return self._options["dist"]

    def _traits(self) -> ModelTraits:
        return replace(super()._traits(), risk_sign=-1)

    def _cluster_effect(self) -> NormalIntercept:
        return NormalIntercept(self._options["truncation"] == "conditional", self._dist)

    def _title(self) -> str:
        return f"{self._dist.capitalize()} accelerated failure times with a normal cluster effect"

    def _ancillary(self) -> dict[str, str]:
        within = "SD within" if self._dist == "lognormal" else "scale within"
        return {"sigma_cluster": "SD between", "sigma": within}

    def _ratios(self) -> dict[str, Ratio]:
        hazard = {"hazard": Ratio(-1, "sigma")} if self._dist == "weibull" else {}
        return {"time": Ratio(1)} | hazard

    def _prepare(self, sample: Sample) -> Sample:
        self._check_truncation(sample)
        # Only normal errors and a normal effect add up to a distribution of the same shape.
        if self._dist == "lognormal" and has_one_time_per_cluster(sample.rows):
            raise DataError(
                f"Every cluster of `{sample.cluster_name}` has one row, or pieces of one "
                "follow-up, so sigma_cluster cannot be told from sigma. For independent times use "
                "ParametricAFT."
            )
        return super()._prepare(sample)

    def _family(self) -> LocationScale:
        return LocationScale(ERROR_DISTRIBUTIONS[self._dist]())

    def _family_params(self, params: Array) -> Array:
        return params[-1:]

    def _kernel(self, rows: Rows) -> Likelihood:
        return self._truncated(rows, self._riskset_kernel)

    def _riskset_kernel(self, rows: Rows) -> RandomEffect:
        return RandomEffect(
            rows,
            self._family(),
            NormalDensity(),
            as_variance=False,
            integral=self._cluster_effect().integral(rows),
        )

    def _search(
        self, method: str, start: Array, subspace: Subspace, maxiter: int
    ) -> tuple[Array, int]:
        if method != "em":
            return super()._search(method, start, subspace, maxiter)
        if len(subspace.free) < len(start):
            raise ValueError("method='em' cannot take constraints. Use the default method.")
        if self._dist != "lognormal" or self._sample.rows.entry is not None:
            raise ValueError(
                "method='em' is for dist='lognormal' without entry times. Use the default method."
            )
        assert isinstance(self._likelihood, RandomEffect)
        return expectation_maximisation(self._likelihood, start, maxiter)
