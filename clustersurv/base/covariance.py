"""Covariance matrices: model-based, and sandwiches over units or over coarser groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Array
from ..core.segments import sum_by
from ..exceptions import DataError
from ..formula.reading import read_labels
from .estimate import Covariance, Doubt, Estimate
from .requirements import check_choice

if TYPE_CHECKING:
    from .model import SurvivalModel

_KEYWORDS: dict[str, tuple[str, ...]] = {"nonrobust": (), "robust": (), "cluster": ("groups",)}


def check_request(cov_type: str, keywords: Mapping[str, Any]) -> None:
    """Refuse an unknown type or keyword before any time is spent on fitting."""
    check_choice("cov_type", cov_type, _KEYWORDS)
    for keyword in keywords:
        if keyword not in _KEYWORDS[cov_type]:
            raise TypeError(f"cov_type={cov_type!r} does not take the keyword {keyword!r}.")
    if cov_type == "cluster" and keywords.get("groups") is None:
        raise TypeError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}. For the clusters of the formula, "
            "use cov_type='robust'."
        )


def compute(
    model: SurvivalModel, estimate: Estimate, cov_type: str, keywords: Mapping[str, Any]
) -> Covariance:
    """Compute the requested covariance at an estimate."""
    if cov_type == "nonrobust":
        return Covariance(estimate.model_covariance, cov_type, "model-based (observed information)")
    sample = model._sample
    groups = None
    units = "rows" if sample.rows.groups is None else f"clusters of {sample.cluster_name}"
    if cov_type == "cluster":
        groups = _coarser_groups(model, keywords["groups"])
        name = keywords["groups"] if isinstance(keywords["groups"], str) else None
        units = f"groups of {name}" if name else "groups"
    influence = estimate.model_covariance @ grouped_scores(model, estimate.params, groups)
    count = influence.shape[1]
    if count < 2:
        raise DataError(
            "Robust errors need at least two clusters, and there is one. Drop the bar, or use "
            "cov_type='nonrobust'."
        )
    matrix = influence @ influence.T
    # Scores vanish along an infinite coefficient, which would pass for precision.
    infinite = np.flatnonzero(estimate.diverging)
    matrix[np.ix_(infinite, infinite)] += estimate.model_covariance[np.ix_(infinite, infinite)]
    doubts = []
    if count <= estimate.n_free or count < 10:
        doubts.append(
            Doubt(
                "bias",
                f"The robust errors rest on only {count} {units}, for {estimate.n_free} "
                "parameters, and are probably too small. Consider a matched or frailty model.",
            )
        )
    return Covariance(matrix, cov_type, f"sandwich over {count} {units}", count, groups, doubts)


def grouped_scores(model: SurvivalModel, params: Array, groups: Array | None) -> Array:
    """Return the scores (k, units), summed within groups of units if there are any."""
    scores = model.score_obs(params).T
    return scores if groups is None else sum_by(groups, scores)


def _coarser_groups(model: SurvivalModel, labels: Any) -> Array:
    sample = model._require_data()
    codes = read_labels(labels, sample, "`groups`")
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
