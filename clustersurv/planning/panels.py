"""Gauss-Legendre panels on log time, with cumulative integrals."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ..core.arrays import Array, legendre_rule

_POINTS = 10


class Panels:
    """Nodes and weights from ``low`` to ``high``, in panels at most one unit wide."""

    def __init__(self, low: float, high: float, points: int = _POINTS) -> None:
        nodes, weights = legendre_rule(points)
        cuts, width = np.linspace(low, high, int(high - low) + 2, retstep=True)
        self.nodes = (cuts[:-1, None] + width * nodes).ravel()
        self.weights = np.tile(width * weights, len(cuts) - 1)


def cumulative_integral(masses: Array) -> Array:
    """Integrate up to each node of default `Panels`, given the integrand times their weights."""
    nodes, weights = legendre.leggauss(_POINTS)
    # Column j is the polynomial that is one at node j and zero at the others.
    basis = np.linalg.inv(legendre.legvander(nodes, _POINTS - 1))
    share = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)) / weights[:, None]
    by_panel = masses.reshape(-1, _POINTS)
    before = np.append(0.0, np.cumsum(by_panel.sum(axis=1))[:-1])
    return (before[:, None] + by_panel @ share).ravel()
