"""The covariance types that only ``SurvivalGEE`` has, with a parametric baseline."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.covariance import CovarianceEstimator, register
from ...base.covariance.sandwich import sandwich
from ...base.covariance.units import Units
from ...base.estimate import Covariance, Estimate
from ...base.requirements import has_sampling_weights
from ...base.specification import Specification
from ...core.arrays import inverse
from ...exceptions import DataError
from .survival_gee import SurvivalGEE


class _ParametricGEE(CovarianceEstimator[SurvivalGEE]):
    def applies_to(self, model: Specification) -> bool:
        return isinstance(model, SurvivalGEE) and not model._is_cox


@register
class BiasReduced(_ParametricGEE):
    """The sandwich of one-step estimates of the change from leaving each subject out."""

    name = "bias_reduced"

    def compute(
        self, model: SurvivalGEE, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        changes = model._equations.leave_one_out(*model._linearised(estimate.params))
        if np.isnan(changes).any():
            raise DataError(
                "One subject alone determines a parameter, so there are no bias-reduced "
                "errors. Merge rare levels, or use cov_type='robust'."
            )
        dfbeta = model._equations.independent.space.matrix @ changes
        return sandwich(
            model,
            dfbeta,
            estimate,
            self.name,
            Units.read(model._sample, {}),
            "bias-reduced sandwich",
        )


@register
class Naive(_ParametricGEE):
    """The inverse of the equations' derivative."""

    name = "naive"

    def compute(
        self, model: SurvivalGEE, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        options = model._options
        if options["baseline"] != "exponential" or options["weighting"] != "correlation":
            raise ValueError(
                "cov_type='naive' is for exponential margins with the default weighting. Use "
                "'robust'."
            )
        if has_sampling_weights(model._sample):
            raise DataError(
                "cov_type='naive' reads weights as counts, and these are sampling weights. Use "
                "'robust'."
            )
        scale = model._equations.independent.space.matrix
        bread = scale @ inverse(model._linearised(estimate.params)[1].slope) @ scale.T
        description = "right only if the working correlation is"
        return Covariance((bread + bread.T) / 2, self.name, description)


@register
class RobustExpected(_ParametricGEE):
    """The sandwich with the expected derivative in place of the observed one."""

    name = "robust_expected"

    def compute(
        self, model: SurvivalGEE, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        if model._options["baseline"] != "exponential":
            raise ValueError("cov_type='robust_expected' is for exponential margins. Use 'robust'.")
        if not model._require_data().rows.status.all():
            raise DataError(
                "cov_type='robust_expected' is far too small under censoring. Use 'robust'."
            )
        equations, (working, at) = model._equations, model._linearised(estimate.params)
        bread = inverse(at.weights.columns @ equations.exog.T)
        dfbeta = equations.independent.space.matrix @ bread @ equations.terms(working, at.weights)
        how = "sandwich with the expected derivative"
        return sandwich(model, dfbeta, estimate, self.name, Units.read(model._sample, {}), how)
