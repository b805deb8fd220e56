"""The joint distribution of a mixed model's effects, and that of each row's total."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..effects import EffectDistribution, GridEffects, NormalEffects
from .covariance import unpack
from .terms import distinct_rows


class Posterior(NamedTuple):
    """The effects given the data, ordered as in ``RandomDesign``."""

    mean: Array
    #: Given the parameters and any baseline. It holds the pairs of effects that meet in some row.
    covariance: sparse.csr_matrix
    #: Under Laplace's approximation: the mode, and variances that allow for the coefficients.
    at_mode: Array | None = None
    #: For a single random intercept under quadrature: the exact distributions.
    grid: GridEffects | None = None


class Entries(NamedTuple):
    """For each entry of a row of Z: its source in the rows, and the effect that it multiplies."""

    column: Array  # in ``Rows.random``
    grouping: Array  # in ``Rows.levels``
    start: Array  # the effect of level zero
    stride: Array


@dataclass(frozen=True)
class MixedEffects(NormalEffects):
    """Each effect's distribution, with the covariances that a row's total needs."""

    entries: Array  # ``Entries``, stacked
    pairs: Array  # (2, pairs): the effects that have ``covariances``
    covariances: Array
    at_mode: Array | None = None
    grid: GridEffects | None = None

    @classmethod
    def of(cls, posterior: Posterior, entries: Entries, resolution: float) -> MixedEffects:
        """Hold a posterior as plain arrays."""
        variance = np.maximum(posterior.covariance.diagonal(), 0.0)
        upper = sparse.triu(posterior.covariance, 1, "coo")
        pairs = np.array([upper.row, upper.col])
        parts = np.array(entries), pairs, upper.data, posterior.at_mode, posterior.grid
        return cls(posterior.mean, variance, resolution, *parts)

    def of_rows(
        self, clusters: Array | None, columns: Array | None
    ) -> tuple[EffectDistribution, Array | None]:
        """Sum each row's effects. Without ``clusters``, its levels, every row has the first."""
        assert columns is not None
        if self.grid is not None and clusters is not None:
            return self.grid, clusters[0]
        entries, n = Entries(*self.entries), columns.shape[1]
        levels = (
            np.zeros((entries.grouping.max() + 1, n), np.intp) if clusters is None else clusters
        )
        own = distinct_rows(levels[0], [*levels[1:], *columns]) if n else levels[0]
        some = np.empty(own.max(initial=-1) + 1, np.intp)
        some[own] = np.arange(n)
        z = columns[:, some][entries.column]
        effects = (
            entries.start[:, None] + entries.stride[:, None] * levels[entries.grouping][:, some]
        )
        variance = np.sum(z * z * self.variance[effects], axis=0)
        upper = sparse.csr_matrix((self.covariances, tuple(self.pairs)), (len(self.mean),) * 2)
        for i, j in combinations(range(len(z) if n else 0), 2):
            variance += 2 * z[i] * z[j] * np.asarray(upper[effects[i], effects[j]]).ravel()
        mean = np.sum(z * self.mean[effects], axis=0)
        return NormalEffects(mean, np.maximum(variance, 0.0), self.resolution), own


def term_covariances(params: Array, widths: Sequence[int]) -> list[Array]:
    """Return each term's covariance, from all the terms' SDs and correlations."""
    found = []
    for width in widths:
        own, params = np.split(params, [width * (width + 1) // 2])
        sd, correlation = unpack(own, width)
        found.append(np.outer(sd, sd) * correlation)
    return found
