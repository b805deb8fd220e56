"""The variance of a frailty model's baseline at every event time, without a solve for each.

The log jumps have the covariance 1 / E + U U', where E is diagonal. A cumulative hazard is a step
function of the jumps, and so lies close to the span of a few hundred such steps. Nystrom's
approximation on that span errs by the square of the distance, which falls as the cube of their
number.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, chunks, row_blocks, unit_diagonal
from ...segments import Segments
from ..efron_terms import EfronTerms


@dataclass(frozen=True)
class RunningSums:
    """The log of the cumulative hazard, as a weighted mean of the log jumps up to each time."""

    terms: EfronTerms
    sizes: Array  # of the jumps, on any scale in each stratum
    totals: Array  # by event time

    @classmethod
    def of(cls, terms: EfronTerms, log_jumps: Array) -> RunningSums:
        """Take the log jump of each term."""
        by_stratum = terms.sets.by_stratum
        sizes = Segments(by_stratum.sum(terms.by_time.sizes)).softmax(log_jumps)[1]
        return cls(terms, sizes, by_stratum.cumsum(terms.by_time.sum(sizes)))

    def means(self, by_term: Array) -> Array:
        """Average values of the terms up to each event time."""
        sums = self.terms.by_time.sum(by_term * self.sizes)
        return self.terms.sets.by_stratum.cumsum(sums) / self.totals

    def shares(self, by_time: Array) -> Array:
        """Apply the transpose of ``means``."""
        later = self.terms.sets.by_stratum.cumsum(by_time / self.totals, reverse=True)
        return self.terms.by_time.repeat(later) * self.sizes

    def variances(self, diagonal: Array) -> Array:
        """Return the variance of each mean, for independent log jumps with this information."""
        return self.means(self.sizes / diagonal) / self.totals

    def pieces(self, diagonal: Array, spacing: float) -> Segments:
        """Cut each stratum's event times into runs, which are shortest at both ends."""
        strata = self.terms.sets.by_stratum
        variance = self.variances(diagonal) * self.totals**2
        middle = strata.repeat(variance[strata.starts + strata.sizes // 2])
        # These weights make the relative error about the same early and late.
        share = strata.rank / strata.repeat(strata.sizes)
        position = 1.6 * np.sqrt(share) + 0.8 * np.log1p(variance / middle)
        cell = np.floor(position / spacing)
        return Segments.of_runs(np.cumsum(cell != strata.lag(cell, -1.0)))


def columns_of(lines: Callable[[Array], Array], count: int, length: int) -> Array:
    """Fill a (length, count) array from a function that gives the chosen columns as lines."""
    out = np.empty((length, count))
    for some in column_chunks(out):
        out[:, some] = lines(np.arange(some.start, some.stop)).T
    return out


def column_chunks(table: Array) -> list[slice]:
    """Group columns, enough at a time to use whole lines of the cache."""
    return chunks(table.shape[1], 1, 8)


def piece_sums(columns: Array, pieces: Segments, weights: Array) -> Array:
    """Sum the weighted rows of a (terms, count) array within pieces."""
    return pieces.sum_rows(columns, weights[None])[0]


def divide_by_root(columns: Array, matrix: Array) -> Array:
    """Overwrite Y with U, where U U' = Y M Y' and M is a generalised inverse of ``matrix``."""
    scaled, scale = unit_diagonal((matrix + matrix.T) / 2)
    values, vectors = np.linalg.eigh(scaled)
    root = vectors / scale[:, None] / np.sqrt(np.where(values > 1e-10, values, np.inf))
    for block in row_blocks(len(columns)):
        columns[block] = columns[block] @ root
    return columns
