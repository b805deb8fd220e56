"""Hazard, time and odds ratios, with their limits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ..estimate import Caveat
from ..hypothesis_test import critical_value, two_sided_pvalue
from ..record import FitRecord
from ..requirements import check_alpha
from .profiles import profile_limits, shown_by_profile
from .term_names import spline_coefficients

_LARGEST_LOG = 700.0  # beyond it, exp overflows


def main_ratio(fit: FitRecord) -> str | None:
    """Name the kind of ratio that a summary shows, if the model has any."""
    return next(iter(fit.model._ratios()), None)


def ratio_caveats(fit: FitRecord, kind: str, alpha: float) -> list[Caveat]:
    """Name the finite coefficients whose ratios or limits overflow."""
    sizes = abs(_log_ratios(fit, kind, alpha)[0])
    sizes = np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0.0)
    lost = (sizes > _LARGEST_LOG) & (fit.estimate.diverging[fit.slopes] == 0)
    lost &= ~np.isin(fit.slopes, spline_coefficients(fit.sample))
    if fit.failed or not lost.any():
        return []
    names = ", ".join(f"`{fit.names[fit.slopes[row]]}`" for row in np.flatnonzero(lost))
    message = (
        f"The ratio for one unit of {names}, or a limit of it, is out of range and shows as 0 "
        f"or inf. Multiply the covariate by {10 ** np.ceil(np.log10(sizes[lost].max())):g}, or "
        "read the coefficient."
    )
    return [Caveat("data", message)]


def ratio_table(fit: FitRecord, kind: str, alpha: float) -> pd.DataFrame:
    """Return each slope's ratio, its limits and its p-value."""
    logs, pvalues = _log_ratios(fit, kind, alpha)
    with np.errstate(all="ignore"):
        table = np.column_stack([np.exp(logs), pvalues])
    names = [fit.names[j] for j in fit.slopes]
    return pd.DataFrame(table, index=names, columns=["estimate", "lower", "upper", "pvalue"])


def _log_ratios(fit: FitRecord, kind: str, alpha: float) -> tuple[Array, Array]:
    """Return each slope's log ratio with its two limits, and its p-value."""
    check_alpha(alpha)
    slopes, (factors, gradient) = fit.slopes, fit.model._log_ratio_factors(kind, fit.params)
    df = fit.df_of(gradient)
    logs = factors * fit.params[slopes]
    variance = np.einsum("ij,jk,ik->i", gradient, fit.covariance.matrix, gradient)
    with np.errstate(all="ignore"):
        se = np.sqrt(variance)
        limits = logs[:, None] + np.outer(
            np.where(se == 0, 0.0, se * critical_value(alpha, df)), [-1, 1]
        )
        z = logs / np.where(fit.estimate.fixed[slopes] | (se == 0), np.nan, se)
        for row in np.flatnonzero(shown_by_profile(fit)[slopes]):
            limits[row] = np.sort(factors[row] * np.array(profile_limits(fit, slopes[row], alpha)))
        for row in np.flatnonzero(fit.estimate.diverging[slopes]):
            factor = factors[row]
            limits[row] = np.sort(factor * np.array(profile_limits(fit, slopes[row], alpha)))
            logs[row], z[row] = factor * fit.estimate.diverging[slopes[row]] * np.inf, np.nan
    return np.column_stack([logs, limits]), two_sided_pvalue(z, df)


def log_ratio_gradients(fit: FitRecord, kind: str) -> tuple[Array, Array]:
    """Return each slope's log ratio, and its gradient in the parameters: (slopes, k)."""
    factors, gradient = fit.model._log_ratio_factors(kind, fit.params)
    return factors * fit.params[fit.slopes], gradient
