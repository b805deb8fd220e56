"""The random part of a linear predictor, Z b, term by term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import Array
from ..segments import compact_codes, group_rows


@dataclass(frozen=True)
class RandomTerm:
    """Effects of d columns for each level of a grouping, with a (d, d) covariance.

    Levels are independent, unless one column's effects are correlated as ``related`` says.
    """

    columns: Array  # (d, rows)
    codes: Array  # each row's level
    count: int
    related: sparse.csr_matrix | None = None

    @property
    def width(self) -> int:
        """The number d of effects in each level."""
        return len(self.columns)

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.count * self.width

    @property
    def is_intercept(self) -> bool:
        """Whether each level has one effect, which all its rows take whole."""
        return self.width == 1 and bool((self.columns == 1).all())

    @property
    def self_relatedness(self) -> float:
        """The factor on the variance of a typical level."""
        return 1.0 if self.related is None else float(np.median(self.related.diagonal()))

    def take(self, rows: Array) -> RandomTerm:
        """Select rows. The levels stay."""
        return replace(self, columns=self.columns.take(rows, axis=1), codes=self.codes[rows])

    def covariance_times(self, covariance: Array, vector: Array) -> Array:
        """Multiply by the covariance of all the term's effects, given that of one level's."""
        part = vector.reshape(self.count, self.width) @ covariance
        return (part if self.related is None else self.related @ part).ravel()

    def within(self, clusters: Array) -> RandomTerm:
        """Give each cluster of a resample its own levels, which are related only within it."""
        if self.lies_within(clusters) and np.bincount(self.codes, minlength=self.count).all():
            return self
        codes = distinct_rows(self.codes, [clusters])
        some = np.empty(codes.max() + 1, np.intp)
        some[codes] = np.arange(len(codes))
        related = None
        if self.related is not None:
            copies = self.related[self.codes[some]][:, self.codes[some]].tocoo()
            kept = clusters[some][copies.row] == clusters[some][copies.col]
            places = copies.row[kept], copies.col[kept]
            related = sparse.csr_matrix((copies.data[kept], places), copies.shape)
        return RandomTerm(self.columns, codes, len(some), related)

    def lies_within(self, codes: Array) -> bool:
        """Say whether all the rows of each level have the same one of these codes."""
        own = np.empty(self.count, codes.dtype)
        own[self.codes] = codes
        return bool((own[self.codes] == codes).all())


class RandomDesign:
    """Z, for effects that are ordered by term, then by level, then by column."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = list(terms)
        stops = np.cumsum([term.size for term in terms])
        self.slices = [slice(stop - t.size, stop) for t, stop in zip(terms, stops, strict=True)]
        self.size = int(stops[-1])
        #: Each row's entries of Z, and the effects that they multiply: (entries, rows) each.
        self.values = np.vstack([term.columns for term in terms])
        self.effects = np.vstack(
            [
                own.start + term.width * term.codes + np.arange(term.width)[:, None]
                for term, own in zip(terms, self.slices, strict=True)
            ]
        )

    @cached_property
    def matrix(self) -> sparse.csr_matrix:
        """Z itself: (rows, effects)."""
        width, n = self.values.shape
        parts = self.values.T.ravel(), self.effects.T.ravel(), width * np.arange(n + 1)
        return sparse.csr_matrix(parts, shape=(n, self.size))

    @cached_property
    def transposed(self) -> sparse.csc_matrix:
        """Z', which sums over each effect's rows."""
        return self.matrix.T

    def covariance_times(self, covariances: Sequence[Array], vector: Array) -> Array:
        """Multiply by the covariance of all the effects, given that of each term."""
        parts = zip(self.terms, self.slices, covariances, strict=True)
        return np.concatenate([t.covariance_times(c, vector[own]) for t, own, c in parts])

    @cached_property
    def _with_roots(self) -> RandomDesign:
        roots = [None if term.related is None else square_root(term.related) for term in self.terms]
        return RandomDesign([replace(t, related=r) for t, r in zip(self.terms, roots, strict=True)])

    def root_times(self, covariances: Sequence[Array], vector: Array) -> Array:
        """Multiply by the symmetric root of that covariance."""
        return self._with_roots.covariance_times([_root(c) for c in covariances], vector)


def _root(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def connected_levels(terms: Sequence[RandomTerm]) -> list[Array]:
    """Label each term's levels by the sets that shared rows and relatedness join them into."""
    if len(terms) == 1 and terms[0].related is None:
        return [np.arange(terms[0].count)]
    starts = np.cumsum([0, *(term.count for term in terms)])
    edges = [(terms[0].codes, t.codes + start) for t, start in zip(terms, starts, strict=False)][1:]
    for term, start in zip(terms, starts, strict=False):
        if term.related is not None:
            first, second = term.related.nonzero()
            edges.append((first + start, second + start))
    first, second = (np.concatenate(ends) for ends in zip(*edges, strict=True))
    graph = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (starts[-1],) * 2)
    return np.split(csgraph.connected_components(graph, directed=False)[1], starts[1:-1])


def dense_blocks(matrix: sparse.csr_matrix, members: Array) -> Array:
    """Return the (blocks, s, s) parts of a matrix for the members (blocks, s) of each block."""
    size = members.shape[1]
    first, second = np.repeat(members, size, axis=1), np.tile(members, size)
    return np.asarray(matrix[first.ravel(), second.ravel()]).reshape(-1, size, size)


def members_by_size(labels: Array) -> list[Array]:
    """List the positions that share a label, as a (sets, s) array for each size s of a set."""
    order, sets = group_rows(labels)
    return [order[rows] for rows in sets.by_size()]


def families(matrix: sparse.csr_matrix) -> list[Array]:
    """Return ``members_by_size`` of the blocks on the diagonal of a relatedness matrix."""
    return members_by_size(csgraph.connected_components(matrix, directed=False)[1])


def square_root(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return the symmetric root of a relatedness matrix, family by family."""
    parts = []
    for members in families(matrix):
        root, size = _root(dense_blocks(matrix, members)), members.shape[1]
        parts.append((root, np.repeat(members, size, axis=1), np.tile(members, size)))
    values, first, second = (np.concatenate([p[j].ravel() for p in parts]) for j in range(3))
    return sparse.csr_matrix((values, (first, second)), matrix.shape)


def distinct_rows(codes: Array, columns: Sequence[Array]) -> Array:
    """Number the combinations of codes and the columns' values, in order of the codes."""
    codes = compact_codes(codes)
    for column in columns:
        low, high = column.min(), column.max()
        if low == high:
            continue
        own = column == high
        if not (own | (column == low)).all():
            own = np.unique(column, return_inverse=True)[1]
        codes = compact_codes(codes.astype(np.int64) * (int(own.max()) + 1) + own)
    return codes
