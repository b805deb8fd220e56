"""What the likelihoods of all mixed models share: their parameters, and the search."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..optimise.constraints import Subspace
from ..optimise.likelihood import Evaluation, ParameterSpace
from ..optimise.newton import Optimum, Reparametrised
from .covariance import Jet, factor_of, joined, reported_jet
from .effects import Posterior
from .search import Coordinates, MixedOptimum, covariance_slices, guarded
from .terms import RandomTerm

#: Up to so many rows, a fit that ends on a boundary is tried again from large variances.
_MOST_ROWS_RETRIED, _MOST_STEPS_RETRIED = 2000, 30


class Climb(NamedTuple):
    """The end of one search, in ``Coordinates``, and what finds its covariance."""

    optimum: Optimum
    covariance: Callable[[], Array]


class MixedLikelihood(Reparametrised):
    """A likelihood of coefficients, ancillaries, and each term's SDs and correlations.

    The kernels get uncorrelated columns of unit mean square, so that neither their units nor their
    origins matter to the search.
    """

    #: A typical SD of the effects, in working units.
    scale = 1.0

    def __init__(self, fixed: ParameterSpace, terms: Sequence[RandomTerm], unit: float) -> None:
        """Take the space of the other parameters, and the unit of the predictor."""
        self.n_fixed, self.terms, self._roots = fixed.size, list[RandomTerm](), list[Array]()
        self._slices = covariance_slices(fixed.size, [term.width for term in terms])
        space, deviations, correlations, back = fixed, list[int](), list[tuple[int, ...]](), []
        for term, own in zip(terms, self._slices, strict=True):
            size = np.sqrt(np.mean(term.columns**2, axis=1))
            scaled, level = term.columns / size[:, None], term.self_relatedness
            root = np.linalg.cholesky(scaled @ scaled.T / scaled.shape[1])
            related = None if term.related is None else term.related / level
            self.terms.append(replace(term, columns=np.linalg.inv(root) @ scaled, related=related))
            self._roots.append(root)
            back.append(unit / size[:, None] * np.linalg.inv(root.T))
            pairs = own.start + np.transpose(np.triu_indices(term.width, 1))
            deviations += range(own.start, own.start + term.width)
            correlations += [(j, *p) for j, p in enumerate(pairs.tolist(), deviations[-1] + 1)]
            space = space.extended(np.ones(term.width), unit / size / np.sqrt(level))
            space = space.extended(np.zeros(len(pairs)))
        triples = tuple((j, first, second) for j, first, second in correlations)
        self.space = replace(space, deviations=tuple(deviations), correlations=triples)
        self._back = back

    # What a subclass supplies

    @abstractmethod
    def _value(self, fixed: Array, factors: Sequence[Array]) -> float:
        """Return the log-likelihood, given the factor of each term's covariance."""

    @abstractmethod
    def _differentiate(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        """Differentiate twice."""

    def _gradient(self, fixed: Array, jets: Sequence[Jet]) -> Evaluation:
        """Differentiate once. The Hessian may be wrong."""
        return self._differentiate(fixed, jets)

    @abstractmethod
    def _climb(self, coordinates: Coordinates, point: Array, maxiter: int, tol: float) -> Climb:
        """Maximise from one point."""

    @abstractmethod
    def effects(self, params: Array) -> Posterior:
        """Return the distribution of the effects given the data, in reported units."""

    # The likelihood of the working parameters. No result depends on an earlier call.

    def _with_deviations(self, fixed: Array, deviation: float) -> Array:
        params = np.append(fixed, np.zeros(self.space.size - self.n_fixed))
        params[list(self.space.deviations)] = deviation * self.scale
        return params

    def factors(self, params: Array) -> list[Array]:
        """Return the factor of each term's covariance, for the kernels' columns."""
        parts = zip(self._roots, self._slices, strict=True)
        return [root.T @ factor_of(params[own], len(root)) for root, own in parts]

    def _jets(self, params: Array) -> list[Jet]:
        parts = zip(self._roots, self._slices, strict=True)
        return joined([reported_jet(params[own], root) for root, own in parts])

    def reported(self) -> sparse.csr_matrix:
        """Return the matrix that turns the kernels' effects into those of the terms' columns."""
        parts = zip(self.terms, self._back, strict=True)
        blocks = [sparse.kron(sparse.identity(term.count), back) for term, back in parts]
        return sparse.csr_matrix(sparse.block_diag(blocks))

    def value(self, params: Array) -> float:
        def alone(fixed: Array, jets: Sequence[Jet]) -> Evaluation:
            value = self._value(fixed, [jet.value for jet in jets])
            return Evaluation.impossible(0)._replace(value=value)

        jets = [Jet.constant(factor) for factor in self.factors(params)]
        return guarded(alone, params[: self.n_fixed], jets).value

    def gradient(self, params: Array) -> Array:
        return guarded(self._gradient, params[: self.n_fixed], self._jets(params)).gradient

    def evaluate(self, params: Array) -> Evaluation:
        return guarded(self._differentiate, params[: self.n_fixed], self._jets(params))

    def scores(self, params: Array) -> Array:
        raise ValueError(
            "Laplace's approximation is not a sum over clusters, so it has no scores by cluster "
            "and no dfbeta."
        )

    def highest_peak(self, found: Optimum, subspace: Subspace, maxiter: int, tol: float) -> Optimum:
        """Search again from large variances, where few events can give a second peak."""
        is_small, has_failed = (
            len(self.terms[0].codes) <= _MOST_ROWS_RETRIED,
            found.outcome == "stalled",
        )
        on_boundary = found.outcome == "converged" and found.ends is not None and found.ends.any()
        if not (has_failed or (is_small and on_boundary)):
            return found
        fixed = self.start() if has_failed else found.params
        again = self._with_deviations(fixed[: self.n_fixed], 1.5)
        other = self.maximise(again, subspace, min(maxiter, _MOST_STEPS_RETRIED), tol)
        is_higher = other.value > found.value + (-0.01 if has_failed else 1e-6)
        return other if other.outcome == "converged" and is_higher else found

    @np.errstate(all="ignore")
    def maximise(self, start: Array, subspace: Subspace, maxiter: int, tol: float) -> Optimum:
        coordinates = Coordinates(self.space, self._roots, subspace, self.scale)
        found, covariance = self._climb(coordinates, coordinates.point(start), maxiter, tol)
        (params, jacobian), subspace = coordinates.params(found.params), coordinates.constraints
        ends = self.space.at_ends(params) & subspace.basis.any(axis=1)
        for j in np.flatnonzero(ends).tolist():
            subspace = subspace.fixing(j, params[j], self.space.positive)
        unknown = Evaluation.impossible(len(params))
        return MixedOptimum(
            params,
            unknown._replace(value=self.value(params)),
            subspace,
            found.outcome,
            found.iterations,
            jacobian @ found.step,
            ends=ends,
            find_covariance=lambda: jacobian @ covariance() @ jacobian.T,
        )
