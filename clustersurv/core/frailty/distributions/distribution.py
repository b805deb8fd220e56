"""What a frailty law supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...effects import EffectDistribution
from ..densities import Density


class MarginalTerms(NamedTuple):
    """f = log E[u**d exp(-u H)] for each cluster, with its derivatives by H and by theta."""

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
    """The distribution of a factor u on a cluster's hazards. At theta = 0, u is one."""

    #: The law's name within a sentence.
    title: str
    #: What theta is, for the summary.
    meaning: str
    start: float = 0.5
    #: Theta must be below this. From here on, ``terms`` gives NaN.
    upper: float = np.inf
    #: The density of log u, with scale sqrt(theta), for rows that need the quadrature.
    density: Density | None

    @abstractmethod
    def terms(self, events: Array, total: Array, theta: float) -> MarginalTerms:
        """Integrate u out of clusters with ``events`` events and cumulative hazard ``total``."""

    @abstractmethod
    def posterior(self, events: Array, total: Array, theta: float) -> EffectDistribution:
        """Return the law of log u given the same. No events and no hazard give the prior."""

    @abstractmethod
    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau between two members' times."""

    @abstractmethod
    def draw_log(self, generator: np.random.Generator, n: int, theta: float) -> Array:
        """Draw n values of log u, for a positive theta."""
