"""The copula interface: the joint distribution of a pair's cumulative hazards at failure, a and b.

Each is a unit exponential, and theta = 0 makes them independent. The indicators d1 and d2 are 1
for an event and 0 for censoring.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array


class CopulaTerms(NamedTuple):
    """Each pair's log-likelihood less that under independence, with its derivatives: (pairs,)."""

    value: Array
    d_a: Array
    d_b: Array
    d_theta: Array
    d_aa: Array
    d_bb: Array
    d_ab: Array
    d_a_theta: Array
    d_b_theta: Array
    d_theta2: Array


class Copula(ABC):
    """A joint survival function S(a, b) with one parameter, where S(a, 0) = exp(-a).

    A subclass sets ``name``, ``start``, ``at_ends`` and the range of theta, writes the three
    methods, and is listed in ``COPULAS``. It is built without arguments. ``GumbelOne`` is the
    shortest example. Every array is (pairs,).
    """

    #: The name in the summary.
    name: str
    #: The range of theta. Both ends belong to it, if they are finite.
    lower: float = 0.0
    upper: float = np.inf
    #: The starting value of theta, inside its range.
    start: float
    #: For each finite end, lower first: what an estimate there says of the data, and what to do.
    at_ends: tuple[str, ...]

    @abstractmethod
    def terms(self, a: Array, b: Array, d1: Array, d2: Array, theta: float) -> CopulaTerms:
        """Return a + b + log L, with its first two derivatives by a, b and theta.

        L is S if both members are censored, -dS/da if only the first failed (d1 = 1.0, d2 = 0.0),
        -dS/db if only the second did, and d2S/da db if both did. The value is zero at theta = 0.
        The derivatives must be accurate there, and at the ends of the range.
        """

    @abstractmethod
    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau between the two times."""

    @abstractmethod
    def draw_partner(self, generator: np.random.Generator, a: Array, theta: float) -> Array:
        """Draw one b for each a, from the conditional distribution of b given a."""


class GumbelCopula(Copula):
    """A family that also gives what least squares needs to complete a censored log time.

    The first member is censored at a, and D is the excess of its log cumulative hazard over log a.
    """

    @abstractmethod
    def excess(self, a: Array, b: Array, d2: Array, theta: float) -> Array:
        """Return E D, given what is known of the partner."""

    @abstractmethod
    def excess_square(self, a: Array, b: Array, d2: Array, theta: float) -> Array:
        """Return E D**2, given the same."""

    @abstractmethod
    def excess_product(self, a: Array, b: Array, theta: float) -> Array:
        """Return the mean product of the two excesses, when both members are censored."""
