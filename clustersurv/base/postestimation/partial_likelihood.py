"""The Cox model with a fit's terms, in which proportional hazards are checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...core.arrays import Array
from ...core.cox import ph_test
from ...core.cox.partial import PartialLikelihood
from ...exceptions import DataError
from ..record import FitRecord
from ..requirements import check_choice
from .row_hazards import cluster_shifts


def partial_likelihood_of(fit: FitRecord, what: str) -> tuple[PartialLikelihood, Array]:
    """Return the partial likelihood of the slopes, and the fit's log hazard ratios on its scale."""
    model, sample = fit.model, fit.require_data()
    model._check_risk_sets(what)
    if sample.rows.upper is not None and fit.cluster_role != "matched":
        raise ValueError(f"{what} needs the risk set at each event, which intervals hide.")
    if sample.rows.constant is not None and not model._intercepts:
        raise ValueError(f"{what} needs reference coding. Remove `0 +` from the formula.")
    kind = "mean" if "mean" in model._ratios() else "hazard"
    factor, offset = model._log_ratio_factors(kind, fit.params)[0][0], sample.rows.offset
    if fit.effect is not None:
        offset = cluster_shifts(fit) + (0 if offset is None else offset)
    offset = None if offset is None else factor * offset
    likelihood = model._partial_likelihood(
        replace(sample.rows, exog=sample.rows.exog[fit.slopes], offset=offset)
    )
    return likelihood, likelihood.space.working(factor * fit.params[fit.slopes])


def require_free_maximum(fit: FitRecord) -> None:
    """Refuse a score test at a point where the score is not zero."""
    if not fit.estimate.converged or fit.is_constrained:
        raise DataError("test_ph needs a converged fit without constraints.")


def time_transform(fit: FitRecord, transform: str | Callable[[Any], Any]) -> ph_test.Transform:
    """Read the function g of time by which a test or plot lets an effect change."""
    if callable(transform):
        return transform
    check_choice("transform", transform, ph_test.TRANSFORMS)
    rows = fit.require_data().rows
    return ph_test.time_transform(replace(rows, time=rows.point_times()), transform)
