"""The designs that quadrature can integrate, and how their effects load on standard normals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .covariance import Jet
from .gauss_hermite import Loadings, Moments
from .terms import RandomTerm, connected_levels, dense_blocks, distinct_rows, members_by_size

#: The most effects of one grouping, and the most people in a family.
MAX_DIMENSION = 3
#: Added to a family's variances, so that its factor is smooth where they vanish.
_JITTER = 1e-11


class Part(ABC):
    """Some rows, whose groups all have the same number of standard normal effects."""

    rows: Array  # their places among all the rows
    groups: Array  # a code for each of them
    width: int
    #: Whether the first effect is that of a cluster of groups.
    is_nested = False
    #: Whether there is only a random intercept.
    is_intercept = False

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = terms

    @abstractmethod
    def distinctions(self) -> list[Array]:
        """List columns on which the rows of a group agree if they have the same loadings."""

    @abstractmethod
    def loadings(self, jets: Sequence[Jet], rows: Array) -> Loadings:
        """Return the loadings of some rows, given by their places among all."""

    @abstractmethod
    def effects(self, factors: Sequence[Array], rows: Array, moments: Moments) -> Moments:
        """Turn the moments of u for each of these rows into those of the effects that it has."""


class Levels(Part):
    """Terms with one grouping, or an outer and an inner intercept: b = L u for each."""

    def __init__(self, terms: Sequence[RandomTerm], order: Sequence[int], is_nested: bool) -> None:
        super().__init__(terms)
        self.groups, self.is_nested = terms[order[-1]].codes, is_nested
        self.rows, self.width = np.arange(len(self.groups)), sum(term.width for term in terms)
        self.is_intercept = len(terms) == 1 and terms[0].is_intercept
        self._order = order

    def distinctions(self) -> list[Array]:
        return [column for term in self.terms for column in term.columns]

    def _matrix(self, parts: Sequence[Array]) -> Array:
        """Lay the terms' (..., d, d) matrices out with effects in rows, and u in columns."""
        whole = np.zeros((*parts[0].shape[:-2], self.width, self.width))
        rows, column = np.cumsum([0, *(term.width for term in self.terms)]), 0
        for j in self._order:
            d = self.terms[j].width
            whole[..., rows[j] : rows[j] + d, column : column + d] = parts[j]
            column += d
        return whole

    def loadings(self, jets: Sequence[Jet], rows: Array) -> Loadings:
        z = np.vstack([term.columns[:, rows] for term in self.terms])
        value, first, second = (self._matrix(parts) for parts in zip(*jets, strict=True))
        return Loadings(
            value.T @ z,
            first.swapaxes(1, 2) @ z,
            lambda weights: np.einsum("ijab,ab->ij", second, z @ weights.T),
        )

    def effects(self, factors: Sequence[Array], rows: Array, moments: Moments) -> Moments:
        factor = self._matrix(factors)
        return Moments(moments.mean @ factor.T, factor @ moments.covariance @ factor.T)


class Relatives(Part):
    """Families of equal size and rank. Each has Cholesky's factor of its own total covariance."""

    def __init__(
        self,
        terms: Sequence[RandomTerm],
        people: Array,
        members: Array,
        blocks: Array,
        basis: Array,
    ) -> None:
        """Take each row's person, and by family the people, each term's matrix and their range."""
        super().__init__(terms)
        self._family, self._member = np.full((2, people.max() + 1), -1)
        self._family[members], self._member[members] = np.indices(members.shape)
        self._people, self._blocks, self._basis = people, blocks, basis
        self._reduced, self.width = basis.swapaxes(1, 2) @ blocks @ basis, basis.shape[2]
        self.rows = np.flatnonzero(self._family[people] >= 0)
        self.groups = self._family[people[self.rows]]

    def distinctions(self) -> list[Array]:
        return [self._member[self._people[self.rows]]]

    def _factor(self, variances: Array) -> Array:
        covariance = np.tensordot(variances, self._reduced, 1)
        return np.linalg.cholesky(covariance + _JITTER * (1 + variances.sum()) * np.eye(self.width))

    def loadings(self, jets: Sequence[Jet], rows: Array) -> Loadings:
        squares = zip(*(jet.squared() for jet in jets), strict=True)
        variances, first, second = (np.stack(parts, axis=-1)[..., 0, 0, :] for parts in squares)
        factor, family = self._factor(variances), self._family[self._people[rows]]
        own = self._basis[family, self._member[self._people[rows]]]
        value = np.einsum("nr,nrs->sn", own, factor[family])
        if len(first) == 0:
            return Loadings(value, np.zeros((0, *value.shape)), lambda _: np.eye(0))
        # With P = C^-1 dSigma C^-T, dC is C times P's lower triangle, its diagonal halved.
        back, lower = np.linalg.inv(factor), np.tri(self.width) - np.eye(self.width) / 2
        whitened = back @ self._reduced @ back.swapaxes(1, 2)
        moves = np.tensordot(first, whitened, 1)
        halves = moves * lower

        def curvature(weights: Array) -> Array:
            totals = np.zeros(factor.shape)
            np.add.at(totals, family, value.T[:, :, None] * weights.T[:, None])
            mixed = halves[:, None] @ moves
            inner = np.tensordot(second, whitened, 1) - mixed - mixed.swapaxes(-1, -2)
            return np.einsum("ijgab,gab->ij", halves[:, None] @ halves + inner * lower, totals)

        return Loadings(value, np.einsum("rn,jnrs->jsn", value, halves[:, family]), curvature)

    def effects(self, factors: Sequence[Array], rows: Array, moments: Moments) -> Moments:
        variances = np.array([factor[0, 0] ** 2 for factor in factors])
        family, member = self._family[self._people[rows]], self._member[self._people[rows]]
        back = np.linalg.inv(self._factor(variances)).swapaxes(1, 2)
        # Each term's effect has a regression on u, and a part of which the data say nothing.
        slopes = (variances[:, None, None, None] * self._blocks @ self._basis @ back)[
            :, family, member
        ]
        slopes = slopes.swapaxes(0, 1)
        prior = (variances[:, None] * self._blocks[:, family, member, member]).T
        covariance = slopes @ (moments.covariance - np.eye(self.width)) @ slopes.swapaxes(1, 2)
        covariance += prior[:, None] * np.eye(len(variances))
        return Moments(np.einsum("nkr,nr->nk", slopes, moments.mean), covariance)


def integrable_parts(terms: Sequence[RandomTerm]) -> list[Part] | None:
    """Divide the rows for quadrature. Return None if the design needs Laplace's approximation."""
    first = terms[0]
    if any(term.related is not None for term in terms):
        return _relatives(terms) if all(term.is_intercept for term in terms) else None
    if all(term.count == first.count and term.lies_within(first.codes) for term in terms):
        is_small = sum(term.width for term in terms) <= MAX_DIMENSION
        return [Levels(terms, range(len(terms)), False)] if is_small else None
    if len(terms) == 2 and all(term.is_intercept for term in terms):
        for outer, inner in (0, 1), (1, 0):
            if terms[inner].lies_within(terms[outer].codes):
                return [Levels(terms, (outer, inner), True)]
    return None


def _relatives(terms: Sequence[RandomTerm]) -> list[Part] | None:
    people = distinct_rows(terms[0].codes, [term.codes for term in terms[1:]])
    some = np.empty(people.max() + 1, np.intp)
    some[people] = np.arange(len(people))
    stacks = members_by_size(connected_levels(terms)[0][terms[0].codes[some]])
    if stacks[-1].shape[1] > MAX_DIMENSION:
        return None
    parts: list[Part] = []
    for members in stacks:
        blocks = np.array([_blocks(term, term.codes[some[members]]) for term in terms])
        values, vectors = np.linalg.eigh(blocks.sum(axis=0))
        ranks = np.maximum((values > 1e-10 * values[:, -1:]).sum(axis=1), 1)
        for rank in np.unique(ranks):
            own = ranks == rank
            basis = vectors[own][:, :, ::-1][:, :, :rank]
            parts.append(Relatives(terms, people, members[own], blocks[:, own], basis))
    return parts


def _blocks(term: RandomTerm, levels: Array) -> Array:
    if term.related is None:
        return 1.0 * (levels[:, :, None] == levels[:, None])
    return dense_blocks(term.related, levels)
