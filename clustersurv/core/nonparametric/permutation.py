"""Group totals of scores when the group labels are permuted within blocks."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array, chunks, weighted_gram, whitening
from ..segments import Segments, sum_by

_CELLS_AT_ONCE = 1 << 18


class Permutations:
    """The permutation mean and covariance of the group totals, and their chi-square."""

    def __init__(self, scores: Array, group: Array, block: Array, count: int) -> None:
        self.total = sum_by(group, scores, count)
        order = np.lexsort((scores, block))
        scores, group, blocks = scores[order], group[order], Segments.of_runs(block[order])
        centred = scores - blocks.repeat(blocks.sum(scores) / blocks.sizes)
        squares = blocks.sum(centred**2)
        rounding = 1e-11 * max(np.abs(scores).max(), 1.0)
        differ = blocks.max(scores) - blocks.min(scores) > rounding
        used = np.flatnonzero(differ & (blocks.max(group) > blocks.min(group)))
        used = used[np.lexsort((squares[used], blocks.sizes[used]))]
        units, self.blocks = blocks.select(used)
        self.scores, self._centred, group = scores[units], centred[units], group[units]
        cells = np.bincount(group * len(used) + self.blocks.owner, minlength=count * len(used))
        self.counts = cells.reshape(count, len(used))
        self.observed = sum_by(group, self._centred, count)
        mean = self.total - self.observed
        self.mean = np.where(np.abs(mean) > rounding, mean, 0.0)

        sizes = self.blocks.sizes
        between = -weighted_gram(self.counts, squares[used] / sizes / (sizes - 1))
        np.fill_diagonal(between, 0.0)
        self.covariance = between - np.diag(between.sum(axis=1))
        self._whiten = whitening(self.covariance)
        self.df = len(self._whiten)

    def chi2(self, deviations: Array) -> Array:
        """Return the quadratic form of totals less their mean, which have groups first."""
        return np.sum((self._whiten @ deviations) ** 2, axis=0)

    @property
    def threshold(self) -> float:
        """The least chi-square that is as extreme as the observed one, allowing for rounding."""
        return max(float(np.sqrt(self.chi2(self.observed))) - 1e-9, 0.0) ** 2

    def lyapunov_ratio(self) -> float:
        """Return the largest Lyapunov ratio of a total: near zero if it is close to normal."""
        fractions, variance = self.counts / self.blocks.sizes, np.diag(self.covariance)
        third = (fractions * (1 - fractions)) @ self.blocks.sum(np.abs(self._centred) ** 3)
        return float(np.max(third[variance > 0] / variance[variance > 0] ** 1.5))

    def monte_carlo(self, draws: int, generator: np.random.Generator) -> float:
        """Estimate the p-value. Counting the data as one more draw keeps the test's level."""
        count, n = len(self.counts), len(self.scores)
        labels = np.repeat(np.tile(np.arange(count), self.blocks.count), self.counts.T.ravel())
        adder = sparse.csr_matrix((np.ones(n), (labels, np.arange(n))), shape=(count, n))
        extreme = 0
        for some in chunks(draws, n, _CELLS_AT_ONCE):
            keys = generator.random((some.stop - some.start, n)) + 2.0 * self.blocks.owner
            totals = adder @ self._centred[np.argsort(keys, axis=1)].T
            extreme += int(np.sum(self.chi2(totals) >= self.threshold))
        return (extreme + 1) / (draws + 1)
