"""Sandwich estimators: sums of the outer products of the units' dfbetas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...exceptions import DataError
from ...formula.sample import without_clusters
from ..estimate import Caveat, Covariance, Estimate
from ..specification import Specification
from .estimator import CovarianceEstimator, register
from .units import Units, few_clusters_caveats


def outer_products(dfbeta: Array, estimate: Estimate) -> Array:
    """Return D D', where D is the units' dfbeta, of shape (k, units)."""
    matrix = dfbeta @ dfbeta.T
    # Scores vanish along an infinite coefficient, which would pass for precision.
    infinite = np.flatnonzero(estimate.diverging)
    matrix[np.ix_(infinite, infinite)] += estimate.model_covariance[np.ix_(infinite, infinite)]
    return matrix


def sandwich(
    model: Specification,
    dfbeta: Array,
    estimate: Estimate,
    kind: str,
    units: Units,
    how: str = "sandwich",
) -> Covariance:
    """Return the sandwich over these units, given the dfbeta of the model's own clusters."""
    if units.count < 2:
        advice = "Add data from other clusters"
        if units.groups is not None:
            advice = "Give `groups` with several values"
        elif model._accepts.cluster_role == "robust":
            advice = without_clusters(model._sample, "{}").capitalize() or advice
        advice += ", or use cov_type='nonrobust'" * model._traits().has_likelihood
        raise DataError(f"Robust errors need at least two clusters, and there is one. {advice}.")
    matrix, caveats = outer_products(units.total(dfbeta), estimate), few_units(units, estimate)
    return units.covariance(matrix, kind, f"{how} over", caveats=caveats)


def few_units(units: Units, estimate: Estimate, remedy: str = "small_sample") -> list[Caveat]:
    """Warn of a covariance that rests on very few units, or on fewer than it has parameters."""
    if units.count > estimate.n_free and units.count >= 10:
        return []
    advice = f"Use cov_type={remedy!r}." if units.count > 2 else "No type of error can mend that."
    message = (
        f"The errors rest on only {units.count} {units.name}, for {estimate.n_free} parameters, "
        f"and are probably too small. {advice}"
    )
    return [Caveat("bias", message)]


@register
class Robust(CovarianceEstimator[Specification]):
    """The sandwich over the model's own units, without a small-sample factor."""

    name = "robust"
    needs_many_clusters = True

    def applies_to(self, model: Specification) -> bool:
        return model._traits().has_scores

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        units = Units.read(model._require_data(), keywords)
        found = sandwich(model, model._influence(estimate), estimate, self.name, units)
        if any(caveat.kind == "bias" for caveat in found.caveats):
            return found
        what = "robust errors may be too small, and their tests too liberal"
        caveats = few_clusters_caveats(what, units.count, units.effective, units.name)
        return replace(found, caveats=found.caveats + caveats)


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
