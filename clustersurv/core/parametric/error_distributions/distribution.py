"""What the law of a standardised error supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ...arrays import Array

#: A function of z with its first two derivatives.
Smooth = tuple[Array, Array, Array]


def moved(z: Array, function: Smooth) -> Array:
    """Differentiate F((z + b) exp(a)) at a = b = 0: by a shift b and by a log stretch a.

    The result stacks F, F_b, F_a, F_bb, F_ba and F_aa, so that terms can simply be added.
    """
    value, first, second = function
    out = np.empty((6, *np.shape(value)))
    out[0], out[1], out[3] = value, first, second
    np.multiply(z, first, out=out[2])
    np.multiply(z, second, out=out[4])
    out[4] += first
    np.multiply(z, out[4], out=out[5])
    return out


class ErrorDistribution(ABC):
    """A log-concave density on the whole line."""

    mean: float
    sd: float
    #: The widest trapezoid step that integrates its survival function accurately.
    resolution: float

    @abstractmethod
    def log_density(self, z: Array) -> Smooth:
        """Return log f."""

    @abstractmethod
    def log_survival(self, z: Array) -> Smooth:
        """Return log P(W > z)."""

    def log_observed(self, exact: Array) -> Callable[[Array], Smooth] | None:
        """Return one function for log f in the rows of a mask and log P(W > z) in the others.

        Where a law has such a form, the rows need not be sorted apart, which saves a third.
        """
        return None

    def log_failure(self, z: Array) -> Smooth:
        """Return log P(W <= z). This default is for a symmetric law."""
        value, first, second = self.log_survival(-z)
        return value, -first, second

    @abstractmethod
    def log_interval(self, z: Array, width: Array) -> Array:
        """Return log P(z < W <= z + width) as ``moved`` stacks it, accurate for any width."""

    @abstractmethod
    def quantile(self, probability: Array) -> Array:
        """Invert the distribution function."""
