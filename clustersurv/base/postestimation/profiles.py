"""Profile likelihoods of single parameters, and the limits that they give."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ...core.arrays import Array
from ...core.optimise.profile import MAX_EVALUATIONS, Profile
from ..estimate import Caveat
from ..record import FitRecord
from ..saving.names import CacheKey

# Evaluations of the likelihood for a profile limit that stands in for a Wald one, and for each
# further one after a failure. An infinite coefficient's limit takes up to 200 on ordinary data.
_BUDGET, _BUDGET_AFTER_FAILURE = 400, 60


def shown_by_profile(fit: FitRecord) -> Array:
    """Mask the penalised estimates: near separation their Wald limits cover poorly."""
    trusted = fit.estimate.converged and fit.is_model_based
    usable = fit.traits.is_penalised and trusted and not fit.is_pseudo_likelihood
    return ~fit.estimate.fixed & usable


def profile_of(fit: FitRecord, index: int, refit: bool = True) -> Profile:
    """Return a parameter's profile likelihood; without ``refit``, the others are held."""
    estimate = fit.estimate
    subspace = fit.model._subspace(estimate.constraints)
    return Profile(
        fit.model._likelihood, subspace, fit.params, estimate.model_covariance, index, refit
    )


def pair_fall(fit: FitRecord, pair: list[int], refit: bool, point: Array) -> float:
    """Return the maximum log-likelihood less its value with two parameters at ``point``.

    With ``refit`` the others are maximised again, and a failure gives NaN with a warning.
    """
    model, params = fit.model, fit.params.copy()
    if not refit:
        params[pair] = point
        return float(fit.estimate.llf - model.loglike(params))
    subspace = model._subspace(fit.with_constraints(np.eye(len(params))[pair[:1]], point[:1]))
    profile = Profile(model._likelihood, subspace, params, fit.estimate.model_covariance, pair[1])
    fall = profile.fall(float(point[1]))
    warn_of_profile(fit, pair[1], profile.reliable)
    return fall if profile.reliable else np.nan


def excludes_zero(fit: FitRecord, index: int) -> bool:
    """Say whether a parameter must be positive. The variance of a random effect may be zero."""
    return bool(fit.estimate.positive[index]) and not fit.model._likelihood.space.may_be_zero(index)


def likelihood_limits(
    fit: FitRecord, index: int, fall: float, refit: bool = True
) -> tuple[float, float]:
    """Return where the log-likelihood is ``fall`` below its maximum, on either side."""
    limits, reliable = _search_limits(fit, index, fall, refit, MAX_EVALUATIONS)
    warn_of_profile(fit, index, reliable)
    return limits


def _search_limits(
    fit: FitRecord, index: int, fall: float, refit: bool, budget: int
) -> tuple[tuple[float, float], bool]:
    """Return the limits, and whether the refits along the way converged."""
    if fit.estimate.fixed[index]:
        return (float(fit.params[index]), float(fit.params[index])), True
    profile, heading = profile_of(fit, index, refit), fit.estimate.diverging[index]
    lower, upper = (
        side * np.inf if side == heading else profile.limit(fall, side, bool(heading), budget)
        for side in (-1, 1)
    )
    return (lower, upper), profile.reliable


def warn_of_profile(fit: FitRecord, index: int, reliable: bool) -> None:
    """Warn if a refit along a parameter's profile, or the fit itself, did not converge."""
    if not reliable or (fit.failed and not fit.estimate.fixed[index]):
        _profile_caveat(fit, index).issue()


def _profile_caveat(fit: FitRecord, index: int) -> Caveat:
    name = fit.names[index]
    return Caveat("convergence", f"A fit along the profile of `{name}` did not converge.")


def profile_caveats(fit: FitRecord, indices: list[int], alpha: float) -> list[Caveat]:
    """Repeat the warnings that came with the stored limits of these parameters."""
    keys = {j: CacheKey.PROFILE_UNRELIABLE.format(index=j, alpha=float(alpha)) for j in indices}
    return [_profile_caveat(fit, j) for j in indices if fit.cache.get(keys[j])]


def profile_limits(
    fit: FitRecord, index: int, alpha: float, asked: bool = False
) -> tuple[float, float]:
    """Find and keep profile limits. Unless the user ``asked`` for them, the search is short."""
    if index in fit.estimate.details.get("undefined", []):
        return np.nan, np.nan
    key = CacheKey.PROFILE_LIMITS.format(index=index, alpha=float(alpha))
    unreliable = CacheKey.PROFILE_UNRELIABLE.format(index=index, alpha=float(alpha))
    if key in fit.cache and not (asked and fit.cache.get(unreliable)):
        return fit.cache[key]
    can_refit = len(fit.sample) and fit.traits.has_likelihood
    if not can_refit or (fit.failed and not asked):
        # Only the side that needs no refit is known.
        value, bounds = float(fit.params[index]), fit.estimate.bounds
        if fit.estimate.boundary[index]:
            if fit.estimate.undefined[index]:
                return -1.0, 1.0
            on_top = bounds is not None and (bounds.index, bounds.upper) == (index, value)
            on_top |= value == 1 and any(j == index for j, _, _ in fit.estimate.correlations)
            return (np.nan, value) if on_top else (value, np.nan)
        heading = fit.estimate.diverging[index]
        return -np.inf if heading < 0 else np.nan, np.inf if heading > 0 else np.nan
    # With fewer events than parameters, the refits run off to infinity one after another.
    hopeless = not fit.estimate.converged and fit.counts[1] < fit.estimate.n_free
    hopeless |= CacheKey.PROFILE_FAILED in fit.cache
    budget = _BUDGET_AFTER_FAILURE if hopeless else _BUDGET
    fall = stats.chi2.isf(alpha, 1) / 2
    limits, reliable = _search_limits(fit, index, fall, True, MAX_EVALUATIONS if asked else budget)
    warn_of_profile(fit, index, reliable)
    fit.cache.update({key: limits, unreliable: not reliable})
    if np.isnan(limits).any():
        fit.cache[CacheKey.PROFILE_FAILED] = True
    return limits
