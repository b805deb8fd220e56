"""The errors of a log cumulative hazard at every event time, checked against exact solves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...arrays import Array, chunks
from ...segments import Segments
from .cluster_exposure import ClusterExposure
from .low_rank import RunningSums, column_chunks, columns_of, divide_by_root, piece_sums

#: The most numbers in the factor U, which take 800 MB.
MAX_FACTOR_SIZE = 100_000_000
#: The relative error allowed in a variance, which is twice that in a standard error.
_TOLERANCE = 2e-7
#: The first spacing of the pieces, and at how many times the result is checked.
_SPACING, _CHECKS = 0.02, 24


class JumpCovariance(ABC):
    """The log jumps' gradient, and their covariance at known parameters: 1 / E plus an excess."""

    #: What a column of the factor costs, in solves.
    cost: ClassVar[float] = 1.5
    gradient: Array  # (parameters, terms)
    diagonal: Array  # E
    #: The excess has at most this rank.
    rank: float = np.inf
    #: How many clusters the table must hold as well, for conditional curves.
    n_effects = 0

    @abstractmethod
    def excess(self, vectors: Array) -> Array:
        """Multiply each line by the covariance less 1 / E."""

    def factor(self, pieces: Segments, sizes: Array) -> Array:
        """Return U, (terms, columns), which suits sums of ``sizes`` over pieces of the terms."""

        def lines(chosen: Array) -> Array:
            return self.excess(sizes * (pieces.owner == chosen[:, None]))

        columns = columns_of(lines, pieces.count, pieces.length)
        return divide_by_root(columns, piece_sums(columns, pieces, sizes))

    def effects(self, factor: Array, sums: RunningSums) -> EffectTable | None:
        """Return what conditional curves need besides."""
        return None


@dataclass
class SolvedCovariance(JumpCovariance):
    """A covariance that is known only through solves."""

    gradient: Array
    diagonal: Array
    solve: Callable[[Array], Array]

    def excess(self, vectors: Array) -> Array:
        return self.solve(vectors)


@dataclass(frozen=True)
class EffectTable:
    """The errors of each cluster's log frailty, and its covariance with the baseline."""

    errors: Array  # (parameters + 1, clusters): the gradient, and the variance at known parameters
    factor: Array  # (clusters, columns)
    exposure: ClusterExposure
    scale: Array  # by cluster: times its exposure, the covariance through 1 / E


@dataclass(frozen=True)
class JumpTable:
    """The gradient of log H0 at each event time and, as a last line, its variance."""

    errors: Array
    totals: Array
    effects: EffectTable | None
    factor: Array | None  # (event times, columns), for the covariances with the effects

    @classmethod
    def of(cls, covariance: JumpCovariance, sums: RunningSums, solves: int) -> JumpTable | None:
        """Return None if the table is too large, or costs more than so many solves."""
        by_time, spacing = sums.terms.by_time, _SPACING
        for _ in range(4):
            pieces = sums.pieces(covariance.diagonal, spacing)
            columns = min(pieces.count, covariance.rank)
            is_large = columns * (by_time.length + covariance.n_effects) > MAX_FACTOR_SIZE
            # The products of the columns with each other soon cost more than making them.
            if is_large or covariance.cost * columns * (1 + columns / 2000) + _CHECKS > solves:
                break
            table = cls._on(covariance, sums, Segments(pieces.sum(by_time.sizes)))
            error = table._error(covariance, sums, pieces)
            if error <= _TOLERANCE:
                return table
            if not np.isfinite(error):
                break
            del table
            spacing *= 0.8 * (_TOLERANCE / error) ** (1 / 3)
        return None

    @classmethod
    def _on(cls, covariance: JumpCovariance, sums: RunningSums, pieces: Segments) -> JumpTable:
        factor, count = covariance.factor(pieces, sums.sizes), len(sums.totals)
        effects = covariance.effects(factor, sums)
        for some in column_chunks(factor):
            factor[:count, some] = sums.means(np.ascontiguousarray(factor[:, some].T)).T
        factor = factor[:count]
        variance = sums.variances(covariance.diagonal) + np.einsum("tc,tc->t", factor, factor)
        errors = np.vstack([sums.means(covariance.gradient), variance])
        return cls(errors, sums.totals, effects, None if effects is None else factor)

    def _error(self, covariance: JumpCovariance, sums: RunningSums, pieces: Segments) -> float:
        """Return the largest relative error found in the middle of a piece, where it is worst."""
        usable = np.flatnonzero(pieces.sizes >= min(pieces.sizes.max(), 2))
        chosen = usable[np.unique(np.linspace(0, len(usable) - 1, _CHECKS).astype(np.intp))]
        times = pieces.starts[chosen] + (pieces.sizes[chosen] - 1) // 2
        exact = sums.variances(covariance.diagonal)[times]
        for some in chunks(len(times), len(sums.sizes), 1 << 18):
            shares = sums.shares(1.0 * (times[some, None] == np.arange(pieces.length)))
            exact[some] += np.sum(shares * covariance.excess(shares), axis=1)
        return float(np.abs(self.errors[-1, times] / exact - 1).max())

    def at(self, index: Array, clusters: Array) -> Array:
        """Return the errors at event times, with the clusters' effects added if it has those."""
        found, effects = self.errors[:, index], self.effects
        if effects is None or self.factor is None:
            return found
        cross = effects.scale[clusters] * effects.exposure.up_to(clusters, index)
        cross /= self.totals[index]
        for some in chunks(len(index), self.factor.shape[1], 1 << 16):
            pair = self.factor[index[some]], effects.factor[clusters[some]]
            cross[some] += np.einsum("kc,kc->k", *pair)
        found += effects.errors[:, clusters]
        found[-1] += 2 * cross
        return found

    def of_effects(self) -> Array:
        """Return the errors of each cluster's effect alone."""
        assert self.effects is not None
        return self.effects.errors
