"""The interface of a frailty distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...effects import EffectDistribution
from ..densities import Density


class MarginalTerms(NamedTuple):
    """f = log E[u**d exp(-u H)], with its derivatives by H and by theta: each (clusters,).

    With L the Laplace transform of u, f is the log of (-1)**d times the d-th derivative of L at H.
    """

    value: Array
    d_h: Array  # minus the posterior mean of u
    d_hh: Array  # the posterior variance of u
    d_theta: Array
    d_h_theta: Array
    d_theta2: Array

    @classmethod
    def undefined(cls, count: int) -> MarginalTerms:
        """Return the terms at a theta that is out of range."""
        return cls(*np.full((6, count), np.nan))


class FrailtyDistribution(ABC):
    """The distribution of a factor u on a cluster's hazards. At theta = 0, u is one.

    Unless the posterior has a closed form, as the gamma's has, subclass ``TransformDistribution``,
    which supplies ``posterior``. Set ``title``, ``meaning`` and ``density``, write ``terms``,
    ``kendall_tau`` and ``draw_log``, and list the class in ``FRAILTIES``. It is built without
    arguments. ``InverseGaussian`` is a complete example.

    ``events`` is each cluster's number of events d, an integer, and ``total`` is the sum H of its
    rows' cumulative hazards at u = 1. Both are (clusters,), and either can be zero.
    """

    #: The distribution's name within a sentence.
    title: str
    #: What theta is, for the summary.
    meaning: str
    #: The starting value of theta.
    start: float = 0.5
    #: Theta must be below this. From here on, ``terms`` gives NaN.
    upper: float = np.inf
    #: The density of log(u) / sqrt(theta), for left- and interval-censored rows and for posterior
    #: grids. None if it has no closed form.
    density: Density | None

    @abstractmethod
    def terms(self, events: Array, total: Array, theta: float) -> MarginalTerms:
        """Return f = log E[u**d exp(-u H)] and its first two derivatives by H and theta.

        They must be accurate as theta tends to zero, and at zero, where the fit tests the boundary.
        """

    @abstractmethod
    def posterior(self, events: Array, total: Array, theta: float) -> EffectDistribution:
        """Return the distribution of log u given d and H. With both zero, it is the prior."""

    @abstractmethod
    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau between two members' times."""

    @abstractmethod
    def draw_log(self, generator: np.random.Generator, n: int, theta: float) -> Array:
        """Draw log u, of shape (n,), for a positive theta."""
