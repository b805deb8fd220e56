"""Refits without the covariates or without the dependence, and their likelihood-ratio tests."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ..hypothesis_test import HypothesisTest
from ..record import FitRecord
from ..saving.names import CacheKey


def no_effects(fit: FitRecord) -> Array:
    """Return R such that ``R params = 0`` says that no free covariate matters."""
    identity = np.eye(len(fit.params))
    constant = fit.sample.rows.constant
    slopes = [j for j in fit.slopes if not fit.estimate.fixed[j]]
    if constant is None or fit.model._intercepts:
        return identity[slopes]
    # With one coefficient per level and no intercept, no effect means equal coefficients.
    levels = linalg.block_diag(*np.split(constant, 1 + fit.sample.by_member))
    return linalg.null_space(levels[:, slopes]).T @ identity[slopes]


def df_model(fit: FitRecord) -> int:
    """Return the number of free coefficients beyond the intercept."""
    rows, own = no_effects(fit), fit.estimate.constraints[0]
    if len(own) == 0 or len(rows) == 0:
        return len(rows)
    return int(np.linalg.matrix_rank(np.vstack([own, rows])) - np.linalg.matrix_rank(own))


def llf_null(fit: FitRecord) -> float:
    """Return the log-likelihood without covariates, with the other parameters refitted."""
    fit.model._require_likelihood()
    return fit.cached(
        CacheKey.LLF_NULL,
        lambda: llf_at_zero(fit, no_effects(fit), "the model without covariates"),
    )


def llf_at_zero(fit: FitRecord, rows: Array, what: str) -> float:
    """Refit under ``rows @ params = 0``, and return the log-likelihood."""
    if len(rows) == 0:
        return fit.estimate.llf
    return float(fit.refit(fit.with_constraints(rows, np.zeros(len(rows))), what).value)


def lr_at_zero(fit: FitRecord, rows: Array, what: str, key: str) -> float:
    """Return the likelihood-ratio statistic of ``rows @ params = 0``, caching the refit's llf."""
    fit.model._require_likelihood()
    restricted = fit.cached(key, lambda: llf_at_zero(fit, rows, what))
    return max(2 * (fit.estimate.llf - restricted), 0.0)


def overall_lr_test(fit: FitRecord) -> HypothesisTest:
    """Test that no covariate has an effect."""
    statistic = max(2 * (fit.estimate.llf - llf_null(fit)), 0.0)
    return HypothesisTest.chi2(statistic, df_model(fit), "Likelihood-ratio test")


def dependence_test(fit: FitRecord, index: int, is_boundary: bool, name: str) -> HypothesisTest:
    """Test that a dependence parameter is zero, which may be the boundary of its range."""
    rows = np.eye(len(fit.params))[[index] if fit.params[index] else []]
    statistic = lr_at_zero(fit, rows, name, CacheKey.LLF_INDEPENDENT)
    test = HypothesisTest.boundary if is_boundary else HypothesisTest.chi2
    return test(statistic, 1, f"Likelihood-ratio test of {name}")
