"""Covariances from refits to resampled clusters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ...exceptions import DataError
from ..bootstrap import DEFAULTS, bootstrap, failure_caveats
from ..estimate import Covariance, Estimate
from ..specification import Specification
from .estimator import CovarianceEstimator, register
from .sandwich import few_units
from .units import Units


@register
class Bootstrap(CovarianceEstimator[Specification]):
    """The covariance of the estimates over resamples of the clusters, drawn with replacement."""

    name = "bootstrap"
    keywords = tuple(DEFAULTS)
    needs_many_clusters = True

    def applies_to(self, model: Specification) -> bool:
        return model._traits().has_independent_clusters

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        units = Units.read(model._require_data(), {})
        if estimate.diverging.any():
            raise DataError(
                "An infinite estimate cannot be bootstrapped. Fit without the bootstrap."
            )
        rows, refit = model._sample.rows, partial(model._for_refits()._refit, estimate)
        replicates, failed = bootstrap(rows, refit, **keywords)
        varies = ~(estimate.fixed | estimate.boundary)
        centred = (replicates - replicates.mean(axis=0)) * varies
        remedy = "small_sample" if model._traits().has_scores else "jackknife"
        found = units.covariance(
            centred.T @ centred / (len(centred) - 1),
            self.name,
            f"{len(replicates) + failed} resamples of",
            caveats=few_units(units, estimate, remedy) + failure_caveats(len(replicates), failed),
            replicates=replicates,
            n_failed=failed,
        )
        return replace(found, description=f"{found.description}; {failed} failed")
