"""What a covariance type supplies, the table of types, and the model-based one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ...core.arrays import Array
from ...core.small_sample import effective_count
from ..estimate import Caveat, Covariance, Estimate
from ..requirements import check_choice, weights_count_copies
from ..specification import Specification
from .units import FEW_CLUSTERS, FEW_SLOPES, few_clusters_caveats

Model = TypeVar("Model", bound=Specification)
# A standard error counts as zero at this share of the estimate, or of the model-based one.
_ROUNDING, _NEGLIGIBLE = 1e-9, 1e-6


class CovarianceEstimator(ABC, Generic[Model]):
    """One value of ``cov_type``. A subclass writes ``compute``, and is decorated ``@register``."""

    name: ClassVar[str]
    #: What it takes in ``cov_kwds``.
    keywords: ClassVar[tuple[str, ...]] = ()
    #: Whether it assumes the likelihood, so that likelihood-ratio tests and profiles agree with it.
    is_model_based: ClassVar[bool] = False
    #: Whether its errors run small with few clusters, as the summary then says.
    needs_many_clusters: ClassVar[bool] = False

    def applies_to(self, model: Specification) -> bool:
        """Say whether a model has this type."""
        return True

    def check(self, keywords: Mapping[str, Any]) -> None:
        """Refuse wrong keywords before any time is spent on fitting."""
        for keyword in keywords:
            if keyword not in self.keywords:
                raise TypeError(f"cov_type={self.name!r} does not take the keyword {keyword!r}.")

    @abstractmethod
    def compute(self, model: Model, estimate: Estimate, keywords: Mapping[str, Any]) -> Covariance:
        """Return the covariance of the reported parameters."""

    def dfbeta(self, model: Model, estimate: Estimate, covariance: Covariance) -> Array | None:
        """Return each unit's dfbeta, (k, units), for limits of curves; None if model-based."""
        if covariance.dfbeta is not None:
            return covariance.dfbeta
        return None if self.is_model_based else covariance.sum_by_unit(model._influence(estimate))

    def inflation(self, model: Model, covariance: Covariance) -> Array | float:
        """Return the factor on each unit's other influences, such as that on a Cox baseline."""
        return 1.0

    def estimate(self, model: Model, estimate: Estimate, keywords: Mapping[str, Any]) -> Covariance:
        """Compute the covariance, and add the caveats that apply to every type."""
        found = self.compute(model, estimate, keywords)
        caveats = [] if self.is_model_based else model._robust_caveats(estimate, self.name)
        caveats += _zero_se_caveats(model, estimate, found, self.is_model_based)
        if found.units is not None and model._sample.weight_type == "frequency":
            caveats += self._frequency_caveats(model, found)
        if found.units is None and model._cluster_effect() is not None:
            caveats += _between_cluster_caveats(model, estimate)
        return replace(found, caveats=found.caveats + caveats)

    def _frequency_caveats(self, model: Model, covariance: Covariance) -> list[Caveat]:
        """Warn if the weights count copies of the very units that these errors take once each."""
        rows = model._sample.rows
        counts_units = weights_count_copies(model._sample, model._accepts)
        # A sandwich that scales each unit's influence has allowed for the copies.
        allowed = self.name == "robust" and np.ndim(self.inflation(model, covariance)) > 0
        is_own = covariance.groups is None
        if allowed or not (counts_units and is_own and (rows.case_weights > 1).any()):
            return []
        unit = "row" if rows.groups is None else "cluster"
        message = (
            f"cov_type={self.name!r} takes each {unit} as one unit, whatever its frequency weight, "
            f"so the errors are too large for independent copies. Repeat the {unit}s instead"
            + ", each under a label of its own" * (unit == "cluster")
            + ", or use cov_type='nonrobust'" * model._traits().has_likelihood
        )
        return [Caveat("bias", f"{message}.")]


#: Every type. Two may share a name if they apply to different models.
ESTIMATORS: list[CovarianceEstimator[Any]] = []
Estimator = TypeVar("Estimator", bound=CovarianceEstimator[Any])


def register(kind: type[Estimator]) -> type[Estimator]:
    """Add a class to ``ESTIMATORS``."""
    ESTIMATORS.append(kind())
    return kind


def estimators_of(model: Specification) -> dict[str, CovarianceEstimator[Any]]:
    """Return the types that a model has, by name."""
    return {estimator.name: estimator for estimator in ESTIMATORS if estimator.applies_to(model)}


def find_estimator(model: Specification, cov_type: str) -> CovarianceEstimator[Any]:
    """Look up a value of ``cov_type``, or list those that the model has."""
    estimators = estimators_of(model)
    if cov_type not in estimators and any(cov_type == known.name for known in ESTIMATORS):
        model._refuse_cov_type(cov_type)
    check_choice("cov_type", cov_type, estimators)
    return estimators[cov_type]


@register
class ObservedInformation(CovarianceEstimator[Specification]):
    """The inverse of minus the Hessian."""

    name = "nonrobust"
    is_model_based = True

    def applies_to(self, model: Specification) -> bool:
        return model._traits().has_likelihood

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        description = "model-based (observed information)"
        return Covariance(estimate.model_covariance, self.name, description)


@np.errstate(all="ignore")
def _zero_se_caveats(
    model: Specification, estimate: Estimate, covariance: Covariance, is_model_based: bool
) -> list[Caveat]:
    """Warn of standard errors that are zero, or no more than rounding."""
    if any(caveat.kind == "convergence" for caveat in estimate.caveats):
        return []
    rows, params = model._sample.rows, estimate.params
    se = np.sqrt(abs(np.diag(covariance.matrix)))
    zero = se <= _ROUNDING * abs(params)
    if not is_model_based and len(rows):
        # Small weights inflate the model's variance, and leave the sandwich as it is.
        weight = 1.0 if rows.weights is None else min(rows.weights.mean(), 1.0)
        zero |= se <= _NEGLIGIBLE * np.sqrt(weight * np.diag(estimate.model_covariance))
    if rows.constant is not None and len(rows):
        # An estimate of zero is rounding itself, so its se is compared with the whole predictor.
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


def _between_cluster_caveats(model: Specification, estimate: Estimate) -> list[Caveat]:
    """Warn of terms whose model-based errors rest on the variance between few clusters.

    Those are the terms that are constant within clusters, or have a random slope.
    """
    sample, rows, caveats = model._sample, model._sample.rows, []
    if not len(sample) or rows.groups is None:
        return []
    left = {
        name: sample.coefficient_columns[columns]
        for name, columns in sample.term_columns().items()
        if set(columns) <= set(model._slopes) and not estimate.fixed[columns].all()
    }
    groupings = model._groupings() or {sample.cluster_name: (rows.clusters, rows.exog[:0])}
    for grouping, (codes, random) in sorted(groupings.items(), key=lambda item: item[1][0].max()):
        events = np.bincount(codes, rows.case_weights * rows.status)
        if (effective := effective_count(events)) >= FEW_CLUSTERS:
            continue
        some = np.empty(len(events), dtype=np.intp)
        some[codes] = np.arange(len(rows))
        found: dict[str, list[str]] = {}
        for name, columns in list(left.items()):
            own = rows.exog[columns]
            is_constant = np.allclose(own, own[:, some[codes]], rtol=1e-12, atol=0)
            has_slope = any((random == column).all(axis=1).any() for column in own)
            if is_constant or (has_slope and effective < FEW_SLOPES):
                reason = "constant within clusters" if is_constant else "with a random slope"
                found.setdefault(reason, []).append(f"`{name}`")
                del left[name]
        if found:
            terms = ", and for ".join(f"{', '.join(own)}, {why}" for why, own in found.items())
            caveats += few_clusters_caveats(
                f"model-based errors may be too small for {terms}",
                len(events),
                effective,
                f"clusters of {grouping}",
                model._traits().few_clusters_type,
            )
    return caveats
