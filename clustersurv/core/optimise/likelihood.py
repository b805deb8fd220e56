"""What every likelihood kernel provides to the optimiser and to the models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..effects import EffectDistribution
from ..small_sample import ClusterInformation, empty_matrices


class Evaluation(NamedTuple):
    """A log-likelihood with its first two derivatives."""

    value: float
    gradient: Array
    hessian: Array

    @classmethod
    def impossible(cls, size: int) -> Evaluation:
        """Return the evaluation at a point outside the parameter space."""
        return cls(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))

    @property
    def finite(self) -> bool:
        """Whether a Newton step can be taken from here."""
        return bool(np.isfinite(self.value + self.gradient.sum() + self.hessian.sum()))


@dataclass(frozen=True)
class Bounds:
    """The finite range of one parameter, whose working and reported values are the same.

    An estimate may lie on either end, unless the likelihood does not exist at the upper one.
    A range that starts at zero belongs to the space's ``variance``.
    """

    index: int
    lower: float
    upper: float
    upper_attained: bool = True

    def allows(self, value: float) -> bool:
        """Say whether the parameter can take this value."""
        return bool(self.lower <= value < self.upper) or self.is_end(value)

    def is_end(self, value: float) -> bool:
        """Say whether this is an end on which an estimate can lie."""
        return bool(value == self.lower or (self.upper_attained and value == self.upper))

    def __str__(self) -> str:
        return f"[{self.lower:g}, {self.upper:g}{']' if self.upper_attained else ')'}"


def undefined_correlations(correlations: tuple[tuple[int, int, int], ...], params: Array) -> Array:
    """Mask the correlations of which one effect has no variance."""
    mask = np.zeros(len(params), dtype=bool)
    for j, first, second in correlations:
        mask[j] = params[first] == 0 or params[second] == 0
    return mask


@dataclass(frozen=True)
class ParameterSpace:
    """How a kernel's working parameters relate to the reported ones.

    Kernels work on centred and scaled covariates and times. That changes the parameters
    linearly, ``reported = matrix @ working``, so derivatives and constraints carry over exactly.
    A unit step in a working coefficient moves no row's predictor by more than one.
    """

    matrix: Array
    positive: Array  # mask of parameters that are optimised on the log scale
    n_coefficients: int
    variance: int | None = None  # a positive parameter whose estimate may be exactly zero
    bounds: Bounds | None = None
    #: In a mixed model: the standard deviations, which may be zero,
    deviations: tuple[int, ...] = ()
    #: and each correlation with its two standard deviations.
    correlations: tuple[tuple[int, int, int], ...] = ()

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.matrix)

    @property
    def dependence(self) -> list[int]:
        """The positions of the parameters of the dependence within clusters."""
        own = {self.variance, None if self.bounds is None else self.bounds.index, *self.deviations}
        return sorted({j for j in own if j is not None} | {j for j, _, _ in self.correlations})

    def may_be_zero(self, index: int) -> bool:
        """Say whether a positive parameter is the variance or the SD of a random effect."""
        return index == self.variance or index in self.deviations

    def bounds_of(self, index: int) -> Bounds | None:
        """Return a parameter's finite range, if it has one."""
        if any(index == j for j, _, _ in self.correlations):
            return Bounds(index, -1.0, 1.0)
        return self.bounds if self.bounds is not None and self.bounds.index == index else None

    def at_ends(self, params: Array) -> Array:
        """Mask the parameters at an end of their range, and the correlations of a zero SD."""
        ends = undefined_correlations(self.correlations, params)
        for j in self.dependence:
            bounds = self.bounds_of(j)
            ends[j] |= params[j] == 0 if bounds is None else bounds.is_end(params[j])
        return ends

    def allows(self, params: Array) -> bool:
        """Say whether no parameter is outside its range."""
        inside = self.bounds is None or self.bounds.allows(params[self.bounds.index])
        inside &= all(abs(params[j]) <= 1 for j, _, _ in self.correlations)
        return inside and not (params[self.positive] < 0).any()

    def report(self, working: Array) -> Array:
        """Convert working parameters to reported ones."""
        return self.matrix @ working

    def working(self, reported: Array) -> Array:
        """Convert reported parameters to working ones."""
        return self.inverse @ reported

    @property
    def inverse(self) -> Array:
        """The derivative of the working parameters by the reported ones."""
        # Rows differ in units, and pivoting on them would spoil the zeros of the ancillaries.
        units = np.diag(self.matrix)
        return np.linalg.inv(self.matrix / units[:, None]) / units

    def extended(self, positive: Array, scale: Array | float = 1.0) -> ParameterSpace:
        """Append parameters, each reported as ``scale`` times its working value."""
        matrix = np.diag(np.append(np.ones(self.size), np.ones(len(positive)) * scale))
        matrix[: self.size, : self.size] = self.matrix
        positive = np.append(self.positive, positive).astype(bool)
        return replace(self, matrix=matrix, positive=positive)

    def with_variance(self, upper: float) -> ParameterSpace:
        """Append a parameter that may be zero, and must be below ``upper``."""
        bounds = Bounds(self.size, 0.0, upper, upper_attained=False) if upper < np.inf else None
        return replace(self.extended(np.array([True])), variance=self.size, bounds=bounds)


class Likelihood(ABC):
    """A log-likelihood of working parameters, bound to its data."""

    space: ParameterSpace
    #: How far the value may be from the integral of the gradient, where both are approximate.
    noise = 0.0
    #: Whether the coefficients' estimates maximise the value, as the other parameters' do.
    is_stationary = True
    #: The most that one Newton step may move the bounded parameter.
    longest_bounded_step = np.inf
    #: Whether ``gradient`` takes much less time than ``evaluate``.
    has_quick_gradient = False

    @abstractmethod
    def start(self) -> Array:
        """Return a point from which Newton's method can start."""

    def restart(self, params: Array) -> Array:
        """Return where to start on resampled rows, given the estimate from all of them."""
        return params

    def for_search(self) -> Likelihood:
        """Return the likelihood, which may now start each evaluation from the one before."""
        return self

    @abstractmethod
    def evaluate(self, params: Array) -> Evaluation:
        """Return the value, gradient (k,) and Hessian (k, k), from one pass over the data."""

    def value(self, params: Array) -> float:
        """Return the value alone."""
        return self.evaluate(params).value

    def gradient(self, params: Array) -> Array:
        """Return the gradient alone."""
        return self.evaluate(params).gradient

    @abstractmethod
    def scores(self, params: Array) -> Array:
        """Return the gradient by cluster (by row if there are none), of shape (k, units)."""

    def difference_steps(self, params: Array) -> Array:
        """Return a step for a central difference in each parameter, as the rows of a matrix."""
        return np.diag(1e-4 * np.where(self.space.positive, params, 1.0))

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        """Return minus the Hessian by cluster or by group, from differences of the scores."""
        matrices = empty_matrices(len(params), self.scores(params).shape[1])
        for j, step in enumerate(self.difference_steps(params)):
            if j not in self.space.dependence:
                matrices[j] = (self.scores(params - step) - self.scores(params + step)) / step[j]
        information = ClusterInformation((matrices + matrices.swapaxes(0, 1)) / 4)
        return information.by_unit(groups).with_dependence(self.space.dependence)

    def row_scores(self, params: Array) -> Array:
        """Return the gradient by row, of shape (k, n), if it is a sum over rows."""
        raise NotImplementedError

    def expected_events(self, params: Array) -> Array | None:
        """Return each row's expected events, (n,), if the likelihood eliminates the baseline."""
        return None

    def posterior(self, params: Array) -> EffectDistribution:
        """Return the posterior distribution of each cluster's effect, if the model has one."""
        raise NotImplementedError

    def rises_from_zero(self, at_zero: Evaluation) -> bool:
        """Say whether the likelihood increases as the variance parameter leaves zero."""
        assert self.space.variance is not None
        return bool(at_zero.gradient[self.space.variance] > 0)
