"""Score tests: model-based, robust, or for few clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, inverse, quadratic_form
from ...core.small_sample import ClusterInformation
from ..covariance.units import Units, few_clusters_caveats
from ..estimate import Caveat
from ..hypothesis_test import HypothesisTest, small_sample_f_test
from ..record import FitRecord
from ..requirements import check_choice


def _score_statistic(
    gradient: Array, information: Array, tested: Array, scores: Array | None = None
) -> HypothesisTest:
    """Test ``tested @ params = const`` from a point that is optimal under it.

    With ``scores`` by independent unit, the variance is the sandwich (Boos, 1992).
    """
    response = tested @ inverse(information)
    if scores is None:
        variance, name = response @ tested.T, "Score test"
    else:
        influence = response @ scores
        variance, name = influence @ influence.T, "Robust score test"
    statistic, rank = quadratic_form(response @ gradient, variance)
    if scores is None and rank < len(tested):
        message = (
            "The information is not positive definite under this hypothesis, so there is no "
            "score test. Use the likelihood-ratio test."
        )
        Caveat("convergence", message).issue()
        statistic, rank = np.nan, len(tested)
    return HypothesisTest.chi2(statistic, rank, name)


@dataclass(frozen=True)
class ScoreTests:
    """The derivatives of a model at a point where a null hypothesis holds."""

    gradient: Array
    information: Array
    scores: Array | None = None  # (k, units), for the sandwich
    clusters: ClusterInformation | None = None  # for the small-sample form
    #: Whether the units' information sums to a form of ``information``, and so replaces it.
    is_additive: bool = True

    @classmethod
    def of(
        cls,
        fit: FitRecord,
        gradient: Array,
        information: Array,
        scores: Callable[[], Array],
        clusters: Callable[[Array | None], ClusterInformation],
        cov_type: str | None = None,
    ) -> ScoreTests:
        """Choose the form that ``cov_type`` names, or else that suits the fit's own errors."""
        covariance = fit.covariance
        if cov_type is None:
            is_robust = "robust" if covariance.units is not None else "nonrobust"
            cov_type = "small_sample" if covariance.df is not None else is_robust
        check_choice("cov_type", cov_type, ("nonrobust", "robust", "small_sample"))
        if cov_type == "nonrobust":
            return cls(gradient, information)
        by_unit = covariance.sum_by_unit(scores())
        if cov_type == "small_sample":
            is_additive = fit.effect is None and fit.cluster_role != "pair"
            return cls(gradient, information, by_unit, clusters(covariance.groups), is_additive)
        units = Units(fit.require_data(), "clusters", covariance.groups)
        what = "a robust score test has little power, and a large p-value shows nothing"
        for caveat in few_clusters_caveats(what, units.count, units.effective, units.name):
            caveat.issue()
        # Where whole weights count as repeated rows, the fit's own sandwich scales each score.
        scale = fit.inflation() if covariance.kind == "robust" else 1.0
        return cls(gradient, information, by_unit * scale)

    def along(self, basis: Array) -> ScoreTests:
        """Restrict the parameters to ``basis @ z``."""
        return ScoreTests(
            self.gradient @ basis,
            basis.T @ self.information @ basis,
            None if self.scores is None else basis.T @ self.scores,
            None if self.clusters is None else self.clusters.along(basis),
            self.is_additive,
        )

    def test(self, tested: Array) -> HypothesisTest:
        """Test that ``tested @ params`` has its value at this point."""
        if self.clusters is None or self.scores is None or len(tested) == 0:
            return _score_statistic(self.gradient, self.information, tested, self.scores)
        information = None if self.is_additive else self.information
        wald, df = self.clusters.score_test(self.scores, tested, information)
        name = "Small-sample score test"
        return small_sample_f_test(wald, len(tested), df, self.scores.shape[1], name)
