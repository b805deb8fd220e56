"""Profile likelihoods of single parameters, and the limits that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...core.arrays import Array
from ...core.optimise.constraints import Subspace
from ...core.optimise.likelihood import Likelihood
from ...core.optimise.profile import MAX_EVALUATIONS, Profile
from ..estimate import Caveat, Estimate
from ..record import FitRecord
from ..replicates import run_numbered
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
    ((limits, reliable),) = _search_limits(fit, [index], fall, refit, MAX_EVALUATIONS)
    warn_of_profile(fit, index, reliable)
    return limits


@dataclass(frozen=True)
class _LimitSearch:
    """Called with 2k it finds the lower limit of ``indices[k]``, and with 2k + 1 the upper."""

    likelihood: Likelihood
    subspace: Subspace
    estimate: Estimate
    indices: list[int]
    fall: float
    refit: bool
    budget: int

    def __call__(self, number: int) -> tuple[float, bool]:
        estimate, index, side = self.estimate, self.indices[number // 2], 2 * (number % 2) - 1
        if estimate.fixed[index]:
            return float(estimate.params[index]), True
        if side == (heading := estimate.diverging[index]):
            return side * np.inf, True
        centre = estimate.params, estimate.model_covariance
        profile = Profile(self.likelihood, self.subspace, *centre, index, self.refit)
        return profile.limit(self.fall, side, bool(heading), self.budget), profile.reliable


def _search_limits(
    fit: FitRecord,
    indices: list[int],
    fall: float,
    refit: bool,
    budget: int,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> list[tuple[tuple[float, float], bool]]:
    """Return each parameter's limits, and whether the refits along the way converged."""
    likelihood, subspace = fit.model._likelihood, fit.model._subspace(fit.estimate.constraints)
    task = _LimitSearch(likelihood, subspace, fit.estimate, indices, fall, refit, budget)
    found = run_numbered(task, 2 * len(indices), n_jobs, progress, "Profile limits")
    pairs = zip(found[::2], found[1::2], strict=True)
    return [((lower, upper), first and second) for (lower, first), (upper, second) in pairs]


def warn_of_profile(fit: FitRecord, index: int, reliable: bool) -> None:
    """Warn if a refit along a parameter's profile, or the fit itself, did not converge."""
    if not reliable or (fit.failed and not fit.estimate.fixed[index]):
        _profile_caveat(fit, index).issue()


def _profile_caveat(fit: FitRecord, index: int) -> Caveat:
    name = fit.names[index]
    return Caveat("convergence", f"A fit along the profile of `{name}` did not converge.")


def profile_caveats(fit: FitRecord, indices: list[int], alpha: float) -> list[Caveat]:
    """Repeat the warnings that came with the stored limits of these parameters."""
    return [_profile_caveat(fit, j) for j in indices if fit.cache.get(_keys(j, alpha)[1])]


def all_profile_limits(
    fit: FitRecord, alpha: float, n_jobs: int | None, progress: bool | None
) -> Array:
    """Find and keep every parameter's profile limits, by the longer search: (parameters, 2)."""
    every = range(len(fit.params))
    wanted = [
        j
        for j in every
        if j not in fit.estimate.details.get("undefined", [])
        and fit.cache.get(_keys(j, alpha)[1], _keys(j, alpha)[0] not in fit.cache)
    ]
    if wanted and fit.traits.has_likelihood:
        fall = stats.chi2.isf(alpha, 1) / 2
        found = _search_limits(fit, wanted, fall, True, MAX_EVALUATIONS, n_jobs, progress)
        for index, (limits, reliable) in zip(wanted, found, strict=True):
            _keep(fit, index, alpha, limits, reliable)
    return np.array([profile_limits(fit, j, alpha) for j in every]).reshape(-1, 2)


def _keys(index: int, alpha: float) -> list[str]:
    """Return the cache's keys of a parameter's limits, and of whether they are unreliable."""
    keys = CacheKey.PROFILE_LIMITS, CacheKey.PROFILE_UNRELIABLE
    return [key.format(index=index, alpha=float(alpha)) for key in keys]


def _keep(
    fit: FitRecord, index: int, alpha: float, limits: tuple[float, float], reliable: bool
) -> None:
    warn_of_profile(fit, index, reliable)
    fit.cache.update(zip(_keys(index, alpha), (limits, not reliable), strict=True))
    if np.isnan(limits).any():
        fit.cache[CacheKey.PROFILE_FAILED] = True


def profile_limits(fit: FitRecord, index: int, alpha: float) -> tuple[float, float]:
    """Return the profile limits that were kept, or find and keep them by a short search."""
    if index in fit.estimate.details.get("undefined", []):
        return np.nan, np.nan
    if (key := _keys(index, alpha)[0]) in fit.cache:
        return fit.cache[key]
    can_refit = len(fit.sample) and fit.traits.has_likelihood
    if not can_refit or fit.failed:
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
    ((limits, reliable),) = _search_limits(fit, [index], fall, True, budget)
    _keep(fit, index, alpha, limits, reliable)
    return limits
