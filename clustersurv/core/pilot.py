"""A start for a large fit, from a fit to some of its clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .arrays import Array
from .constraints import Subspace
from .likelihood import Likelihood, ParameterSpace
from .newton import newton
from .rows import Rows

_STRIDE = 13  # a prime, since treatments often follow a short cycle
_LEAST_ROWS, _LEAST_CLUSTERS = 15_000, 2_500
# A column that is constant in the pilot leaves it rounding noise to fit, with a huge coefficient.
_WILD = 1e3


@np.errstate(all="ignore")
def pilot_start(
    rows: Rows, kernel: Callable[[Rows], Likelihood], space: ParameterSpace
) -> Array | None:
    """Return working parameters in ``space``, or None if the data are few or the pilot fails.

    It saves the first two or three of Newton's passes over all the rows.
    """
    if len(rows) < _LEAST_ROWS or rows.clusters.max() < _LEAST_CLUSTERS:
        return None
    if rows.groups is None:
        some = rows.take(np.arange(0, len(rows), _STRIDE))
    else:
        codes = rows.groups // _STRIDE
        some = replace(rows, groups=codes).take(np.flatnonzero(codes * _STRIDE == rows.groups))
    if some.status.sum() < 10 * space.size:
        return None
    pilot = kernel(some)
    start = pilot_start(some, kernel, pilot.space)
    start = pilot.start() if start is None else start
    found = newton(pilot, start, Subspace.whole(space.size), 15, 3e-4, space.variance)
    if found.outcome != "converged" or found.on_bound:
        return None
    params = space.working(pilot.space.report(found.params))
    return params if np.abs(params).max(initial=0.0) < _WILD else None
