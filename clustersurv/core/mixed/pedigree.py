"""Kinship coefficients from each person's parents."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...exceptions import DataError
from ..arrays import Array

#: The pairs of relatives that a kinship matrix may hold.
MAX_PAIRS = 50_000_000


def parent_matrix(parents: Array) -> sparse.csr_matrix:
    """Return P, with 1/2 for each known parent. ``parents`` is (2, people), with -1 if unknown."""
    _, child = known = np.nonzero(parents >= 0)
    return sparse.csr_matrix(
        (np.full(len(child), 0.5), (child, parents[known])), (len(parents.T),) * 2
    )


def own_ancestors(parents: sparse.csr_matrix) -> Array:
    """Mask the people who descend from themselves."""
    labels = csgraph.connected_components(parents, connection="strong")[1]
    return (np.bincount(labels)[labels] > 1) | (parents.diagonal() > 0)


def kinship_matrix(parents: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return T diag(d / 2) T' for a pedigree without loops, generation by generation.

    T = I + P + P^2 + ... holds each person's share of each ancestor's genes, and d the variance
    that a person adds to the mean of the parents (Henderson, 1976).
    """
    n = parents.shape[0]
    shares = power = sparse.identity(n, format="csr")
    generation = np.zeros(n, np.intp)
    while (power := power @ parents).nnz:
        shares, generation = shares + power, generation + (np.diff(power.indptr) > 0)
        _check_size(shares.nnz)
    families = np.bincount(csgraph.connected_components(parents, directed=False)[1])
    descendants = np.bincount(shares.indices)
    _check_size(min(np.sum(families**2.0), np.sum(descendants**2.0)))
    squares, (variance, own) = shares.multiply(shares).tocsr(), np.zeros((2, n))
    for number in range(generation.max() + 1):
        people = np.flatnonzero(generation == number)
        variance[people] = 1 - parents[people] @ own / 2
        own[people] = squares[people] @ variance
    return sparse.csr_matrix(shares @ sparse.diags(variance / 2) @ shares.T)


def _check_size(pairs: float) -> None:
    if pairs > MAX_PAIRS:
        raise DataError(
            f"This pedigree may have {pairs:,.0f} pairs of relatives, and the limit is "
            f"{MAX_PAIRS:,}. Leave out the earliest generations, or people without data."
        )
