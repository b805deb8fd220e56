"""The row-likelihood interface: the distribution of a time given its linear predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..optimise.likelihood import ParameterSpace
from ..rows import Rows


@dataclass
class RowTerms:
    """Each row's log-likelihood and derivatives, by the predictor and by m ancillary parameters.

    Arrays have shape (n, q): n rows, each at q values of the predictor. Independent rows have
    q = 1, and an integral over a cluster effect has one column per node.
    """

    value: Array
    d_eta: Array
    d_eta2: Array
    d_ancillary: Array  # (m, n, q)
    d_eta_ancillary: Array  # (m, n, q)
    curvature: Callable[[Array], Array]  # weights (n, q) -> the summed (m, m) second derivatives


#: Maps the predictor (n, q) and the ancillary parameters to the terms of some fixed rows.
RowFunction = Callable[[Array, Array], RowTerms]


class Family(ABC):
    """A survival distribution indexed by a linear predictor and ancillary parameters."""

    #: Mask of the ancillary parameters that must be positive.
    positive: Array
    #: Times at which the hazard is not smooth.
    knots: Array = np.zeros(0)

    #: The unit of the predictor, if it is on the scale of time itself.
    unit: float | None = None
    #: The widest trapezoid step at an end of a grid, in units of 1 / sqrt(curvature) there.
    step_at_end = 1.1

    @abstractmethod
    def bind(self, rows: Rows) -> RowFunction:
        """Prepare the likelihood of these rows, whatever their kinds of censoring."""

    @abstractmethod
    def start(self, rows: Rows) -> tuple[float, Array]:
        """Return starting values: one predictor for all rows, and the (m,) ancillary parameters."""

    @abstractmethod
    def curve(
        self, times: Array, eta: Array, ancillary: Array, strata: Array | None
    ) -> tuple[Array, Array]:
        """Return H(t) and h(t), each (n,), for n times with a predictor and a stratum each."""

    @abstractmethod
    def resolution(self, ancillary: Array) -> float:
        """Return the widest step in the predictor on which the trapezoid rule is accurate."""

    def quantile(
        self, probabilities: Array, eta: Array, ancillary: Array, strata: Array | None
    ) -> Array | None:
        """Return the quantiles cell by cell, if they have a closed form."""
        return None

    def rescaled(self, rows: Rows) -> Family:
        """Return the family in the parametrisation that suits these rows."""
        return self

    def space(self, coefficients: ParameterSpace, rows: Rows) -> ParameterSpace:
        """Append the ancillary parameters to the coefficients' space."""
        return coefficients.extended(self.positive)


class StratumParameters:
    """Gives each stratum its own copy of m ancillary parameters, ordered parameter by parameter."""

    def __init__(self, strata: Array | None, count: int) -> None:
        self.strata = strata if count > 1 else None
        self.count = count

    def of_rows(self, ancillary: Array) -> Array:
        """Return each row's own parameters, of shape (m, n), or (m, 1) if all share them."""
        if self.strata is None:
            return ancillary[:, None]
        return ancillary.reshape(-1, self.count)[:, self.strata]

    def spread(self, derivative: Array) -> Array:
        """Turn derivatives by a row's own parameters (m, n, ...) into those by all of them."""
        if self.strata is None:
            return derivative
        spread = np.zeros((len(derivative), self.count, *derivative.shape[1:]))
        spread[:, self.strata, np.arange(len(self.strata))] = derivative
        return spread.reshape((-1, *derivative.shape[1:]))

    def summed(self, second: Array, weights: Array) -> Array:
        """Sum second derivatives (m, m, n) with weights, into the matrix for all parameters."""
        if self.strata is None:
            return second @ weights
        m = len(second)
        blocks = self.spread((second * weights).reshape(m * m, len(weights))).sum(axis=1)
        return self.block_diagonal(blocks.reshape(m, m, self.count))

    def block_diagonal(self, blocks: Array) -> Array:
        """Lay each stratum's own matrix, (m, m, strata), into the matrix for all parameters."""
        size = len(blocks) * self.count
        return np.einsum("ijs,st->isjt", blocks, np.eye(self.count)).reshape(size, size)
