"""Integrals over the excess s = log(E / x) of a unit exponential E that is known to exceed x."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from ..arrays import Array, legendre_rule

_LARGE = 500.0
_ASYMPTOTIC = np.cumprod(np.append(1.0, -np.arange(1.0, 9.0)))
_rule = cache(legendre_rule)


def mean_excess(x: Array) -> Array:
    """Return E s = exp(x) E1(x), which as a product would overflow for large x."""
    moderate = np.minimum(x, _LARGE)
    values = np.exp(moderate) * special.exp1(moderate)
    large = x > _LARGE
    if large.any():
        values[large] = polyval(1 / x[large], _ASYMPTOTIC) / x[large]
    return values


def tail_integral(x: Array, factor: Callable[[Array], Array]) -> Array:
    """Integrate ``factor(s) * P(excess > s)``. The factor gets a row of nodes for each x."""
    nodes, weights = _rule(96)
    end = np.log1p(45 / x)
    s = end[:, None] * nodes
    return end * ((np.exp(-x[:, None] * np.expm1(s)) * factor(s)) @ weights)


def mean_square_excess(x: Array) -> Array:
    """Return E s**2."""
    return tail_integral(x, lambda s: 2 * s)
