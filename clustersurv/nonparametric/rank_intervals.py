"""Rank tests for interval-censored times: score tests of ``IntervalCox`` at no effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.hypothesis_test import HypothesisTest
from ..base.intervals import has_few_current_status, small_strata_caveats, uninformed_columns
from ..core.arrays import quadratic_form, whitening
from ..core.interval.likelihood import pooled_fit
from ..core.segments import indicators
from ..exceptions import BiasWarning, DataError
from .compared_groups import ComparedGroups
from .rank_small_sample import few_clusters_test

_LINKS = {"logrank": "ph", "peto": "po"}


def interval_rank_test(
    groups: ComparedGroups, test: str, name: str, has_breaks: bool
) -> HypothesisTest:
    """Test the groups' scores at the pooled Turnbull curve (Finkelstein, 1986)."""
    if test not in _LINKS or has_breaks:
        raise ValueError(
            "With left- or interval-censored times, rank_test takes test='logrank' or, to stress "
            "early differences, test='peto', and no `breaks`."
        )
    for caveat in small_strata_caveats(groups.sample, "Put the variable after the bar instead."):
        groups.warn(caveat.message, BiasWarning)
    rows = replace(groups.rows, exog=indicators(groups.codes, groups.count))
    point = pooled_fit(rows, _LINKS[test])
    if uninformed_columns(rows.exog[1:], point.data.edges):
        raise DataError(
            "Some groups cannot be compared: they were never examined at comparable times in one "
            "stratum. If groups are constant within strata, name those after a bar instead."
        )
    if has_few_current_status(rows):
        groups.warn(
            f"With only {len(rows)} current-status rows, the p-value may be too small.", BiasWarning
        )
    to_groups = point.data.space.inverse.T
    score, information = point.profile
    vectors = np.linalg.eigh(information)[1][:, 1:]  # the baseline absorbs a common shift
    kept, name = vectors @ vectors.T, f"{name} for intervals"
    covariance = kept @ information @ kept
    if groups.robust:
        name += f", {groups.describe_sandwich()}"
        parts = kept @ point.scores()
        covariance = parts @ parts.T
    if groups.cov_type == "small_sample":
        basis = vectors @ whitening(vectors.T @ information @ vectors).T
        count = basis.shape[1]

        def wald_and_df() -> tuple[float, float]:
            by_cluster = point.cluster_information(None).along(basis)
            return by_cluster.score_test(basis.T @ parts, np.eye(count))

        result = few_clusters_test(groups, count, name, wald_and_df)
    else:
        statistic, df = quadratic_form(score @ vectors, vectors.T @ covariance @ vectors)
        groups.check_df(df)
        result = HypothesisTest.chi2(statistic, df, name)
    score = to_groups @ score
    return groups.with_notes(
        result,
        table=groups.table(expected=groups.events - score, score=score),
        cov=groups.by_group(to_groups @ covariance @ to_groups.T),
        **groups.signed_root(result.statistic, score),
    )
