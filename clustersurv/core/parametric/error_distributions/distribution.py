"""The interface of an error distribution: that of W in log T = eta + sigma W."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ...arrays import Array

#: A function of z with its first two derivatives.
Derivatives = tuple[Array, Array, Array]
#: Maps z to a log density or log probability, with those derivatives.
LogFunction = Callable[[Array], Derivatives]


def affine_derivatives(z: Array, function: Derivatives) -> Array:
    """Differentiate F((z + b) exp(a)) at a = b = 0: by a shift b and by a log scale factor a.

    The result, (6, *z.shape), stacks F, F_b, F_a, F_bb, F_ba and F_aa, so terms can be added.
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
    """The distribution of W, which has a log-concave density f on the whole line and no parameters.

    A subclass sets ``mean``, ``sd`` and ``resolution``, writes the four abstract methods (and
    ``log_failure`` unless f is symmetric), and is listed in ``ERROR_DISTRIBUTIONS``. ``Logistic``
    is the shortest example.

    ``z`` is (n, q): n rows at q values of the predictor. The ``log_`` methods but ``log_interval``
    return the value and its first two derivatives by z, each of that shape, and must be accurate
    far into both tails.
    """

    #: The mean and the standard deviation of W.
    mean: float
    sd: float
    #: The widest trapezoid step that integrates S(z) accurately: 0.75 for the normal, and less
    #: for a sharper S (0.35 for the extreme-value).
    resolution: float

    @abstractmethod
    def log_density(self, z: Array) -> Derivatives:
        """Return log f(z), and its first two derivatives."""

    @abstractmethod
    def log_survival(self, z: Array) -> Derivatives:
        """Return log P(W > z), and its first two derivatives. Here z may also be (n,)."""

    def log_observed(self, exact: Array) -> LogFunction | None:
        """Return one function for log f in the rows of a mask and log P(W > z) in the others.

        Where there is such a form the rows need not be separated, which saves a third of the time.
        """
        return None

    def log_failure(self, z: Array) -> Derivatives:
        """Return log P(W <= z). This default is for a symmetric distribution."""
        value, first, second = self.log_survival(-z)
        return value, -first, second

    @abstractmethod
    def log_interval(self, z: Array, width: Array) -> Array:
        """Return log P(z < W <= z + width) and its derivatives, (6, n, q), for a width of (n, 1).

        They are in the order of ``affine_derivatives``, where both ends of the interval are shifted
        and scaled. A difference of two survival probabilities is not accurate for a narrow
        interval.
        """

    @abstractmethod
    def quantile(self, probability: Array) -> Array:
        """Return the z with P(W <= z) = probability, elementwise."""
