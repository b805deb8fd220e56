"""Covariance matrices: model-based, sandwiches, and the bootstrap."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Array
from ..core.segments import sum_by
from ..exceptions import DataError
from ..formula.reading import read_labels
from .bootstrap import DEFAULTS, bootstrap, failure_caveats
from .estimate import Caveat, Covariance, Estimate
from .requirements import check_choice

if TYPE_CHECKING:
    from .model import SurvivalModel

_KEYWORDS = {"cluster": ("groups",), "bootstrap": tuple(DEFAULTS)}
# An error is rounding at this share of what is estimated, or of the model-based error.
_ROUNDING, _VANISHED = 1e-9, 1e-6


def check_request(model: SurvivalModel, cov_type: str, keywords: Mapping[str, Any]) -> None:
    """Refuse an unknown type or keyword before any time is spent on fitting."""
    check_choice("cov_type", cov_type, model._cov_types)
    for keyword in keywords:
        if keyword not in _KEYWORDS.get(cov_type, ()):
            raise TypeError(f"cov_type={cov_type!r} does not take the keyword {keyword!r}.")
    if cov_type == "cluster" and keywords.get("groups") is None:
        raise TypeError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}. For the clusters of the formula, "
            "use cov_type='robust'."
        )


def compute(
    model: SurvivalModel, estimate: Estimate, cov_type: str, keywords: Mapping[str, Any]
) -> Covariance:
    """Compute the requested covariance at an estimate, with what is doubtful about it."""
    errors = _of_type(model, estimate, cov_type, keywords)
    caveats = model._covariance_caveats(estimate, cov_type) + _zero_errors(model, estimate, errors)
    return replace(errors, caveats=errors.caveats + caveats)


@np.errstate(all="ignore")
def _zero_errors(model: SurvivalModel, estimate: Estimate, errors: Covariance) -> list[Caveat]:
    """Warn of standard errors that are zero, or no more than rounding."""
    if any(caveat.kind == "convergence" for caveat in estimate.caveats):
        return []
    rows, params = model._sample.rows, estimate.params
    se = np.sqrt(abs(np.diag(errors.matrix)))
    zero = se <= _ROUNDING * abs(params)
    if errors.kind != "nonrobust" and len(rows):
        # Small weights inflate the model's variance, and leave the sandwich as it is.
        weight = 1.0 if rows.weights is None else min(rows.weights.mean(), 1.0)
        zero |= se <= _VANISHED * np.sqrt(weight * np.diag(estimate.model_covariance))
    if rows.constant is not None and len(rows):
        # An estimate of zero is rounding itself, so its error is set against the whole predictor.
        # Most columns pass on a few rows.
        some = rows.exog[:, :: len(rows) // 1000 + 1]
        level = _ROUNDING * np.median(abs(params[: len(some)] @ some))
        for j in np.flatnonzero(se[: len(some)] * abs(some).max(axis=1) <= level):
            zero[j] |= se[j] * abs(rows.exog[j]).max() <= level
    zero &= ~(estimate.fixed | estimate.boundary) & (estimate.diverging == 0)
    if not zero.any():
        return []
    names = ", ".join(f"`{model.exog_names[j]}`" for j in np.flatnonzero(zero))
    message = (
        f"The standard error of {names} is zero, or mere rounding, so its p-value and limits mean "
        "nothing. The data leave no variation to measure it by: look for times that are all "
        "equal, clusters that are all alike, or a level that only one cluster has."
    )
    return [Caveat("bias", message)]


def _of_type(
    model: SurvivalModel, estimate: Estimate, cov_type: str, keywords: Mapping[str, Any]
) -> Covariance:
    if cov_type == "nonrobust":
        return Covariance(estimate.model_covariance, cov_type, "model-based (observed information)")
    sample = model._require_data()
    groups, messages = None, list[str]()
    units = "rows" if sample.rows.groups is None else f"clusters of {sample.cluster_name}"
    if cov_type == "bootstrap":
        return _bootstrap(model, estimate, units, keywords)
    if cov_type not in ("robust", "cluster"):
        return model._own_covariance(estimate, cov_type)
    if cov_type == "cluster":
        groups = _coarser_groups(model, keywords["groups"], messages)
        name = keywords["groups"] if isinstance(keywords["groups"], str) else None
        units = f"groups of {name}" if name else "groups"
    influence = grouped_influence(model, estimate, groups)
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
    caveats = [Caveat("data", message) for message in messages] + few_units(count, units, estimate)
    return Covariance(matrix, cov_type, f"sandwich over {count} {units}", count, groups, caveats)


def few_units(count: int, units: str, estimate: Estimate) -> list[Caveat]:
    """Warn of errors that rest on very few independent units."""
    if count > estimate.n_free and count >= 10:
        return []
    message = (
        f"The errors rest on only {count} {units}, for {estimate.n_free} parameters, and are "
        "probably too small. Consider a matched or frailty model."
    )
    return [Caveat("bias", message)]


def grouped_influence(model: SurvivalModel, estimate: Estimate, groups: Array | None) -> Array:
    """Return each unit's pull on the estimates (k, units), summed within any groups of units."""
    influence = model._influence(estimate)
    return influence if groups is None else sum_by(groups, influence)


def _bootstrap(
    model: SurvivalModel, estimate: Estimate, units: str, keywords: Mapping[str, Any]
) -> Covariance:
    if estimate.diverging.any():
        raise DataError("An infinite estimate cannot be bootstrapped. Fit without the bootstrap.")
    rows = model._sample.rows
    # Workers get the model without its rows or its formula, whose functions may not pickle.
    worker = model._with_sample(replace(model._sample.emptied(), design=None))
    replicates, failed = bootstrap(rows, partial(worker._refit, estimate), **keywords)
    varies = ~(estimate.fixed | estimate.boundary)
    centred = (replicates - replicates.mean(axis=0)) * varies
    count = int(rows.clusters.max()) + 1
    return Covariance(
        centred.T @ centred / (len(centred) - 1),
        "bootstrap",
        f"{len(replicates) + failed} resamples of {count} {units}; {failed} failed",
        count,
        caveats=few_units(count, units, estimate) + failure_caveats(len(replicates), failed),
        replicates=replicates,
        n_failed=failed,
    )


def _coarser_groups(model: SurvivalModel, labels: Any, messages: list[str]) -> Array:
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
