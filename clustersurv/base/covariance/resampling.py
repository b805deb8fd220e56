"""Covariances from refits to resampled clusters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ...exceptions import DataError
from ..bootstrap import DEFAULTS, bootstrap, failure_caveats
from ..estimate import Covariance, Estimate
from ..specification import Specification
from .estimator import CovarianceEstimator, register
from .sandwich import few_units, unit_name


@register
class Bootstrap(CovarianceEstimator[Specification]):
    """The covariance of the estimates over resamples of the clusters, drawn with replacement."""

    name = "bootstrap"
    keywords = tuple(DEFAULTS)

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        units = unit_name(model)
        if estimate.diverging.any():
            raise DataError(
                "An infinite estimate cannot be bootstrapped. Fit without the bootstrap."
            )
        rows, refit = model._sample.rows, partial(model._for_refits()._refit, estimate)
        replicates, failed = bootstrap(rows, refit, **keywords)
        varies = ~(estimate.fixed | estimate.boundary)
        centred = (replicates - replicates.mean(axis=0)) * varies
        count = int(rows.clusters.max()) + 1
        return Covariance(
            centred.T @ centred / (len(centred) - 1),
            self.name,
            f"{len(replicates) + failed} resamples of {count} {units}; {failed} failed",
            count,
            caveats=few_units(count, units, estimate) + failure_caveats(len(replicates), failed),
            replicates=replicates,
            n_failed=failed,
        )
