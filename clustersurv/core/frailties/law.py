"""What a frailty law supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..arrays import Array
from ..densities import Density
from ..effects import Effects


class LawTerms(NamedTuple):
    """f = log E[u**d exp(-u H)] for each cluster, with its derivatives by H and by theta."""

    value: Array
    d_h: Array  # minus the posterior mean of u
    d_hh: Array  # the posterior variance of u
    d_theta: Array
    d_h_theta: Array
    d_theta2: Array


class FrailtyLaw(ABC):
    """The distribution of a factor u on a cluster's hazards. At theta = 0, u is one."""

    #: What theta is, for the summary.
    meaning: str
    start: float = 0.5
    #: The density of log u, with scale sqrt(theta), for rows that need the quadrature.
    density: Density

    @abstractmethod
    def terms(self, events: Array, total: Array, theta: float) -> LawTerms:
        """Integrate u out of clusters with ``events`` events and cumulative hazard ``total``."""

    @abstractmethod
    def posterior(self, events: Array, total: Array, theta: float) -> Effects:
        """Return the law of log u given the same. No events and no hazard give the prior."""

    @abstractmethod
    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau between two members' times."""
