"""The copula interface: a joint law of a pair's cumulative hazards at failure, a and b.

Each is a unit exponential, and theta = 0 makes them independent. The indicators d1 and d2 are 1
for an event and 0 for censoring.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array


class CopulaTerms(NamedTuple):
    """What dependence adds to each pair's log-likelihood, with derivatives by a, b and theta."""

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
    """A joint survival function S(a, b)."""

    name: str
    #: The range of theta. Both ends belong to it, if they are finite.
    lower: float = 0.0
    upper: float = np.inf
    start: float
    #: For each finite end, what an estimate there says of the data, and what to do.
    at_ends: tuple[str, ...]

    @abstractmethod
    def terms(self, a: Array, b: Array, d1: Array, d2: Array, theta: float) -> CopulaTerms:
        """Return a + b plus the log of S, after differentiating -S by each member that failed."""

    @abstractmethod
    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau between the two times."""

    @abstractmethod
    def draw_partner(self, generator: np.random.Generator, a: Array, theta: float) -> Array:
        """Draw b from its law given a."""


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
