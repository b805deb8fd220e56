"""Parametric proportional hazards with a shared frailty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from ...base.postestimation.partial_likelihood import (
    partial_likelihood_of,
    require_free_maximum,
    time_transform,
)
from ...base.requirements import Accepts
from ...core.arrays import Array
from ...core.cox.ph_test import TimeTrendScores, Transform, parametric_trends
from ...core.frailty.distributions import FRAILTIES
from ...core.frailty.random_effect import RandomEffect
from ...core.frailty.shared_frailty import SharedFrailty
from ...core.optimise.likelihood import Likelihood
from ...core.parametric.hazards import ProportionalHazards
from ...core.rows import Rows
from ...exceptions import DataError, FormulaError
from ...formula.sample import Sample
from ..common.hazard_models import BASELINE_CHOICES, BaselineModel
from ..common.strata import with_stratum_intercepts
from .base import FrailtyModel
from .results import FrailtyResults
from .truncation import TRUNCATIONS, ParametricFrailty, has_one_time_per_cluster


class FrailtyPHResults(FrailtyResults):
    """Frailty results whose test of proportional hazards keeps the parametric baseline."""

    model: FrailtyPH

    def _time_trend_scores(self, transform: str | Callable[[Any], Any]) -> TimeTrendScores:
        partial_likelihood_of(self._record, "test_ph")
        require_free_maximum(self._record)
        return self.model._time_trend_scores(self.params, time_transform(self._record, transform))


class FrailtyPH(FrailtyModel, BaselineModel, ParametricFrailty):
    r"""Proportional hazards with a parametric baseline and a frailty shared within clusters.

    In ``time + status ~ x | cluster`` the cluster is a random effect, and is integrated out.
    Covariates may vary within clusters or between them, and clusters may have any size. With
    ``strata()`` each stratum has its own intercept and baseline parameters, and shares ``theta``.

    Parameters
    ----------
    endog : array_like
        The times. Most users call ``from_formula`` instead.
    exog : array_like
        The design, with a column of ones for the intercept.
    status : array_like, optional
        1 for an event and 0 for censoring. By default every row is an event.
    groups : array_like
        The cluster labels.
    baseline : {"weibull", "exponential", "gompertz", "piecewise", "spline"}
    knots : array_like, optional
        As in ``ParametricPH``. The attribute ``knots`` holds those used.
    frailty : {"gamma", "lognormal", "invgauss", "stable"}
        The distribution of u. ``theta`` is the variance of u for the gamma and inverse Gaussian,
        which have mean 1; the variance of log u for the lognormal, which has median 1; and
        Kendall's tau for the positive stable, which takes no left- or interval-censored rows.
    truncation : {"conditional", "riskset"}, optional
        Required if an entry time is positive. "conditional" is for clusters that are seen only if
        every member survives to its entry. "riskset" is for start times that select nobody, as
        with recurrent events and split rows.
    **data
        ``upper`` for intervals, ``entry``, ``strata``, ``offset``, ``weights`` (constant within
        clusters) and ``missing``.

    Notes
    -----
    Member j of cluster i has the cumulative hazard

    .. math:: H_{ij}(t) = u_i \, t^{\text{shape}} \exp(\text{Intercept} + x_{ij}'\beta),

    under the default Weibull baseline. With :math:`d` events in a cluster, and :math:`H` the sum
    of its members' cumulative hazards at :math:`u = 1`, a gamma frailty gives the cluster the
    log-likelihood

    .. math:: \sum_{\text{events}} \log h_{ij}(t_{ij}) + \sum_{k<d} \log(1 + k\theta)
              - (1/\theta + d) \log(1 + \theta H).

    This is the integrated likelihood of Jagger (1984), whose gamma frailty has shape ``1 / theta``.
    With left- or interval-censored rows, u is integrated out numerically instead. "riskset" counts
    :math:`H` from each row's entry. "conditional" counts it from zero, and divides the likelihood
    by the chance that all the members reach their entries.

    R's ``parfm`` reports ``lambda = exp(Intercept)`` and ``rho = shape``, and Stata's
    ``streg, frailty(gamma) shared()`` calls the shape ``p``.

    References
    ----------
    - Clayton, D. G. (1978). A model for association in bivariate life tables and its application in
      epidemiological studies of familial tendency in chronic disease incidence. Biometrika, 65,
      141-151.
    - Wild, C. J. (1983). Failure time models with matched data. Biometrika, 70, 633-641.
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> rats = cs.datasets.load("rats")
    >>> model = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats, rats.sex == "f")
    >>> model.fit().params.round(3).to_dict()
    {'Intercept': -19.441, 'rx': 0.908, 'shape': 3.929, 'theta': 0.489}
    """

    _accepts = Accepts(
        cluster_role="random", weights="cluster", entry=True, intervals=True, strata=True
    )
    _choices: ClassVar = {
        "baseline": BASELINE_CHOICES,
        "frailty": FRAILTIES,
        "truncation": TRUNCATIONS,
    }
    _results_class = FrailtyPHResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        baseline: str = "weibull",
        knots: Any = None,
        frailty: str = "gamma",
        truncation: str | None = None,
        **data: Any,
    ) -> None:
        options = {
            "baseline": baseline,
            "frailty": frailty,
            "knots": knots,
            "truncation": truncation,
        }
        super().__init__(endog, exog, status, groups, options, data)

    def _prepare(self, sample: Sample) -> Sample:
        self._check_truncation(sample)
        if self._options["frailty"] == "stable":
            _check_stable(sample)
        sample = self._fix_knots(sample)
        if sample.rows.strata is None:
            return super()._prepare(sample)
        if sample.rows.sets.max() + 1 == sample.n_strata:
            raise DataError(
                f"Each stratum holds just one cluster of `{sample.cluster_name}`, so its intercept "
                "takes up the frailty. Leave `strata()` out, or fit MatchedPH or ParametricPH."
            )
        return with_stratum_intercepts(sample)

    def _kernel(self, rows: Rows) -> Likelihood:
        return self._kernel_with(rows, self._family())

    def _kernel_with(self, rows: Rows, family: ProportionalHazards) -> Likelihood:
        distribution = self._distribution

        def kernel(rows: Rows) -> SharedFrailty | RandomEffect:
            if rows.upper is None:
                return SharedFrailty(rows, family, distribution)
            assert distribution.density is not None
            return RandomEffect(rows, family, distribution.density, as_variance=True)

        return self._truncated(rows, kernel)

    def _title(self) -> str:
        baseline = self._options["baseline"].capitalize()
        return f"{baseline} proportional hazards with a shared {self._distribution.title} frailty"

    def _time_trend_scores(self, params: Array, g: Transform) -> TimeTrendScores:
        working, rows = self._likelihood.space.working(params), self._sample.rows
        return parametric_trends(self._kernel_with, rows, self._family(), working, self._slopes, g)


def _check_stable(sample: Sample) -> None:
    if sample.rows.upper is not None:
        raise FormulaError(
            "The positive stable distribution has no closed density, so it cannot take left- or "
            f"interval-censored times ({sample.some_rows(sample.rows.bounded)}). Use "
            "frailty='gamma', 'lognormal' or 'invgauss'."
        )
    if has_one_time_per_cluster(sample.rows):
        raise DataError(
            f"Every cluster of `{sample.cluster_name}` has one survival time. A positive stable "
            "frailty then leaves the hazards proportional, so theta cannot be told from the "
            "baseline's shape. Use ParametricPH, or another `frailty`."
        )
