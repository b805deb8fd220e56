"""A rank test with few clusters: the small-sample score test of a Cox model at zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.hypothesis_test import HypothesisTest, small_sample_f_test
from ..core.arrays import Array, whitening
from ..core.cox.cluster_information import cox_information
from ..core.cox.efron_terms import EfronTerms
from ..core.cox.risk_set_sums import RiskSetSums
from ..core.nonparametric.rank_tables import RankTables
from ..exceptions import BiasWarning
from .compared_groups import ComparedGroups

#: Wald's statistic is this large only if its variance is rounding error.
_DEGENERATE = 1e15


def small_sample_test(
    groups: ComparedGroups, tables: RankTables, weights: Array, scores: Array, name: str
) -> HypothesisTest:
    """Test the clusters' ``scores``, (groups, clusters), for event times with these weights."""
    # The covariates are as many contrasts of the groups as the risk sets can compare.
    covariance = tables.covariance(weights)
    used = np.diag(covariance) > 0
    contrasts = whitening(covariance[np.ix_(used, used)]) @ np.eye(groups.count)[used]

    def wald_and_df() -> tuple[float, float]:
        order, rows = tables.sets.order, groups.rows
        terms = EfronTerms(tables.sets, rows.case_weights[order], efron=False)
        sums = RiskSetSums(terms, np.zeros(len(order)), contrasts[:, groups.codes[order]])
        information = cox_information(sums, rows.clusters, None, [weights])
        return information.score_test(contrasts @ scores, np.eye(len(contrasts)))

    return few_clusters_test(groups, len(contrasts), name, wald_and_df)


def few_clusters_test(
    groups: ComparedGroups, q: int, name: str, wald_and_df: Callable[[], tuple[float, float]]
) -> HypothesisTest:
    """Refer Wald's statistic for q contrasts of the groups to F, or say why that is impossible."""
    groups.check_df(q)

    def untested(cause: str) -> HypothesisTest:
        groups.warn(f"The test has no p-value. {cause}", BiasWarning)
        return HypothesisTest(np.nan, np.nan, (q, np.nan), name, "F")

    if cause := groups.untestable_cause():
        return untested(cause)
    wald, df = wald_and_df()
    if np.isnan(df):
        return untested(
            "One cluster alone determines a difference between the groups, so nothing measures "
            "how it varies between clusters. Check the strata and entry times."
        )
    if not wald < _DEGENERATE:
        return untested("A difference between the groups is the same in every cluster.")
    if df < 2 - 1e-6:
        groups.warn(
            "One or two clusters decide the comparison: there are fewer than 2 degrees of freedom, "
            "so the test has little power and may not hold its level.",
            BiasWarning,
        )
    return small_sample_f_test(wald, q, df, int(groups.rows.clusters.max()) + 1, name)
