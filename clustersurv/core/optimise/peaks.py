"""A search for a higher local maximum of the profile likelihood of a cluster effect's variance."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..rows import Rows
from .constraints import Subspace
from .likelihood import Likelihood
from .newton import DEFAULT_MAXITER, DEFAULT_TOL, Optimum, maximise, newton

# Multiples of the default start: of a variance, and of a standard deviation of log times.
_VARIANCES = np.array([0.5, 2, 6, 18, 54, 162])
_DEVIATIONS = np.array([0.4, 0.8, 1.2, 1.7, 2.4, 4])
_ROUGH_TOL, _ROUGH_MAXITER = 0.02, 12
# Between two local maxima the log-likelihood is assumed to drop by no more than this.
_DEPTH, _DEPTH_PER_EVENT = 4.0, 0.1
# The search costs about as much as the fit. In simulations, only data with few rows needed it.
_MOST_ROWS, _FEW_ROWS, _FEW_CLUSTERS, _FEW_EVENTS = 2000, 120, 30, 30


class _Point(NamedTuple):
    """A point of the profile likelihood."""

    params: Array
    value: float
    slope: float


def may_have_other_peaks(rows: Rows, found: Optimum) -> bool:
    """Say whether the data are few enough, or the variance is zero and a search is cheap."""
    if len(rows) > _MOST_ROWS:
        return False
    is_sparse = rows.clusters.max() < _FEW_CLUSTERS or rows.status.sum() <= _FEW_EVENTS
    return bool(len(rows) <= _FEW_ROWS or is_sparse or found.at_boundary)


def _grid(likelihood: Likelihood, start: float) -> Array:
    space = likelihood.space
    if space.bounds is not None and np.isfinite(space.bounds.upper):
        return space.bounds.upper * _VARIANCES / (_VARIANCES + 4)
    # A standard deviation comes before the scale of the errors, and a variance comes last.
    return start * (_VARIANCES if space.variance == space.size - 1 else _DEVIATIONS)


def _profile(likelihood: Likelihood, subspace: Subspace, index: int, floor: float) -> list[_Point]:
    """Maximise roughly over the other parameters at each value of a grid, from the lowest.

    Stop where that fails, or where the profile is under ``floor`` and still falling.
    """
    params, points = likelihood.start(), []
    for value in _grid(likelihood, params[index]):
        held = subspace.fixing(index, value, likelihood.space.positive)
        found = newton(likelihood, params, held, _ROUGH_MAXITER, _ROUGH_TOL)
        if not found.evaluation.finite:
            break
        params, (llf, gradient, hessian) = found.params, found.evaluation
        if found.outcome == "converged":
            # The last step was taken without a new evaluation.
            llf += gradient @ found.step / 2
            gradient = gradient + hessian @ found.step
        points.append(_Point(params, llf, gradient[index]))
        if found.outcome == "converged" and llf < floor and gradient[index] < 0:
            break
    return points


@np.errstate(all="ignore")
def highest_peak(
    likelihood: Likelihood,
    found: Optimum,
    subspace: Subspace,
    rows: Rows,
    maxiter: int = DEFAULT_MAXITER,
    tol: float = DEFAULT_TOL,
) -> Optimum:
    """Refine each local maximum of the profile. Return ``found`` itself if none is higher."""
    index = likelihood.space.variance
    if index is None or index not in subspace.free or found.outcome != "converged":
        return found
    floor = found.value - _DEPTH - _DEPTH_PER_EVENT * (rows.case_weights @ rows.status)
    best, points = found, _profile(likelihood, subspace, index, floor)
    for left, right in zip([None, *points], [*points, None], strict=True):
        ends = [end for end in (left, right) if end is not None]
        if not ends:
            break
        lower = 0.0 if left is None else left.params[index]
        upper = np.inf if right is None else right.params[index]
        gain = ends[-1].value - ends[0].value
        rises = left is None or left.slope > 0 or gain > 0
        falls = right is None or right.slope < 0 or gain < 0
        top = max(ends, key=lambda end: end.value)
        is_known = lower <= best.params[index] <= upper and top.value < best.value + _ROUGH_TOL
        if rises and falls and not is_known:
            other = maximise(likelihood, top.params, subspace, maxiter, tol)
            if other.value > best.value + 1e-6:
                best = replace(other, iterations=best.iterations + other.iterations)
    return best
