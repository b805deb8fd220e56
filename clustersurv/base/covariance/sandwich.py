"""Sandwich estimators: sums of the outer products of the units' dfbetas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.segments import sum_by
from ...exceptions import DataError
from ...formula.reading import read_labels
from ..estimate import Caveat, Covariance, Estimate
from ..specification import Specification
from .estimator import CovarianceEstimator, estimators_of, register

#: In simulations with 30 pairs, 5% tests with the sandwich rejected 8% of the time or more.
_FEW_UNITS = 50


def unit_name(model: Specification) -> str:
    """Name the model's own independent units, in the plural."""
    sample = model._require_data()
    return "rows" if sample.rows.groups is None else f"clusters of {sample.cluster_name}"


def sandwich(
    dfbeta: Array, estimate: Estimate, kind: str, units: str, how: str = "sandwich"
) -> Covariance:
    """Return D D', where D is the units' dfbeta, of shape (k, units)."""
    count = dfbeta.shape[1]
    if count < 2:
        raise DataError(
            "Robust errors need at least two clusters, and there is one. Drop the bar, or use "
            "cov_type='nonrobust'."
        )
    matrix = dfbeta @ dfbeta.T
    # Scores vanish along an infinite coefficient, which would pass for precision.
    infinite = np.flatnonzero(estimate.diverging)
    matrix[np.ix_(infinite, infinite)] += estimate.model_covariance[np.ix_(infinite, infinite)]
    caveats = few_units(count, units, estimate)
    return Covariance(matrix, kind, f"{how} over {count} {units}", count, caveats=caveats)


def few_units(count: int, units: str, estimate: Estimate) -> list[Caveat]:
    """Warn of a covariance that rests on very few independent units."""
    if count > estimate.n_free and count >= 10:
        return []
    message = (
        f"The errors rest on only {count} {units}, for {estimate.n_free} parameters, and are "
        "probably too small. Consider a matched or frailty model."
    )
    return [Caveat("bias", message)]


@register
class Robust(CovarianceEstimator[Specification]):
    """The sandwich over the model's own units, without a small-sample factor."""

    name = "robust"

    def applies_to(self, model: Specification) -> bool:
        return model._traits().has_scores

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        units = unit_name(model)
        return sandwich(model._influence(estimate), estimate, self.name, units)

    def advice(self, model: Specification, covariance: Covariance) -> list[str]:
        if (covariance.units or _FEW_UNITS) >= _FEW_UNITS:
            return []
        other = "bias_reduced" if "bias_reduced" in estimators_of(model) else "bootstrap"
        return [f"With {covariance.units} units robust errors run small: try cov_type={other!r}."]


@register
class Cluster(Robust):
    """The sandwich over groups of clusters."""

    name = "cluster"
    keywords = ("groups",)

    def check(self, keywords: Mapping[str, Any]) -> None:
        super().check(keywords)
        if keywords.get("groups") is None:
            raise TypeError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}. For the clusters of the "
                "formula, use cov_type='robust'."
            )

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        labels, messages = keywords["groups"], list[str]()
        groups = _coarser_groups(model, labels, messages)
        units = f"groups of {labels}" if isinstance(labels, str) else "groups"
        found = sandwich(sum_by(groups, model._influence(estimate)), estimate, self.name, units)
        caveats = [Caveat("data", message) for message in messages] + found.caveats
        return replace(found, groups=groups, caveats=caveats)


def _coarser_groups(model: Specification, labels: Any, messages: list[str]) -> Array:
    sample = model._require_data()
    codes = read_labels(labels, sample, "`groups`", messages)
    clusters = sample.rows.clusters
    of_cluster = np.empty(clusters.max() + 1, dtype=np.intp)
    of_cluster[clusters] = codes
    split = of_cluster[clusters] != codes
    if split.any():
        raise DataError(
            f"`groups` must keep each cluster of `{sample.cluster_name}` whole, but splits one at "
            f"{sample.some_rows(split)}."
        )
    return of_cluster
