"""Fixed-point iteration of a discontinuous map, which may end in a cycle."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array


class Limit(NamedTuple):
    """The fixed point of an iteration, or its mean over a cycle."""

    point: Array
    period: int  # 1 at a fixed point, the length of a cycle, or 0 if it reached neither
    iterations: int


def iterate_to_cycle(
    step: Callable[[Array], Array], start: Array, maxiter: int, tol: float
) -> Limit:
    """Iterate until a point is within ``tol`` of an earlier one, and average over the cycle.

    After ``maxiter`` steps without that, average the second half of the points.
    """
    path = np.empty((64, len(start)))
    path[0] = start
    for count in range(1, maxiter + 1):
        if count == len(path):
            path = np.vstack([path, np.empty_like(path)])
        path[count] = step(path[count - 1])
        gaps = path[:count] - path[count]
        near = np.flatnonzero(np.einsum("ij,ij->i", gaps, gaps) <= tol**2)
        if len(near):
            last = int(near[-1])
            return Limit(path[last + 1 : count + 1].mean(axis=0), count - last, count)
    return Limit(path[(maxiter + 1) // 2 : maxiter + 1].mean(axis=0), 0, maxiter)
