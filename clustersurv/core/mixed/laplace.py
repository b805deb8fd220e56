"""Laplace's approximation: the mode of the effects, the value there, and its derivatives.

With b = Sigma a, the penalty is a'b / 2, so Sigma may be singular. The variances are phi, the
entries on and below the diagonal of each term's covariance, in which Sigma is linear.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..optimise.likelihood import Evaluation
from .bordered import Factor, Layout
from .covariance import Jet
from .modes import Mode, ModeSearch, RowDerivatives
from .terms import RandomDesign


class RowLikelihood(ABC):
    """A likelihood of the rows' predictors, and the entries that it adds to Z'WZ."""

    design: RandomDesign
    layout: Layout
    #: The information on each unknown with a flat prior, and the positions of the added entries.
    flat_information: Array = np.zeros(0)
    positions: Array = np.zeros(0, np.intp)

    @abstractmethod
    def at(self, eta: Array, ancillary: Array) -> RowDerivatives:
        """Evaluate at these predictors."""

    def entries(self, at: RowDerivatives) -> Array:
        """Return the information between the effects and the unknowns with a flat prior."""
        return np.zeros(0)

    @abstractmethod
    def determinant_slopes(
        self, at: RowDerivatives, by_weight: Array, by_entry: Array
    ) -> tuple[Array, Array]:
        """Turn derivatives by W and the entries into those by the predictors and ancillaries."""


class Information:
    """Assembles and factorises the information on the effects, for any W and Sigma."""

    def __init__(self, rows: RowLikelihood) -> None:
        self.rows, design, layout = rows, rows.design, rows.layout
        first, second = np.triu_indices(len(design.values))
        self._positions = layout.positions(design.effects[first], design.effects[second])
        # A factor adds the transpose, which would double the diagonal.
        halves = np.where(first == second, 0.5, 1.0)[:, None]
        self._products = design.values[first] * design.values[second] * halves
        flat = design.size + np.arange(len(rows.flat_information))
        self._flat = layout.positions(flat, flat)
        #: For each variance: its term, the pattern of its entries there, and their places in Sigma.
        self.variances: list[tuple[int, Array, Array, Array]] = []
        for number, (term, own) in enumerate(zip(design.terms, design.slices, strict=True)):
            related = sparse.identity(term.count) if term.related is None else term.related
            for i, j in zip(*np.tril_indices(term.width), strict=True):
                pattern = np.zeros((term.width, term.width))
                pattern[i, j] = pattern[j, i] = 1.0
                part = sparse.kron(related, sparse.coo_matrix(pattern), format="coo")
                places = layout.positions(own.start + part.row, own.start + part.col)
                self.variances.append((number, pattern, places, part.data))

    def factor(
        self, at: RowDerivatives, covariances: Sequence[Array], whole: bool = True
    ) -> Factor:
        """Factorise. Unless ``whole``, a Cox model's baseline is taken as known."""
        layout, flat = self.rows.layout, self.rows.flat_information
        half = np.zeros(layout.length)
        own = np.bincount(self._positions.ravel(), (self._products * at.weights).ravel())
        half[: len(own)] = own
        half[self._flat] = flat / 2
        if whole:
            half[self.rows.positions] = self.rows.entries(at)
        prior = np.zeros(layout.diagonal_length)
        prior[self._flat] = 1 / flat
        for number, pattern, places, values in self.variances:
            prior[places] = values * covariances[number][pattern > 0][0]
        return Factor(layout, half, prior)

    def leverages(self, factor: Factor) -> Array:
        """Return each row's z'Cz."""
        return 2 * np.einsum("kn,kn->n", factor.gradients[0][self._positions], self._products)

    def covariance(self, factor: Factor, design: RandomDesign) -> sparse.csr_matrix:
        """Return the entries of C for the effects that meet in some row of a design."""
        layout, ends = self.rows.layout, np.triu_indices(len(design.effects))
        first, second = (design.effects[end].ravel() for end in ends)
        held = layout.holds(first, second)
        first, second = first[held], second[held]
        places, some = np.unique(layout.positions(first, second), return_index=True)
        first, second = first[some], second[some]
        values = factor.gradients[0][places] * np.where(first == second, 0.5, 1.0)
        half = sparse.csr_matrix((values, (first, second)), (design.size,) * 2)
        return half + half.T

    def directions(self, vector: Array) -> Array:
        """Multiply a vector by the derivative of Sigma by each variance: (variances, effects)."""
        design = self.rows.design
        found = np.zeros((len(self.variances), design.size))
        for line, (number, pattern, _, _) in zip(found, self.variances, strict=True):
            own = design.slices[number]
            line[own] = design.terms[number].covariance_times(pattern, vector[own])
        return found


class _Tangents(NamedTuple):
    """How a mode moves with the parameters, to start the search for the next."""

    params: Array
    mode: Mode
    coefficients: Array  # (k, free coefficients)
    scaled: Array  # (k, effects): of a


@dataclass
class Approximation:
    """The approximation at one mode."""

    information: Information
    search: ModeSearch
    mode: Mode
    is_preconditioner: bool  # whether the search factorises the same information

    @cached_property
    def factor(self) -> Factor:
        """The factorised information at the mode."""
        if self.is_preconditioner:
            return self.search.refactor(self.mode.at)
        return self.information.factor(self.mode.at, self.search.covariances)

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return self.mode.value - self.factor.log_determinant / 2

    @cached_property
    def determinant_slopes(self) -> tuple[Array, Array, Array]:
        """The log determinant's total derivatives by the predictors and by the ancillaries.

        They allow for the move of the mode, by one solve, whose effects come third.
        """
        at, information = self.mode.at, self.information
        by_entry = 2 * self.factor.gradients[0][information.rows.positions]
        by_eta, by_ancillary = information.rows.determinant_slopes(
            at, information.leverages(self.factor), by_entry
        )
        step = self.search.solve(at, self.search.project(by_eta), 1e-9)
        return by_eta - step.curvature, by_ancillary + at.d_eta_ancillary @ step.eta, step.effects

    def at_mode(
        self, exog: Array, reported: sparse.csr_matrix, covariance: sparse.csr_matrix
    ) -> Array:
        """Return the mode and its variances, from the information on it and the coefficients.

        ``reported`` transforms the effects, and ``covariance`` is theirs at known coefficients.
        """
        _, moves, inverse = self.search.eliminate(self.mode.at, exog, 0.0)
        moves = reported @ moves.T
        variance = covariance.diagonal() + np.sum((moves @ inverse) * moves, axis=1)
        return np.array([reported @ self.mode.effects, np.maximum(variance, 0.0)])


class Laplace:
    """The approximate log-likelihood of coefficients, ancillaries and variances.

    It keeps its last mode as a start. ``fresh`` gives a copy that has none.
    """

    def __init__(self, rows: RowLikelihood, exog: Array, offset: Array | None) -> None:
        self.information, self.design = Information(rows), rows.design
        self.preconditioner = self.information
        self.exog, self.offset = exog, 0.0 if offset is None else offset
        #: Columns whose coefficients are found with the mode, and a ridge on those.
        self.profiled, self.ridge = exog[:0], 0.0
        self._search: ModeSearch | None = None
        self._last: _Tangents | None = None

    def fresh(self) -> Laplace:
        """Return a copy without a history."""
        other = copy(self)
        other._search = other._last = None
        return other

    def refined(self, information: Information) -> Laplace:
        """Return a copy, with the same history, that has another determinant."""
        other = copy(self)
        other.information = information
        return other

    def profiling(self, start: Array, basis: Array, ridge: float = 0.0) -> Laplace:
        """Return a copy whose coefficients are ``start + basis @ mode.coefficients``."""
        other = self.fresh()
        other.offset, other.exog = self.offset + start @ self.exog, self.exog[:0]
        other.profiled, other.ridge = basis.T @ self.exog, ridge
        return other

    def _flat(self, fixed: Array, covariances: Sequence[Array]) -> Array:
        return np.concatenate([fixed, *(c[np.tril_indices(len(c))] for c in covariances)])

    def approximate(self, fixed: Array, covariances: Sequence[Array]) -> Approximation:
        """Find the mode. ``fixed`` holds the coefficients and the ancillaries."""
        p, information, last = len(self.exog), self.information, self._last
        offset = self.offset + fixed[:p] @ self.exog
        search = ModeSearch(
            self.design,
            self.profiled,
            self.ridge,
            covariances,
            lambda eta: information.rows.at(eta + offset, fixed[p:]),
            lambda at: self.preconditioner.factor(at, covariances),
            self._search,
        )
        start = None
        if last is not None:
            move, known = self._flat(fixed, covariances) - last.params, last.mode
            start = known.coefficients + move @ last.coefficients, known.scaled + move @ last.scaled
        mode = search.find(start)
        return Approximation(information, search, mode, information is self.preconditioner)

    def evaluate(
        self, fixed: Array, jets: Sequence[Jet], twice: bool = True
    ) -> tuple[Evaluation, Approximation]:
        """Differentiate by ``fixed`` and the jets' coordinates.

        The Hessian is approximate, and unless ``twice`` it is zero.
        """
        squares = [jet.squared() for jet in jets]
        covariances = [square.value for square in squares]
        found, k = self.approximate(fixed, covariances), len(fixed)
        if not np.isfinite(found.value):
            return Evaluation.impossible(k + len(jets[0].first)), found
        at, design = found.mode.at, self.design
        by_eta, by_ancillary, _ = found.determinant_slopes
        scaled = design.transposed @ at.d_eta
        directions, by_prior = self.information.directions(scaled), found.factor.gradients[1]
        traces = [by_prior[places] @ values for _, _, places, values in self.information.variances]
        by_variance = (directions @ (scaled - design.transposed @ by_eta) - traces) / 2
        by_fixed = np.append(self.exog @ (at.d_eta - by_eta / 2), at.d_ancillary - by_ancillary / 2)
        hessian = np.zeros((k + len(directions),) * 2)
        if twice:
            hessian = self._curvature(found, directions, self._flat(fixed, covariances))

        lower = [np.tril_indices(len(c)) for c in covariances]
        first = np.hstack([s.first[:, i, j] for s, (i, j) in zip(squares, lower, strict=True)])
        second = [s.second[:, :, i, j] for s, (i, j) in zip(squares, lower, strict=True)]
        chain = np.zeros((k + len(first), len(hessian)))
        chain[:k, :k], chain[k:, k:] = np.eye(k), first
        hessian = chain @ hessian @ chain.T
        hessian[k:, k:] += np.concatenate(second, axis=2) @ by_variance
        return Evaluation(found.value, np.append(by_fixed, first @ by_variance), hessian), found

    def _curvature(self, found: Approximation, directions: Array, params: Array) -> Array:
        """Return the Hessian without the determinant, but the average information for phi."""
        at, search, p = found.mode.at, found.search, len(self.exog)
        m = len(at.d_ancillary)
        moves = np.vstack(
            [self.exog, np.zeros((m, len(at.d_eta))), directions @ self.design.transposed]
        )
        changes = -at.times(moves)
        changes[p : p + m] = at.d_eta_ancillary
        hessian = moves @ changes.T
        hessian[p : p + m] = hessian[:, p : p + m].T
        hessian[p : p + m, p : p + m] = at.curvature()
        steps = [search.solve(at, search.project(change), 1e-3) for change in changes]
        hessian += changes @ np.array([step.eta for step in steps]).T
        hessian[p + m :, p + m :] /= 2
        tangents = (
            np.array([getattr(s, name) for s in steps]) for name in ("coefficients", "scaled")
        )
        self._search, self._last = search, _Tangents(params, found.mode, *tangents)
        return (hessian + hessian.T) / 2
