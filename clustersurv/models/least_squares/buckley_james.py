"""Least squares for censored times, with no assumed error distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ...base.covariance import CovarianceEstimator, register
from ...base.estimate import Caveat, Covariance, Estimate
from ...base.requirements import Accepts, has_sampling_weights
from ...base.specification import Specification
from ...exceptions import DataError
from ...formula.rank import check_with_constant
from ...formula.sample import Sample
from .base import LINKS, CensoredLeastSquares


class BuckleyJames(CensoredLeastSquares):
    r"""Buckley-James regression: accelerated failure times with an unspecified error.

    In ``time + status ~ x | cluster`` the bar is optional. It leaves the estimates alone, and
    makes the bootstrap resample whole clusters.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and
        optionally cluster labels. Most users call ``from_formula`` instead.
    link : {"log", "identity"}
        Whether the response is log time or the time itself.
    **data
        ``offset``, ``weights`` and ``missing``. A resampled row keeps its weight, so the
        bootstrap reads weights as sampling weights, while ``cov_type="bj"`` reads them as counts.

    Notes
    -----
    .. math:: \log T = \text{Intercept} + x'\beta + \varepsilon,

    where the errors share one distribution. Starting from least squares, each censored residual
    is replaced by the mean of the residuals' Kaplan-Meier curve beyond it, and the regression is
    refitted. The largest residual counts as an event, so if follow-up ends before the errors do,
    the intercept is a truncated mean.

    The search stops when the fitted values return to earlier ones, within ``tol`` (1e-8) standard
    deviations of the response, or after ``maxiter`` (500) steps. It often ends in a cycle, whose
    mean is the estimate and whose length is the results' ``cycle_period``.

    ``cov_type`` is "bootstrap" by default. "bj" is the least-squares covariance of the events
    alone, as in R's ``rms::bj``: it is quick, but heuristic, and ignores clusters. There is no
    likelihood. Predicted curves shift the residuals' curve, and are NaN where it has ended.
    Their limits need the bootstrap: ``get_prediction`` refits as many resamples as the fit did,
    drawn with the default seed, and so allows for the error of that curve too.

    References
    ----------
    - Buckley, J. and James, I. (1979). Linear regression with censored data. Biometrika, 66,
      429-436.
    - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

    Examples
    --------
    >>> import clustersurv as cs
    >>> stanford = cs.datasets.load("stanford")
    >>> res = cs.BuckleyJames.from_formula("time + status ~ age", stanford).fit(cov_type="bj")
    >>> print(round(res.params["age"], 4), round(res.bse["age"], 4))
    -0.0314 0.0167
    """

    _accepts = Accepts(cluster_role="robust", weights="row", zero_time=True)
    _choices: ClassVar = {"link": LINKS}

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        link: str = "log",
        **data: Any,
    ) -> None:
        super().__init__(endog, exog, status, groups, {"link": link}, data)

    def _title(self) -> str:
        return f"Buckley-James regression for {'log time' if self._logged else 'time'}"

    def _prepare(self, sample: Sample) -> Sample:
        self._check_times(sample)
        sample = check_with_constant(sample)
        if sample.rows.constant is None:
            raise DataError("BuckleyJames needs an intercept: drop `0 +`, or add a column of ones.")
        self._check_events_suffice(sample, sample.rows)
        return sample


@register
class EventsOnly(CovarianceEstimator[BuckleyJames]):
    """The least-squares covariance of the rows with events."""

    name = "bj"

    def applies_to(self, model: Specification) -> bool:
        return isinstance(model, BuckleyJames)

    def compute(
        self, model: BuckleyJames, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        sample = model._sample
        if has_sampling_weights(sample):
            raise DataError(
                "cov_type='bj' reads weights as counts, and these are sampling weights. Use "
                "cov_type='bootstrap'."
            )
        matrix = model._regressions(sample.rows)[0].events_covariance(estimate.params)
        caveats = []
        if "groups" in sample.labels and len(sample.labels["groups"]) < len(sample):
            message = (
                f"cov_type='bj' ignores the clusters of `{sample.cluster_name}`, so the errors "
                "may be wrong. cov_type='bootstrap' allows for them."
            )
            caveats.append(Caveat("bias", message))
        return Covariance(matrix, self.name, "least squares on the events alone", caveats=caveats)
