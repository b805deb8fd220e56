"""A start for a large fit, from a fit to some of its clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, inverse
from ..rows import Rows
from .constraints import Subspace
from .likelihood import Likelihood
from .newton import newton

_STRIDE = 13  # a prime, since treatments often follow a short cycle
_LEAST_ROWS, _LEAST_CLUSTERS = 15_000, 2_500
# A column that is constant in the subsample is only rounding error, and gets a huge coefficient.
_MAX_PARAMETER = 1e3
_MAX_CORRECTION = 0.25  # as a share of the step
# Steps by the gradient shrink about 500-fold, and Newton's method ends at once on one under 1e-7.
_LAST_STEP, _MOST_REFINEMENTS = 5e-5, 4


@np.errstate(all="ignore")
def warm_start(
    rows: Rows, kernel: Callable[[Rows], Likelihood], whole: Likelihood, refine: bool = True
) -> Array | None:
    """Return working parameters of ``whole``, or None for few data or a failed subsample fit.

    It saves two to four of Newton's passes over all the rows.
    """
    space = whole.space
    if len(rows) < _LEAST_ROWS or rows.clusters.max() < _LEAST_CLUSTERS:
        return None
    if rows.groups is None:
        some = rows.take(np.arange(0, len(rows), _STRIDE))
    else:
        codes = rows.groups // _STRIDE
        some = replace(rows, groups=codes).take(np.flatnonzero(codes * _STRIDE == rows.groups))
    if some.status.sum() < 10 * space.size:
        return None
    subsample = kernel(some).for_search()
    start = warm_start(some, kernel, subsample, refine=False)
    start = subsample.start() if start is None else start
    found = newton(subsample, start, Subspace.whole(space.size), 15, 3e-4, space.variance)
    if found.outcome != "converged" or found.on_bound:
        return None
    params = space.working(subsample.space.report(found.params))
    if not np.abs(params).max(initial=0.0) < _MAX_PARAMETER:
        return None
    return _corrected_step(whole, subsample, params, refine and whole.has_quick_gradient)


def _corrected_step(whole: Likelihood, subsample: Likelihood, params: Array, refine: bool) -> Array:
    """Take a Newton step on all the rows, less that step's error in the subsample.

    That error comes from the third derivatives, which the two nearly share. If it is not small
    beside the step, return ``params`` unchanged. With ``refine``, further steps need only the
    gradient: the Hessian is taken to have changed as the subsample's did.
    """
    here = whole.evaluate(params)
    step = inverse(-here.hessian) @ here.gradient
    to_subsample = subsample.space.inverse @ whole.space.matrix
    if not (here.gradient @ step > 0 and _is_inside(whole, params + step)):
        return params
    before, after = (subsample.evaluate(to_subsample @ point) for point in (params, params + step))
    implied_step = inverse(before.hessian) @ (after.gradient - before.gradient)
    error = whole.space.working(subsample.space.report(implied_step)) - step
    corrected, size = params + step - error, np.abs(step).max()
    if not (np.abs(error).max() < _MAX_CORRECTION * size and _is_inside(whole, corrected)):
        return params
    if not refine:
        return corrected
    change = inverse(after.hessian) @ before.hessian @ to_subsample
    to_whole = whole.space.inverse @ subsample.space.matrix
    return _refined(whole, corrected, to_whole @ change @ inverse(-here.hessian), size)


def _refined(whole: Likelihood, params: Array, covariance: Array, last: float) -> Array:
    """Follow a step of length ``last`` by shorter ones, with a fixed inverse information."""
    for _ in range(_MOST_REFINEMENTS):
        step = covariance @ whole.gradient(params)
        size = np.abs(step).max()
        if not (size < _MAX_CORRECTION * last and _is_inside(whole, params + step)):
            break
        params, last = params + step, size
        if size < _LAST_STEP:
            break
    return params


def _is_inside(likelihood: Likelihood, params: Array) -> bool:
    return bool(np.abs(params).max() < _MAX_PARAMETER) and likelihood.space.allows(params)
